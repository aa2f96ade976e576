"""From values to pixels, with round ticks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from orthopanel.report.formatting import to_decimals

Range = tuple[float, float]


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        """Values beyond the range land on its edge."""
        share = (value - self.low) / (self.high - self.low)
        return self.start + min(max(share, 0.0), 1.0) * (self.end - self.start)

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


def padded_range(values: Iterable[float], padding: float = 0.04) -> Range:
    """Never empty, even for one value or for values that differ only by rounding."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    low, high = min(finite), max(finite)
    if high - low <= max(1e-13 * abs(high), 1e-300):
        reach = 0.1 * abs(high) if abs(high) > 1e-290 else 1.0
        return low - reach, high + reach
    return low - padding * (high - low), high + padding * (high - low)


def bulk_range(values: Sequence[float]) -> Range:
    """The values' range, less any that lie so far out that they would flatten the rest."""
    ordered = sorted(values)
    cut = len(ordered) // 20
    low, high = ordered[cut], ordered[-1 - cut]
    reach = high - low or math.inf
    kept = [value for value in ordered if low - reach <= value <= high + reach]
    return kept[0], kept[-1]


def ticks(limits: Range, most: int, whole: bool = False) -> list[tuple[float, str]]:
    """Multiples of 1, 2 or 5 times a power of ten, with their labels."""
    low, high = limits
    least = max((high - low) / most, float(whole))
    power = math.floor(math.log10(least))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least * (1 - 1e-9))
    step, decimals = digit * 10.0**power, -power - (digit == 10)
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(k * step, to_decimals(k * step, decimals) if k else "0") for k in multiples]
