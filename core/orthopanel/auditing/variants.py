"""The other settings that the main fit is set beside."""

from dataclasses import dataclass

from orthopanel.auditing.shifting import Circle
from orthopanel.config.models import Config, Folds
from orthopanel.design.windows import Windows

# Half and double the default.
FOLD_COUNTS = (5, 20)
# A unit's effect fits a window of one period exactly.
_SHORTEST_WINDOW = 2


@dataclass(frozen=True)
class Variant:
    kind: str
    setting: int | str
    config: Config


def fold_variants(config: Config, periods: int | None) -> list[Variant]:
    """Time folds are as many as asked for, up to the `periods`. Stage 2 lowers other counts itself."""
    variants = []
    for count in FOLD_COUNTS:
        stated = config.folds.model_fields_set - {"count"} | ({"count"} if periods else set())
        folds = Folds.model_construct(stated, **{**dict(config.folds), "count": min(count, periods or count)})
        variants.append(Variant("folds", count, config.model_copy(update={"folds": folds})))
    return variants


def window_variants(
    config: Config, windows: Windows | None, circle: Circle | None
) -> tuple[list[Variant], list[str]]:
    """Half the main fit's window, double it, and all periods, with its trends kept; and notes on the rest."""
    if windows is None or circle is None:
        return [], ["No other windows were tried: they need local unit effects and a time column."]
    length = windows.length or circle.span
    settings: list[int | str] = []
    notes = []
    if length // 2 >= _SHORTEST_WINDOW:
        settings.append(length // 2)
    else:
        notes.append(f"A window of {length} periods is too short to halve.")
    if windows.length is None:
        notes.append("The main fit has one window for all periods, so there is no longer one to try.")
    elif circle.span >= 2 * (2 * length):
        settings += [2 * length, "all"]
    else:
        settings.append("all")
        notes.append(
            f"Two windows of {2 * length} periods do not fit, so doubling gives one for all periods."
        )
    variants = []
    for setting in settings:
        model = config.model.model_copy(update={"window": setting, "local_trends": windows.has_trends})
        variants.append(Variant("window", setting, config.model_copy(update={"model": model})))
    return variants, notes
