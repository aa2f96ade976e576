"""Turn one partition into the model's rows: build its lags and unit means, and drop unusable rows.

Lags follow the calendar, so none reaches across a gap. Each dropped row is counted under one reason.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Ints
from orthopanel._base.cells import stable_order
from orthopanel._base.frames import gathered
from orthopanel.data.checks.codes import rounding_warnings
from orthopanel.data.columns.groupings import as_enum
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Timeline
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.recipe import PROMOTIONS, Derive, Lag, Recipe, RegularPrice
from orthopanel.data.columns.regular_prices import infer_regular_prices
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError

EXCLUDED = "excluded by data.where"
BEFORE_START = "lag before the unit's first period"
INFINITE = "infinite value"
# Sums of products of larger values, such as squared scores, could overflow a float.
_LARGEST_VALUE = 1e60


@dataclass
class History:
    """Finds earlier rows among rows sorted by unit and period."""

    unit: Ints
    period: Ints
    timeline: Timeline

    @classmethod
    def of(cls, frame: pl.DataFrame, timeline: Timeline | None) -> "History | None":
        return cls(frame[UNIT].to_numpy(), frame[PERIOD].to_numpy(), timeline) if timeline else None

    @cached_property
    def position(self) -> Ints:
        return self.unit.astype(np.int64) * len(self.timeline.numbers) + self.period

    def earlier_rows(self, lag: int) -> Ints:
        """For each row, the row of the same unit `lag` calendar steps before, or −1."""
        period = self.timeline.earlier(lag)[self.period]
        wanted = self.position + (period - self.period)
        # Without a gap the row sits `lag` places up; only the others need a search.
        rows = np.maximum(np.arange(len(wanted)) - lag, 0)
        unsure = np.flatnonzero((self.position[rows] != wanted) | (period < 0))
        found = np.searchsorted(self.position, wanted[unsure])
        rows[unsure] = np.where((self.position[found] == wanted[unsure]) & (period[unsure] >= 0), found, -1)
        return rows

    def before_start(self, rows: Ints, lag: int) -> Flags:
        """Whether these rows' lags fall before their unit's first period."""
        first = np.searchsorted(self.unit, self.unit[rows])
        numbers = self.timeline.numbers
        return numbers[self.period[rows]] - lag < numbers[self.period[first]]


def sort_rows(frame: pl.DataFrame) -> pl.DataFrame:
    unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
    if (unit[1:] >= unit[:-1]).all() and ((period[1:] >= period[:-1]) | (unit[1:] != unit[:-1])).all():
        return frame
    by_period = stable_order(period)
    return frame[by_period.take(stable_order(unit.take(by_period)))]


def with_late_columns(
    frame: pl.DataFrame, recipe: Recipe, history: History | None
) -> tuple[pl.DataFrame, dict[int, Ints]]:
    """The frame with the recipe's late columns, and for each lag the rows that have no earlier row."""
    sources: dict[int, pl.Series] = {}
    unlagged: dict[int, Ints] = {}
    for step in recipe.late:
        if isinstance(step, Derive):
            values = step.expression.evaluate(frame)
        elif isinstance(step, Lag):
            assert history is not None
            if step.periods not in sources:
                rows = history.earlier_rows(step.periods)
                unlagged[step.periods] = np.flatnonzero(rows < 0)
                sources[step.periods] = pl.Series(rows.astype(np.uint32)).scatter(
                    unlagged[step.periods], None
                )
            values = gathered(frame.get_column(step.column), sources[step.periods])
        elif isinstance(step, RegularPrice):
            assert history is not None
            values = _regular_prices(frame, step, history)
        else:
            numbers = as_numbers(frame.get_column(step.column), "data.unit_means")
            pairs = pl.DataFrame({UNIT: frame[UNIT], "value": numbers})
            finite = pl.when(pl.col("value").is_finite()).then(pl.col("value"))
            values = pairs.select(finite.mean().over(UNIT)).to_series()
        frame = frame.with_columns(values.alias(step.name))
    return frame, unlagged


def _regular_prices(frame: pl.DataFrame, step: RegularPrice, history: History) -> pl.Series:
    price = as_numbers(frame.get_column(step.column), PROMOTIONS).to_numpy()
    longest = step.longest or history.timeline.longest_promotion
    regular = infer_regular_prices(history.unit, price, is_flagged(frame, step.flags), longest)
    return pl.Series(regular, nan_to_null=True)


def is_flagged(frame: pl.DataFrame, flags: list[str]) -> Flags:
    """The rows in which any of these columns is true or a number other than zero."""
    flagged = np.zeros(frame.height, dtype=bool)
    for name in flags:
        flagged |= np.nan_to_num(as_numbers(frame.get_column(name), f"{PROMOTIONS}.flags").to_numpy()) != 0
    return flagged


@dataclass(frozen=True)
class CleanRows:
    """The model's rows and columns, and the number of rows that were dropped for each reason."""

    kept: pl.DataFrame
    dropped: Counter[str]
    # Every row with every column, sorted by unit and period; and those that `data.where` does not exclude.
    whole: pl.DataFrame
    chosen: Flags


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
) -> CleanRows:
    """Clean a frame that holds whole units.

    `units` serves only to name a unit in an error. `timeline` is None for a cross-section.
    """
    recipe, roles = plan.recipe, plan.roles
    frame = sort_rows(frame)
    history = History.of(frame, timeline)
    frame, unlagged = with_late_columns(frame, recipe, history)
    row_filter = _RowFilter(frame.height)
    if recipe.where is not None:
        chosen = recipe.where.evaluate(frame)
        row_filter.drop(np.flatnonzero(~chosen.fill_null(True).to_numpy()), EXCLUDED)
        unknown = chosen.is_null().arg_true().to_numpy()
    whole, is_chosen = frame, row_filter.keep.copy()
    if history is not None:
        # Lags and means see the rows that `where` removes, so those must be unique too.
        looks_around = bool(recipe.late or recipe.markets)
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
    kept = kept.with_columns(as_enum(kept.get_column(name)) for name in labels).rechunk()
    return CleanRows(kept, row_filter.dropped, whole, is_chosen)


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
    causes = [each.message for each in rounding_warnings([] if units is None else units.get_columns())]
    advice = " ".join(causes) or "Add the column that tells them apart to data.unit, or combine them first."
    raise DataError(
        f"Duplicate rows: more than one row has the same unit and period: {'; '.join(examples)}. {advice}"
    )


def _in_canonical_order(frame: pl.DataFrame, plan: PanelPlan) -> pl.DataFrame:
    """Without a time column, order rows by their values, so that random folds ignore the file's order."""
    roles = plan.roles
    regressors = [name for name in roles.numeric if name != roles.outcome]
    others = [name for name in roles.columns if name not in roles.numeric]
    names = [UNIT, *regressors, roles.outcome, *others]
    order = pl.DataFrame({f"key{position}": frame.get_column(name) for position, name in enumerate(names)})
    return frame[order.select(pl.arg_sort_by(order.columns, maintain_order=True)).to_series()]
