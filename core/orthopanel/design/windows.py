"""Local unit effects: time is cut into windows, and each unit has a level of its own in each.

A spell is one unit's rows in one window. Removing a spell's mean from every column, and with trends its
line in time, needs no training rows. It is sound because V is uncorrelated with U at every lead
and lag.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel._base.compiled import kernel
from orthopanel.design.reader import Arrays

# The mean of fewer rows takes over a quarter of their variation, so they join the next spell or the last.
_FEWEST_ROWS = 4
_ABSENT = np.zeros(0)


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
            starts = run_starts(arrays.unit)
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

    def within(self, values: Floats, out: Floats | None = None) -> Floats:
        """x less its spell's mean, and less its line where there is a trend. `out` may be `values`."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        out = np.empty(values.shape) if out is None else out
        weight, trend = (_ABSENT if each is None else each for each in (self.weight, self.trend))
        for source, result in zip(np.atleast_2d(values), np.atleast_2d(out), strict=True):
            _remove_effects(result, source, self.starts, self.lengths, weight, trend)
        return out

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
            count = _find_starts(found, arrays.unit, arrays.period, self.of_period, fewest)
            starts = found[:count].copy()
        spells = Spells.of(arrays, starts)
        return spells if self.calendar is None else spells.with_trend(self.calendar[arrays.period])

    def spells_among(self, arrays: Arrays, chosen: Flags) -> Spells:
        """The chosen rows' spells, stretched over the other rows, which have no weight in them."""
        own = self.spells(arrays.without_columns().take(chosen))
        starts, trend = np.append(0, np.flatnonzero(chosen)[own.starts[1:]]), None
        if own.trend is not None:
            trend = np.zeros(arrays.count)
            trend[chosen] = own.trend
        return replace(Spells.of(arrays, starts), weight=arrays.weighted(chosen.astype(float)), trend=trend)


@kernel
def _find_starts(starts: Ints, unit: Ints, period: Ints, of_period: Ints, fewest: int) -> int:
    count, first, last_unit, last_window = 0, 0, -1, 0
    for row in range(len(unit) + 1):
        own, window = (int(unit[row]), of_period[period[row]]) if row < len(unit) else (-1, 0)
        if own != last_unit or window - last_window > 1:
            if count and starts[count - 1] > first and row - starts[count - 1] < fewest:
                count -= 1
            if row < len(unit):
                starts[count] = first = row
                count += 1
        elif window != last_window and row - starts[count - 1] >= fewest:
            starts[count] = row
            count += 1
        last_unit, last_window = own, window
    return count


@kernel
def _remove_effects(
    out: Floats, values: Floats, starts: Ints, lengths: Ints, weight: Floats, trend: Floats
) -> None:
    """`weight` and `trend` are empty where there are none."""
    is_weighted = len(weight) > 0
    for spell in range(len(starts)):
        first, stop = np.uint64(starts[spell]), np.uint64(starts[spell] + lengths[spell])
        total = size = slope = 0.0
        for row in range(first, stop):
            own = weight[row] if is_weighted else 1.0
            total, size = total + own * values[row], size + own
        mean = total / size
        for row in range(first, stop):
            out[row] = values[row] - mean
        if len(trend):
            for row in range(first, stop):
                slope += (weight[row] if is_weighted else 1.0) * out[row] * trend[row]
            slope /= size
            for row in range(first, stop):
                out[row] -= slope * trend[row]
