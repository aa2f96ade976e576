"""The prices that can stand on a label: by `endings`, by `round_to`, or as precise as today's."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.price_rules import PriceRules
from orthopanel.errors import ConfigError

# A price that is on a point but for rounding is on it.
_SLACK = 1e-13
_MOST_DECIMALS = 4
# A few prices may be averages. The others show the precision, to the digits that single precision has.
_NEARLY_ALL, _SINGLE_PRECISION = 0.95, 1.2e-7
# Prices such as 3 and 5 are round by chance: a step of over this share of the median could hardly be taken.
_COARSEST, _CENT = 0.025, 0.01
# Fewer different prices than this may be round by chance too.
_FEWEST_PRICES = 3
# Where any price will do, it has about this many digits. Points must stay few enough to count exactly.
_DIGITS, _MOST_POINTS = 9, 1e12
# Of a unit or an ending. More are the rounding of a sum such as 0.09 + 0.2.
_MOST_DIGITS = 12


@dataclass(frozen=True)
class Lattice:
    """The points k · unit + ending, numbered in order."""

    unit: float
    endings: Floats
    # The rule that states them, or None if the list's own precision does.
    rule: str | None

    def first_from(self, prices: Floats) -> Ints:
        """The number of the first point at or above each price."""
        prices = prices * (1 - _SLACK)
        if len(self.endings) == 1:
            return np.ceil((prices - self.endings[0]) / self.unit).astype(np.int64)
        whole = np.floor(prices / self.unit)
        within = np.searchsorted(self.endings, prices - whole * self.unit)
        return whole.astype(np.int64) * len(self.endings) + within

    def last_to(self, prices: Floats) -> Ints:
        return self.first_from(prices * (1 + 2 * _SLACK)) - 1

    def price(self, number: Ints) -> Floats:
        """Whole numbers are added and divided once, so that 299 cents are exactly 2.99."""
        scale = self._scale
        if len(self.endings) == 1:
            return (number * np.round(self.unit * scale) + np.round(self.endings[0] * scale)) / scale
        whole, within = np.divmod(number, len(self.endings))
        return (whole * np.round(self.unit * scale) + np.round(self.endings * scale)[within]) / scale

    @cached_property
    def _scale(self) -> float:
        """The power of ten that makes the unit and the endings whole."""
        texts = (
            np.format_float_positional(each, _MOST_DIGITS, fractional=False, trim="-")
            for each in (self.unit, *self.endings)
        )
        return 10.0 ** max(len(text.partition(".")[2]) for text in texts)


def find_lattice(rules: PriceRules, prices: Floats, of_run: Floats) -> tuple[Lattice, list[Notice]]:
    """`prices` are today's, and `of_run` the run's own. The note says what was chosen without a rule."""
    finest = 10.0 ** math.ceil(math.log10(prices.max() / _MOST_POINTS))
    if rules.endings:
        # 0.99 recurs in every 1, 98 in every 100, and 980 in every 1,000.
        largest = max(rules.endings)
        unit = 10.0 ** (math.floor(math.log10(largest)) + 1) if largest >= 1 else 1.0
        if largest >= 1 and np.median(prices) < unit / 2:
            raise ConfigError(
                f"endings: {largest:g} recurs in every {unit:g}, but the median price is "
                f"{np.median(prices):g}. Write what follows the decimal point as {largest / unit:g}."
            )
        return Lattice(unit, np.unique(np.round(rules.endings, _DIGITS)), "endings"), []
    if rules.round_to:
        return Lattice(max(rules.round_to, finest), np.zeros(1), "round_to"), []
    step = _precision(prices)
    if step and step > max(_CENT, _COARSEST * float(np.median(prices))):
        is_shown = len(np.unique(prices)) >= _FEWEST_PRICES or not len(of_run)
        step = _CENT if is_shown or _precision(of_run) else None
    if step is None:
        unit = 10.0 ** (math.ceil(math.log10(prices.min())) - _DIGITS)
        return Lattice(max(unit, finest), np.zeros(1), None), []
    message = f"New prices are multiples of {step:g}, as today's are. Set round_to or endings for others."
    return Lattice(max(step, finest), np.zeros(1), None), [Notice("price_precision", message)]


def _precision(prices: Floats) -> float | None:
    """The largest of 1, 0.1, 0.01 and so on that nearly all prices are multiples of."""
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(prices.round(decimals) / prices - 1) < _SINGLE_PRECISION).mean() >= _NEARLY_ALL:
            return 1 / 10**decimals
    return None
