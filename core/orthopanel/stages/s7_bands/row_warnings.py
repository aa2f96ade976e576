"""What is said about single rows of the effects table."""

import re
from collections.abc import Iterable

import polars as pl

from orthopanel._base.notices import WARNING_SEPARATOR, Notice, name_some
from orthopanel.config.log_scales import find_logs
from orthopanel.config.models import Config

# With fewer, Student's quantile is a rough guide, since it assumes clusters of normal scores.
_FEW_CLUSTERS = 8
_LOGGED_PRICE = re.compile(r"(l|ln|log)[_. ]?price", re.IGNORECASE)


def effect_warnings(effects: pl.DataFrame) -> list[Notice]:
    """Warn of the effects that are not identified, and of those that rest on few clusters."""
    unknown = (
        "No effect can be estimated for {}; the note column says why. Merge those groups in "
        "model.heterogeneity, or remove them with data.where."
    )
    thin = (
        f"Fewer than {_FEW_CLUSTERS} effective clusters carry the effect for {{}}, so those intervals are "
        "wide or missing, and less reliable. Use coarser groups, or a finer inference.cluster."
    )
    return row_warnings(
        effects,
        {
            "unidentified_effects": (unknown, effects["estimate"].is_null()),
            "few_clusters": (thin, effects["effective_clusters"] < _FEW_CLUSTERS),
        },
    )


def row_warnings(effects: pl.DataFrame, tests: dict[str, tuple[str, pl.Series]]) -> list[Notice]:
    """Make one warning for each test that flags any rows of `effects`.

    `tests` maps a warning's code to its message, with {} for the rows' names, and to a flag for each row.
    """
    found = ((code, message, _rows(chosen)) for code, (message, chosen) in tests.items())
    return [
        Notice(code, message.format(_names(effects, rows)), rows) for code, message, rows in found if rows
    ]


def positive_elasticity_notes(effects: pl.DataFrame, config: Config) -> list[Notice]:
    """Note the elasticities whose whole interval is above zero. Only a price's are marked in the table."""
    settings, notes = config.model_dump(), []
    for treatment in config.model.treatment:
        logs = find_logs(settings, treatment)
        is_price = "price" in logs.treatment.lower() if logs else bool(_LOGGED_PRICE.fullmatch(treatment))
        rows = _rows((effects["treatment"] == treatment) & (effects["ci_low"] > 0))
        if rows and (logs or (is_price and len(config.model.treatment) == 1)):
            message = (
                f"The elasticity is clearly positive for {_names(effects, rows)}. For a product's own price, "
                "that usually means that the price follows demand in a way that the controls miss."
            )
            notes.append(Notice("positive_elasticity", message, rows if is_price else ()))
    return notes


def warnings_column(notices: Iterable[Notice], rows: int) -> pl.Series:
    """For each row, the codes of the notices that concern it; null where none does."""
    codes: list[dict[str, None]] = [{} for _ in range(rows)]
    for notice in notices:
        for row in notice.effects:
            codes[row][notice.code] = None
    return pl.Series("warnings", [WARNING_SEPARATOR.join(each) or None for each in codes], pl.String)


def _rows(chosen: pl.Series) -> tuple[int, ...]:
    return tuple(chosen.arg_true())


def _names(effects: pl.DataFrame, rows: tuple[int, ...]) -> str:
    several = effects["treatment"].n_unique() > 1
    labels = effects["treatment", "by", "group"][list(rows)].rows()
    return name_some(
        [f"{by}={group}" + (f" ({treatment})" if several else "") for treatment, by, group in labels]
    )
