"""Tell the periods in which a unit sold nothing from those in which it was not on offer.

Each gap between two periods with a sale gets the chance that it is that long by luck. A rule for false
discoveries then says how small a chance is too small.
"""

from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.data.prepare.grouping import LineGrouping
from orthopanel.data.prepare.joining import describe_key

# The periods from a row to its unit's next, if there is one; and the chance of so many.
SPAN, CHANCE = "span", "chance"

# A gap is judged by this many periods with a sale on each side, so that a low season is no stock-out.
_NEARBY = 4
# Fewer periods with a sale, or fewer sales in each, say too little of how a unit's sales vary.
_LEAST_PERIODS, _LEAST_SALES = 6, 2.5
_ITERATIONS = 25
# Luck may account for this share of the gaps that are called stock-outs.
_FALSE_SHARE = 0.2
# And so many must be no likelier than exp(−10), or one in 22,000.
_LEAST_SURPRISE = 10.0
# Stock-outs in a smaller share of the rows hardly move an effect.
_WORRYING_SHARE = 0.01


def gap_chances(is_first: Flags, sales: Floats, gaps: Ints) -> Floats:
    """For each period with a sale, the chance of no sale in the `gaps` periods after it.

    Rows are in order of unit and period, and `is_first` marks each unit's first. `sales` counts purchases,
    which are taken to be negative binomial, with mean λ and variance λ + aλ². One shock holds for a whole gap
    of L periods, which makes it as likely as it can be: (1 + aLλ)^(−1/a).
    """
    starts, unit = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    periods = np.diff(starts, append=len(sales))
    total = np.add.reduceat(sales, starts)
    mean = total / periods
    rate, spread = _without_zeros(mean, np.add.reduceat(sales**2, starts) / total)
    # The rate is itself an estimate.
    spread += (1 / rate + spread) / periods

    at = np.flatnonzero((gaps > 0) & ((periods >= _LEAST_PERIODS) & (mean >= _LEAST_SALES))[unit])
    own, running = unit[at], np.concatenate([[0], np.cumsum(sales)])
    low = np.maximum(at + 1 - _NEARBY, starts[own])
    high = np.minimum(at + 1 + _NEARBY, (starts + periods)[own])
    nearby = (running[high] - running[low]) / (high - low)
    season = np.minimum((nearby - 1) / (mean[own] - 1), 1)
    chances = np.ones(len(sales))
    chances[at] = _chance_of_none(gaps[at] * season * rate[own], spread[own])
    return chances


def _chance_of_none(rate: Floats, spread: Floats) -> Floats:
    return np.exp(-np.log1p(spread * rate) / spread)


def _without_zeros(mean: Floats, size_biased: Floats) -> tuple[Floats, Floats]:
    """λ and a, from the periods with a sale: Σx/n = λ / (1 − P(0)), and Σx²/Σx = 1 + λ + aλ."""
    rate = np.maximum(mean - 1, 1e-9)
    for _ in range(_ITERATIONS):
        spread = np.maximum((size_biased - 1) / rate - 1, 1e-9)
        rate = np.maximum(mean * (1 - _chance_of_none(rate, spread)), 1e-9)
    return rate, spread


def in_packs(is_first: Flags, quantity: Floats) -> Floats:
    """Stands in for purchases where a period has one line, its total. It is 1 unless a unit's are counts."""
    starts, unit = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    is_count = (quantity >= 1) & (quantity < 2**53) & (quantity == np.rint(quantity))
    counts = np.where(np.logical_and.reduceat(is_count, starts)[unit], quantity, 1).astype(np.int64)
    return counts / np.gcd.reduceat(counts, starts)[unit]


def highest_implausible(chances: Floats, trials: int) -> float:
    """Benjamini and Hochberg's cut among the gaps' `chances`, or −1. `trials` periods could start a gap."""
    chances = np.sort(chances)
    found, by_luck = np.arange(1, len(chances) + 1), np.maximum(trials * chances, 1e-300)
    # Chernoff's bound for a Poisson count.
    surprise = found * np.log(found / by_luck) - found + by_luck
    return float(chances[(by_luck <= _FALSE_SHARE * found) & (surprise >= _LEAST_SURPRISE)].max(initial=-1))


class StockOuts:
    """Collects the gaps of all units, and then says which are implausible."""

    def __init__(self, grouping: LineGrouping) -> None:
        self._grouping, self._trials = grouping, 0
        self._gaps: list[pl.DataFrame] = []
        self._examples: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` have their keys, `SPAN` and `CHANCE`."""
        keys = self._grouping.keys
        gaps = rows.select(CHANCE, *keys, SPAN).filter(pl.col(CHANCE) < _FALSE_SHARE)
        self._trials += rows[SPAN].count()
        self._gaps.append(gaps.select(CHANCE, SPAN))
        self._examples.append(gaps.bottom_k(1, by=gaps.columns))

    @cached_property
    def cut(self) -> float:
        """A gap with at most this chance is a stock-out."""
        return highest_implausible(pl.concat(self._gaps)[CHANCE].to_numpy(), self._trials)

    def report(self, rows: int, notes: list[Notice], warnings: list[Notice]) -> None:
        """`rows` is the size of the filled panel."""
        if not (count := int((pl.concat(self._gaps).filter(pl.col(CHANCE) <= self.cut)[SPAN] - 1).sum())):
            return
        keys, worst = self._grouping.keys, pl.concat(self._examples).sort(pl.all())
        where = describe_key(worst.select(*keys).rename(keys), keys.values(), 0)
        message = (
            f"In {count:,} periods a unit has no line although it sells too well to sell nothing, as in the "
            f"{worst[SPAN][0] - 1:,} after {where}. They look like stock-outs, or times off sale"
        )
        if self._grouping.settings.stock_outs == "drop":
            notes.append(Notice("stock_outs", f"{message}, and stay gaps."))
            return
        message += (
            ". data.aggregate.fill counts them as zero sales at the last price, which misstates the effect. "
            "To leave them as gaps, set data.aggregate.stock_outs: drop."
        )
        (warnings if count > _WORRYING_SHARE * rows else notes).append(Notice("stock_outs", message))
