"""Lays a plan over the sales: which units are in which arm, and in which periods."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Data
from orthopanel.data.columns.groupings import as_text, find_keys
from orthopanel.data.columns.keys import Timeline
from orthopanel.errors import DataError
from orthopanel.experiments.periods import on_one_scale
from orthopanel.experiments.plan_file import PlanFile
from orthopanel.experiments.sales import SalesReader, UnitSales, baseline_periods


@dataclass(frozen=True)
class Arms:
    """The plan's values that have sales, called clusters. Arrays have a row for each, except `cluster`."""

    by: str
    names: list[str]
    change: Floats
    stratum: Ints
    # Clusters × periods. The controls are in the test for as long as any other is.
    in_test: Flags
    # For each unit.
    cluster: Ints
    # The number of periods before the first start.
    baseline: int
    is_finished: bool
    # The plan's values that the data never name; and those to be moved that have no rows near the test.
    unknown: list[str]
    dormant: list[str]
    notes: list[Notice]

    @property
    def is_before(self) -> Flags:
        return np.arange(self.in_test.shape[1]) < self.baseline


def lay_out(plan: PlanFile, reader: SalesReader, data: Data) -> tuple[UnitSales, Arms]:
    """The sales of the plan's units, from the start of the baseline to the end of the test or of the data."""
    by, timeline = reader.by, reader.timeline
    starts, stops, goes_on = _schedule(plan, timeline, data)
    start, stop = int(starts.min()), int(stops.max())
    sales, dormant = reader.sales(
        start, max(stop, 1), baseline_periods(timeline, stop - start) + stop - start
    )
    if timeline and min(stop, sales.stop) <= start:
        row = int(np.where(plan.change != 0, starts, np.inf).argmin())
        raise DataError(
            f"The data have no sales in the test's periods, {plan.start[row]} to {plan.end[row]}. They run "
            f"from {timeline.labels[0]} to {timeline.labels[-1]}{', before data.where' * bool(data.where)}. "
            "Read the test once they include it."
        )
    keys = [[value] for value in plan.values]
    row_of, notes = find_keys(sales.units, [by], keys), list[Notice]()
    unlisted = as_text(sales.units.get_column(by).filter(pl.Series(row_of < 0)).unique().sort())
    if (row_of < 0).all():
        raise DataError(
            f"No value of '{by}' in the plan is in the data. The plan has {name_some(plan.values, 3)}, and "
            f"the data have {name_some(unlisted, 3)}."
        )
    if unlisted:
        message = (
            f"{len(unlisted):,} values of '{by}' are not in the plan, and are left out: "
            f"{name_some(unlisted)}. If they were controls, add them with a change of 0."
        )
        notes.append(Notice("not_in_plan", message))
    sales = sales.part(row_of >= 0, start - baseline_periods(timeline, sales.stop - start))
    rows, cluster = np.unique(row_of[row_of >= 0], return_inverse=True)
    missing = np.setdiff1d(np.arange(len(keys)), rows)
    is_dormant = np.isin(missing, find_keys(dormant, [by], keys))
    periods = np.arange(sales.first, sales.stop)
    arms = Arms(
        by=by,
        names=[plan.values[row] for row in rows],
        change=plan.change[rows],
        stratum=np.unique(plan.stratum[rows], return_inverse=True)[1],
        in_test=(starts[rows, None] <= periods) & (periods < stops[rows, None]),
        cluster=cluster,
        baseline=max(start - sales.first, 0),
        is_finished=not goes_on[sales.stop - 1],
        unknown=[plan.values[row] for row in missing[~is_dormant]],
        dormant=[plan.values[row] for row in missing[is_dormant] if plan.change[row]],
        notes=notes,
    )
    return sales, arms


def _schedule(plan: PlanFile, timeline: Timeline | None, data: Data) -> tuple[Ints, Ints, Flags]:
    """Each row's first period and the one after its last, as places in the timeline; and for each place,
    whether the test is to go on after it.
    """
    count = len(plan.values)
    if timeline is None:
        return np.zeros(count, np.int64), np.ones(count, np.int64), np.zeros(1, dtype=bool)
    moved = np.flatnonzero(plan.change).tolist()
    times = list({str(each[row]): None for each in (plan.start, plan.end) for row in moved})
    periods, ticks = on_one_scale(timeline, times, data.calendar)
    tick_of = dict(zip(times, ticks.tolist(), strict=True))
    first, last = (np.array([tick_of[str(each[row])] for row in moved]) for each in (plan.start, plan.end))
    if (last < first).any():
        row = moved[int((last < first).argmax())]
        raise DataError(
            f"In the plan, {plan.by}={plan.values[row]} ends in {plan.end[row]}, before it starts in "
            f"{plan.start[row]}."
        )
    starts, ends = np.full(count, first.min()), np.full(count, last.max())
    starts[moved], ends[moved] = first, last
    # An end within the last period, such as the Sunday of a week that is named by its Monday, is reached.
    step = np.diff(periods).min() if len(periods) > 1 else 1
    return (
        np.searchsorted(periods, starts),
        np.searchsorted(periods, ends, "right"),
        periods + step <= last.max(),
    )
