"""Local unit effects: time is cut into windows, and each unit has a level of its own in each.

A spell is one unit's rows in one window. Removing a spell's mean from every column, and with trends its
line in time, needs no training rows. It is sound because V is uncorrelated with U at every lead
and lag.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.design.reader import Arrays

# The mean of fewer rows takes over a quarter of their variation, so they join the next spell or the last.
_FEWEST_ROWS = 4


@dataclass(frozen=True)
class Spells:
    """Runs of consecutive rows."""

    starts: Ints
    lengths: Ints
    weight: Floats | None
    # Each row's time from its spell's middle, scaled to Σ w · trend² = Σ w. Zero in a spell without a trend.
    trend: Floats | None = None

    @classmethod
    def of(cls, arrays: Arrays, starts: Ints | None = None) -> "Spells":
        """The runs that begin at `starts`; by default, whole units."""
        if starts is None:
            starts = np.flatnonzero(np.concatenate([[True], arrays.unit[1:] != arrays.unit[:-1]]))
        return cls(starts, np.diff(starts, append=arrays.count), arrays.weight)

    def each_row(self, values: np.ndarray) -> np.ndarray:
        """From a value for each spell, on the last axis, to one for each row."""
        return np.repeat(values, self.lengths, axis=-1)

    def codes(self) -> Ints:
        """Each row's spell."""
        return self.each_row(np.arange(len(self.starts)))

    def weights(self) -> Floats:
        """Σ w over each spell."""
        return (
            self.lengths.astype(float) if self.weight is None else np.add.reduceat(self.weight, self.starts)
        )

    def means(self, values: Floats) -> Floats:
        """Σ w · x / Σ w over each spell, along the last axis."""
        weighted = values if self.weight is None else values * self.weight
        return np.add.reduceat(weighted, self.starts, axis=-1) / self.weights()

    def within(self, values: Floats) -> Floats:
        """x less its spell's mean, and less its line where there is a trend."""
        values = values - self.each_row(self.means(values))
        return (
            values
            if self.trend is None
            else values - self.trend * self.each_row(self.means(values * self.trend))
        )

    def shapes(self) -> list[Floats]:
        """1, and the trend: x's local effect is Σ shape · (the spell's mean of shape · x)."""
        return [np.ones(self.lengths.sum()), *([] if self.trend is None else [self.trend])]

    def parameters(self) -> Ints:
        """For each spell, 1, or 2 with a trend."""
        return 1 + (self.lengths >= _FEWEST_ROWS) * (self.trend is not None)

    def with_trend(self, time: Ints) -> "Spells":
        """A line in each spell that is long enough to spare a second row."""
        centred = self.within(time.astype(float)) * self.each_row(self.lengths >= _FEWEST_ROWS)
        spread = np.sqrt(self.means(centred**2))
        return replace(self, trend=centred / self.each_row(np.where(spread > 0, spread, 1.0)))


@dataclass(frozen=True)
class Windows:
    # In periods of the calendar. None is one window for all time.
    length: int | None = None
    # For each period that occurs: its window; and, only with trends, its number in the calendar.
    of_period: Ints | None = None
    calendar: Ints | None = None

    @classmethod
    def cut(cls, calendar: Ints, used: Ints, length: int) -> "Windows":
        """As many equal windows of `length` or more as fit between the first and last period in use."""
        first, last = calendar[np.flatnonzero(used)[[0, -1]]].tolist()
        span = last - first + 1
        if span < 2 * length:
            return cls()
        return cls(length, ((calendar - first) * (span // length) // span).astype(np.int64))

    @property
    def has_trends(self) -> bool:
        """Whether each spell has a line in time, and not only a level."""
        return self.calendar is not None

    def spells(self, arrays: Arrays) -> Spells:
        """A few rows at a window's edge join the unit's neighbouring window, but not across an empty one."""
        starts = None
        if self.length is not None and self.of_period is not None:
            found, fewest = np.empty(arrays.count, dtype=np.int64), min(_FEWEST_ROWS, self.length)
            count = _find_starts(
                found, arrays.unit.astype(np.int64), self.of_period.take(arrays.period), fewest
            )
            starts = found[:count].copy()
        spells = Spells.of(arrays, starts)
        return spells if self.calendar is None else spells.with_trend(self.calendar[arrays.period])


@kernel
def _find_starts(starts: Ints, unit: Ints, window: Ints, fewest: int) -> int:
    count, first = 0, 0
    while first < len(unit):
        stop = first + 1
        while stop < len(unit) and unit[stop] == unit[first] and window[stop] - window[stop - 1] <= 1:
            stop += 1
        starts[count] = first
        count += 1
        for row in range(first + 1, stop - fewest + 1):
            if window[row] != window[row - 1] and row - starts[count - 1] >= fewest:
                starts[count] = row
                count += 1
        first = stop
    return count
