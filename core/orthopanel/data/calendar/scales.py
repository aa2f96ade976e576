"""The two forms of parsed time, `Counts` and `Timestamps`, and the `Context` that collects notes on them."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.inputs import CalendarOptions, parse_step
from orthopanel.errors import DataError

MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
# Times of day are counted in microseconds.
MICROSECONDS_IN = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000, "microsecond": 1}
DAY = 24 * MICROSECONDS_IN["hour"]
STEP_ADVICE = (
    "Set data.calendar.step to a step such as '1 week', or to observed to count only the values that occur."
)


@dataclass
class Context:
    """The column being read, and what has been found worth saying about it."""

    name: str
    options: CalendarOptions
    labels: pl.Series
    notes: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    # Floats have lost the zeros that their spelling ended in.
    is_float: bool = False

    @property
    def step(self) -> tuple[float, str | None] | None:
        """The step that the config states, if it states a size."""
        return None if self.options.step in ("auto", "observed") else parse_step(self.options.step)

    def note(self, code: str, message: str) -> None:
        self.notes.append(Notice(code, f"Time column '{self.name}': {message}"))

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code, f"Time column '{self.name}': {message}"))

    def error(self, message: str) -> DataError:
        return DataError(f"Time column '{self.name}': {message}")

    def first(self, where: Flags | pl.Series) -> str:
        """The first value at which `where` holds, quoted."""
        return repr(self.labels[int(np.argmax(np.asarray(where)))][:60])

    def fresh(self) -> "Context":
        """A copy on which to try a reading without keeping what it says."""
        return Context(self.name, self.options, self.labels, is_float=self.is_float)


@dataclass(frozen=True)
class Counts:
    """Values on a scale of equal ticks. A tick is `size` of `unit`; without a unit, it is a bare number."""

    ticks: Ints
    unit: str | None = None
    size: float = 1


@dataclass(frozen=True)
class Timestamps:
    """Microseconds since 1970, on the local clock and in UTC. They are equal where there is no zone."""

    local: Ints
    utc: Ints

    @classmethod
    def of(cls, values: pl.Series) -> "Timestamps":
        if values.dtype == pl.Date:
            midnights = values.to_physical().cast(pl.Int64).to_numpy() * DAY
            return cls(midnights, midnights)
        local = values.dt.replace_time_zone(None).dt.epoch("us").to_numpy()
        return cls(local, values.dt.epoch("us").to_numpy())


def distinct(values: Ints) -> Ints:
    ordered = np.sort(values)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])]


def gaps_between(ticks: Ints) -> Ints:
    return np.diff(distinct(ticks))


def common_step(ticks: Ints) -> int:
    return max(1, int(np.gcd.reduce(gaps_between(ticks))))


def is_regular(ticks: Ints) -> bool:
    """Whether at least half of the values are one common step after the one before."""
    gaps = gaps_between(ticks)
    return 2 * int(np.sum(gaps == np.gcd.reduce(gaps))) >= len(gaps)


def describe_step(size: float, unit: str | None) -> str:
    """In the largest unit that fits: 14 days are 2 weeks."""
    larger: dict[str, float] = {}
    if unit in MONTHS_IN:
        size, unit = size * MONTHS_IN[unit], "month"
        larger = {"quarter": 3} if size == 3 else {"year": 12}
    elif unit in MICROSECONDS_IN:
        size, larger = size * MICROSECONDS_IN[unit], dict(MICROSECONDS_IN)
    elif unit == "day":
        larger = {"week": 7}
    for name, ticks in larger.items():
        if size % ticks == 0:
            size, unit = size // ticks, name
            break
    return f"{size:.15g}" if unit is None else f"{size:.15g} {unit}{'' if size == 1 else 's'}"
