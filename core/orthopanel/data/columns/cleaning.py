"""Turns one partition into model-ready rows, counting every row it drops."""

from collections import Counter

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Ints
from orthopanel.data.columns.groupings import as_enum
from orthopanel.data.columns.history import History, sort_rows, with_late_columns
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError

EXCLUDED = "excluded by data.where"
BEFORE_START = "lag before the unit's first period"
INFINITE = "infinite value"
_LARGEST_VALUE = 1e60


class _RowFilter:
    """Counts each dropped row once, under the first reason that applies."""

    def __init__(self, rows: int) -> None:
        self.keep = np.ones(rows, dtype=bool)
        self.dropped: Counter[str] = Counter()

    def drop(self, rows: Ints, reason: str) -> None:
        if count := int(self.keep[rows].sum()):
            self.dropped[reason] += count
            self.keep[rows] = False


def clean_rows(
    frame: pl.DataFrame, plan: PanelPlan, units: pl.DataFrame | None, timeline: Timeline | None
) -> tuple[pl.DataFrame, Counter[str]]:
    recipe, roles = plan.recipe, plan.roles
    frame = sort_rows(frame)
    history = History.of(frame, timeline)
    frame, unlagged = with_late_columns(frame, recipe, history)
    row_filter = _RowFilter(frame.height)
    if recipe.where is not None:
        chosen = recipe.where.evaluate(frame)
        row_filter.drop(np.flatnonzero(~chosen.fill_null(True).to_numpy()), EXCLUDED)
        unknown = chosen.is_null().arg_true().to_numpy()
    if history is not None:
        # Lags and means see the rows that `where` removes, so those must be unique too.
        looks_around = bool(recipe.lags or recipe.unit_means or recipe.markets)
        refuse_duplicates(history, None if looks_around else row_filter.keep, units)

    numeric = [*roles.numeric, *([roles.weight] if roles.weight else [])]
    frame = frame.with_columns(
        as_numbers(frame.get_column(name), "the model") for name in dict.fromkeys(numeric)
    )
    lagged = {lag.name for lag in recipe.lags}
    alone = {step.name for step in recipe.markets}
    made_late = {step.name for step in recipe.late}
    for name in (name for name in numeric if name not in made_late):
        _drop_unusable(
            frame.get_column(name), row_filter, "alone in its market" if name in alone else "missing value"
        )
    for lag in recipe.lags:
        assert history is not None
        rows = unlagged[lag.periods]
        row_filter.drop(rows[history.before_start(rows, lag.periods)], f"{BEFORE_START} ({lag.name})")
        row_filter.drop(rows, f"lag falls in a gap ({lag.name})")
    for name in (name for name in numeric if name in made_late):
        _drop_unusable(frame.get_column(name), row_filter, "missing value", lagged=name in lagged)
    if recipe.where is not None:
        row_filter.drop(unknown, "missing value (data.where)")
    if roles.weight:
        _filter_weights(frame.get_column(roles.weight), row_filter)

    kept = pl.DataFrame([frame.get_column(n) for n in (UNIT, PERIOD, ROW, *roles.columns) if n in frame])
    if row_filter.dropped:
        kept = kept.filter(pl.Series(row_filter.keep))
    if roles.average_by:
        kept = kept.with_columns(_average_weights(kept.get_column(roles.average_by)))
    if timeline is None:
        kept = _in_canonical_order(kept, plan)
    labels = [name for name in dict.fromkeys([*roles.categorical, *roles.clusters]) if name not in numeric]
    return kept.with_columns(as_enum(kept.get_column(name)) for name in labels).rechunk(), row_filter.dropped


def _drop_unusable(column: pl.Series, row_filter: _RowFilter, if_null: str, lagged: bool = False) -> None:
    values = column.to_numpy()
    rows = np.flatnonzero(~((values <= _LARGEST_VALUE) & (values >= -_LARGEST_VALUE)))
    if len(rows) == 0:
        return
    huge = rows[np.isfinite(values[rows]) & row_filter.keep[rows]]
    if len(huge):
        raise DataError(
            f"Column '{column.name}' holds {values[huge[0]]:g}, too large to multiply. Rescale the column, "
            "or remove such rows with data.where."
        )
    if lagged:
        row_filter.drop(rows, f"lag of a missing or infinite value ({column.name})")
        return
    row_filter.drop(rows[column.gather(rows).is_null().to_numpy()], f"{if_null} ({column.name})")
    row_filter.drop(rows[np.isinf(values[rows])], f"{INFINITE} ({column.name})")
    row_filter.drop(rows, f"not a number ({column.name})")


def _filter_weights(column: pl.Series, row_filter: _RowFilter) -> None:
    weights = column.to_numpy()
    negative = weights[row_filter.keep & (weights < 0)]
    if len(negative):
        raise DataError(
            f"data.weight: column '{column.name}' holds negative weights, such as {negative[0]:g}. "
            "Correct them, or remove those rows with data.where."
        )
    row_filter.drop(np.flatnonzero(weights == 0), f"zero weight ({column.name})")


def _average_weights(column: pl.Series) -> pl.Series:
    """Dropping a row for these would change the fit, which they must leave alone."""
    column = as_numbers(column, "inference.average_by")
    weights = column.to_numpy()
    unusable = weights[~((weights >= 0) & (weights <= _LARGEST_VALUE))]
    if len(unusable):
        example = "a missing value" if np.isnan(unusable[0]) else f"{unusable[0]:g}"
        raise DataError(
            f"inference.average_by: column '{column.name}' holds {example}, and weights must be finite and "
            "zero or more. Mend it in data.derive, or remove those rows with data.where."
        )
    return column


def refuse_duplicates(history: History, among: Flags | None, units: pl.DataFrame | None) -> None:
    position = history.position if among is None else history.position[among]
    repeated = np.unique(position[1:][position[1:] == position[:-1]])
    if len(repeated) == 0:
        return
    examples = []
    for value in repeated[:3].tolist():
        unit, period = divmod(value, len(history.timeline.numbers))
        keys = {} if units is None else units.row(unit, named=True)
        keys[history.timeline.values.columns[0]] = history.timeline.labels[period]
        shown = ", ".join(f"{name}={key}" for name, key in keys.items())
        examples.append(f"{shown} ({int((position == value).sum())} rows)")
    raise DataError(
        f"Duplicate rows: more than one row has the same unit and period: {'; '.join(examples)}. "
        "Add the column that tells them apart to data.unit, or combine them first."
    )


def _in_canonical_order(frame: pl.DataFrame, plan: PanelPlan) -> pl.DataFrame:
    """Without a time column, order rows by their values, so that random folds ignore the file's order."""
    roles = plan.roles
    regressors = [name for name in roles.numeric if name != roles.outcome]
    others = [name for name in roles.columns if name not in roles.numeric]
    names = [UNIT, *regressors, roles.outcome, *others]
    order = pl.DataFrame({f"key{position}": frame.get_column(name) for position, name in enumerate(names)})
    return frame[order.select(pl.arg_sort_by(order.columns, maintain_order=True)).to_series()]
