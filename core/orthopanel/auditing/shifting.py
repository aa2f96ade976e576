"""Chooses the placebo's shifts and the columns that they move, and moves those round in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.recipe import PROMOTIONS, Derive, Step, panel_steps
from orthopanel.data.columns.summaries import merge_levels, merge_spreads, summarise_partition
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import PartStore
from orthopanel.stages.s1_panel import Panel

# A true effect lingers for a period or two, and for that long beyond the model's longest lag.
_SMALLEST_SHIFT = 3
_BEYOND_LAGS = 2
# Slow responses fade with distance, so a sixth of the span is kept clear at either end.
_CLEAR_SHARE = 1 / 6


@dataclass(frozen=True)
class Circle:
    """The periods in use, with the last joined to the first."""

    # Each period's number in the calendar; and the first number in use, and how many lie up to the last.
    calendar: Ints
    first: int
    span: int
    # What shifts are measured on: the span, or the longest life if every unit wraps round within its own.
    length: int
    # No row takes its outcome from fewer periods away than this.
    nearest: int

    @classmethod
    def of(cls, panel: Panel) -> "Circle":
        assert panel.timeline is not None
        calendar = panel.timeline.numbers.astype(np.int64)
        used = calendar[panel.period_rows > 0]
        span = int(np.ptp(used)) + 1
        longest = max(int(_lives(part.load([UNIT, PERIOD]), calendar)[1].max()) for part in panel.parts)
        nearest = max(_SMALLEST_SHIFT, panel.longest_lag + _BEYOND_LAGS)
        return cls(calendar, int(used[0]), span, longest if 2 * longest < span else span, nearest)

    def shifts(self, most: int) -> list[int]:
        """Distinct shifts, spread evenly from m to length − m, where m = max(nearest, length / 6)."""
        margin = max(self.nearest, round(_CLEAR_SHARE * self.length))
        count = min(most, max(self.length - 2 * margin + 1, 0))
        return [round(each) for each in np.linspace(margin, self.length - margin, count).tolist()]

    def realigning(self, shift: int, period_rows: Ints) -> tuple[int, ...]:
        """How far on, among the periods that the shift leaves in use, each period's own outcome now is."""
        used = self.calendar[period_rows > 0]
        holder = self.first + (used - self.first - shift) % self.span
        distances = (np.searchsorted(used, holder) - np.arange(len(used))) % len(used)
        return tuple(np.unique(distances[np.isin(holder, used)]).tolist())

    def source_rows(self, frame: pl.DataFrame, shift: int) -> Ints:
        """For each row at time t, its unit's row at first + (t − first + shift) mod span, or −1.

        A unit that spans under half the calendar goes round its own life, by the same share of it.
        """
        born, life = _lives(frame, self.calendar)
        is_short = 2 * life < self.span
        own_shift = np.clip(np.rint(shift * life / self.length), self.nearest, life - self.nearest)
        first, span = np.where(is_short, born, self.first), np.where(is_short, life, self.span)
        time = self.calendar[frame[PERIOD].to_numpy()]
        source = first + (time - first + np.where(is_short, own_shift.astype(np.int64), shift)) % span
        offset = frame[UNIT].to_numpy().astype(np.int64) * self.span
        position, wanted = offset + time, offset + source
        found = np.minimum(np.searchsorted(position, wanted), frame.height - 1)
        return np.where((position[found] == wanted) & (span >= 2 * self.nearest), found, -1)


def shift_panel(panel: Panel, circle: Circle, columns: list[str], shift: int, store: PartStore) -> Panel:
    """The panel with `columns` moved together, less the rows that have no source."""

    def shifted(frame: pl.DataFrame) -> pl.DataFrame:
        sources = circle.source_rows(frame, shift)
        kept = sources >= 0
        moved = [frame.get_column(name).gather(sources[kept]) for name in columns]
        return frame.filter(pl.Series(kept)).with_columns(moved)

    if (changed := changed_panel(panel, shifted, store, "the rows that the shift leaves")) is None:
        raise DataError("No row is left: every shifted period falls in a gap.")
    return replace(changed, realigning_shifts=circle.realigning(shift, changed.period_rows))


def changed_panel(
    panel: Panel, change: Callable[[pl.DataFrame], pl.DataFrame], store: PartStore, rows_name: str
) -> Panel | None:
    """The panel with each partition changed, and described afresh. None if no row is left."""
    parts, censuses = [], []
    for number, part in enumerate(panel.parts):
        frame = change(part.load()).rechunk()
        if frame.height:
            censuses.append(summarise_partition(frame, panel.roles, len(panel.period_rows)))
            parts.append(store.put(f"part-{number:05d}", frame))
    if not parts:
        return None
    spreads = merge_spreads(censuses)
    for name in (panel.roles.outcome, *panel.roles.treatments):
        if spreads[name].is_constant:
            raise DataError(f"'{name}' never varies in {rows_name}.")
    return replace(
        panel,
        parts=parts,
        unit_ranges=np.array([census.unit_range for census in censuses]),
        period_rows=np.sum([census.period_rows for census in censuses], axis=0),
        spreads=spreads,
        groupings=merge_levels([census.levels for census in censuses], panel.roles.hierarchy),
        cluster_groupings=merge_levels([census.cluster_levels for census in censuses], []),
    )


def _lives(frame: pl.DataFrame, calendar: Ints) -> tuple[Ints, Ints]:
    """For each row, its unit's first time, and the number of periods from that to its last."""
    time = calendar[frame[PERIOD].to_numpy()]
    _, starts, rows = np.unique(frame[UNIT].to_numpy(), return_index=True, return_counts=True)
    return np.repeat(time[starts], rows), np.repeat(time[starts + rows - 1] - time[starts] + 1, rows)


def moved_columns(plan: PanelPlan) -> list[str]:
    """The outcome and what is made from it, but never a treatment or its lags.

    Source columns alone cannot tell the two apart: price may be revenue / units, or the outcome may be
    price × units. So a lag or mean follows the column it was taken of.
    """
    recipe, roles = plan.recipe, plan.roles
    of_outcome = recipe.ancestors[roles.outcome]
    of_treatments = [recipe.ancestors[name] for name in roles.treatments]
    # The split's columns describe the price, even where it is revenue over units.
    split = [name for name, (_, key) in panel_steps(plan.data).items() if key == PROMOTIONS]
    prices = [plan.data.promotions.price, *split] if plan.data.promotions else []
    fixed = {roles.outcome: True} | dict.fromkeys([*roles.treatments, *prices], False)
    moves = {
        name: of_outcome <= sources and not any(of_outcome < each <= sources for each in of_treatments)
        for name, sources in recipe.ancestors.items()
    } | fixed
    steps: list[Step] = [*recipe.markets, *recipe.late]
    for step in steps:
        inputs = step.expression.inputs if isinstance(step, Derive) else [step.column]
        moves[step.name] = fixed.get(step.name, any(moves[name] for name in inputs))
    return [name for name in roles.columns if moves[name]]
