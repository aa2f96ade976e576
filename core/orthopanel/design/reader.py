"""Reads a partition as the arrays that dictionaries are built from."""

from dataclasses import dataclass, field

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.data.columns.groupings import Grouping, encode_all
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.design.layout import Layout, Rows
from orthopanel.runtime.workspace import Part

# The codes of the rows that share a time effect.
TIME_CELL = "\0time cell"
# c as a share of the mean. It is 1 for a count that averages 4, and has no unit.
_OFFSET = 0.25


@dataclass(frozen=True)
class Partition:
    """One of the panel's parts, how many rows come before it, and its units."""

    number: int
    part: Part
    first_row: int
    units: slice


@dataclass(frozen=True)
class Arrays:
    """Rows in order of unit and period, with numeric columns, and categorical ones as codes."""

    unit: Ints
    period: Ints
    # Scaled to a mean of one. None without weights.
    weight: Floats | None
    numbers: dict[str, Floats]
    codes: dict[str, Ints]

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.unit)

    def rows(self, layout: Layout) -> Rows:
        """These rows under a layout."""
        return layout.rows(self.numbers, self.codes, self.count)

    def with_numbers(self, numbers: dict[str, Floats]) -> "Arrays":
        """The same rows, with numeric columns added or replaced."""
        return Arrays(self.unit, self.period, self.weight, self.numbers | numbers, self.codes)

    def without_columns(self) -> "Arrays":
        """The same rows, with only their units, periods, time cells and weights."""
        cells = {name: codes for name, codes in self.codes.items() if name == TIME_CELL}
        return Arrays(self.unit, self.period, self.weight, {}, cells)

    def weighted(self, values: Floats) -> Floats:
        """Multiply each row's value by its weight, if there are weights."""
        return values if self.weight is None else values * self.weight

    def means_by(self, codes: Ints, size: int, values: Floats, among: Flags | slice = slice(None)) -> Floats:
        """Return the weighted mean of `values` for each of `size` codes, or zero for a code with no rows.

        Only the rows that `among` selects are counted.
        """
        totals = np.bincount(codes[among], self.weighted(np.ones(self.count))[among], size)
        sums = np.bincount(codes[among], self.weighted(values)[among], size)
        return np.divide(sums, totals, out=np.zeros(size), where=totals > 0)

    def take(self, rows: Flags | Ints | None) -> "Arrays":
        """Select rows by flags or by position. None selects them all."""
        if rows is None:
            return self
        return Arrays(
            self.unit[rows],
            self.period[rows],
            None if self.weight is None else self.weight[rows],
            {name: values[rows] for name, values in self.numbers.items()},
            {name: codes[rows] for name, codes in self.codes.items()},
        )


@dataclass(frozen=True)
class Reader:
    """Which columns of a partition to read, and how to code them."""

    numeric: list[str]
    groupings: dict[str, Grouping]
    weight: str | None
    mean_weight: float
    # The groupings whose levels, crossed with the period, make a row's TIME_CELL.
    time_cells: list[str] = field(default_factory=list)
    periods: int = 1
    # Coded apart from `groupings`, where the same column may be a level of a tree.
    clusters: dict[str, Grouping] = field(default_factory=dict)
    # Counts, with their means. They are read as ln((y + c) / (mean + c)), in which drift and seasons add up.
    logged: dict[str, float] = field(default_factory=dict)

    def read(self, part: Part) -> Arrays:
        """Load a partition, with numeric columns as floats and categorical ones as integer codes."""
        weight = [self.weight] if self.weight else []
        frame = part.load([UNIT, PERIOD, *self.numeric, *self.groupings, *self.clusters, *weight])
        clusters = {
            cluster_key(name): each.encode(frame.get_column(name)) for name, each in self.clusters.items()
        }
        codes = encode_all(frame, self.groupings, self.groupings)
        time_cell = period = frame[PERIOD].to_numpy()
        # The period runs fastest, so that the cells of one unit lie side by side.
        stride = np.int64(self.periods)
        for name in reversed(self.time_cells):
            time_cell, stride = time_cell + codes[name] * stride, stride * self.groupings[name].size
        return Arrays(
            unit=frame[UNIT].to_numpy(),
            period=period,
            weight=frame.get_column(self.weight).to_numpy() / self.mean_weight if self.weight else None,
            numbers={name: self._scaled(name, frame.get_column(name).to_numpy()) for name in self.numeric},
            codes={TIME_CELL: time_cell, **clusters, **codes},
        )

    def _scaled(self, name: str, values: Floats) -> Floats:
        return on_log_scale(values, self.logged[name]) if name in self.logged else values


def on_log_scale(counts: Floats, mean: float) -> Floats:
    """Return ln((y + c) / (mean + c)) for counts y, where c is a quarter of their `mean`."""
    return np.log((counts / mean + _OFFSET) / (1 + _OFFSET))


def cluster_key(name: str) -> str:
    """The name of a cluster column's codes, which no column of the user's can have."""
    return f"\0cluster {name}"


def concatenate(parts: list[Arrays]) -> Arrays:
    """The rows of several partitions, one after another."""
    first = parts[0]
    return Arrays(
        np.concatenate([part.unit for part in parts]),
        np.concatenate([part.period for part in parts]),
        None
        if first.weight is None
        else np.concatenate([part.weight for part in parts if part.weight is not None]),
        {name: np.concatenate([part.numbers[name] for part in parts]) for name in first.numbers},
        {name: np.concatenate([part.codes[name] for part in parts]) for name in first.codes},
    )
