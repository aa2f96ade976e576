"""Sets the estimates under other folds and windows beside the main fit's, and names the groups that move."""

from dataclasses import dataclass

from orthopanel.auditing.refitting import Record, Refit, key_of, labels_of
from orthopanel.auditing.shifting import Circle
from orthopanel.config.models import Config, Folds
from orthopanel.design.windows import Windows

# Half and double the default.
FOLD_COUNTS = (5, 20)
# A unit's effect fits a window of one period exactly.
_SHORTEST_WINDOW = 2
# In standard errors. Past this, the choice of setting matters more than the noise that is reported.
_LARGE_MOVE = 1.0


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
        kept = {"anchor_windows": windows.is_anchored, "local_trends": windows.has_trends}
        model = config.model.model_copy(update={"window": setting, **kept})
        variants.append(Variant("window", setting, config.model_copy(update={"model": model})))
    return variants, notes


def score_stability(
    main: Refit, refits: list[tuple[Variant, Refit]], within: Refit, unit_effects: bool, notes: list[str]
) -> Record:
    variants, notes = [], list(notes)
    for variant, each in refits:
        setting = variant.setting
        if variant.kind == "folds" and each.folds not in (None, setting):
            notes.append(f"The panel does not allow {setting} folds, so {each.folds} were used instead.")
            setting = each.folds or setting
        name = f"{setting} folds" if variant.kind == "folds" else f"window {setting}"
        variants.append({"name": name, "kind": variant.kind, "setting": setting} | _compare(main, main, each))
    name = "within regression" if unit_effects else "least squares"
    variants.append({"name": name, "kind": "within", "setting": None} | _compare(main, main, within))
    few, many = (each for variant, each in refits if variant.kind == "folds")
    counts = [few.folds, many.folds]
    if few.folds is not None and few.folds == many.folds:
        many = Refit(failure=f"The panel allows no more than {few.folds} folds.")
    return {
        "main": [
            labels_of(row) | {"estimate": row["estimate"], "std_error": row["std_error"]}
            for row in main.effects
        ],
        "variants": variants,
        "between_folds": {"folds": counts} | _compare(main, few, many),
        "notes": notes,
    }


def _compare(main: Refit, before: Refit, after: Refit) -> Record:
    """move = (estimate after − estimate before) / the main fit's standard error, for each effect."""
    old, new = ({key_of(row): row["estimate"] for row in each.effects} for each in (before, after))
    failure = before.failure or after.failure
    effects: dict[tuple[str, ...], Record] = {}
    for row in [] if failure else main.effects:
        start, end, error = old.get(key_of(row)), new.get(key_of(row)), row["std_error"]
        move = None if start is None or end is None or error is None else (end - start) / error
        effects[key_of(row)] = labels_of(row) | {"estimate": end, "move": move}
    groups = [] if failure else [effects[key_of(row)] for row in main.groups]
    compared = sorted((row for row in groups if row["move"] is not None), key=lambda row: -abs(row["move"]))
    moved = [row["name"] for row in compared if abs(row["move"]) > _LARGE_MOVE]
    return {
        "failure": failure,
        "compared": len(compared),
        "moved_share": len(moved) / len(compared) if compared else None,
        "moved": moved,
        "not_compared": [row["name"] for row in groups if row["move"] is None],
        "effects": list(effects.values()),
    }
