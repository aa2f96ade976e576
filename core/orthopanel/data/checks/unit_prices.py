"""Tell whether a column of prices holds the price of one item, in one currency.

Every test compares a unit's row with its next. With p the price, q the quantity and c any other column:

    a total, or a price for several     Δ ln p ≈ Δ ln q, or Δ ln c
    a unit price, divided again         Δ ln p = −Δ ln q, within a period
    two currencies, or two scales       Δ ln p ≈ a constant, wherever c turns from one value to another
    any of them, with no such column    p jumps by a multiple, and q answers far less than to small changes
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.data import vocabulary as named
from orthopanel.data.columns.groupings import MISSING_LABEL, text_levels

# Two for the price of one and a half is the smallest common multiple.
_JUMP = np.log(1.45)
# Promotions and kinds of buyer seldom move a price threefold.
_LEAP = np.log(3)
# Jumps that make up less of the price's variance hardly move an elasticity.
_LEAST_VARIANCE = 0.2
_FEWEST_PAIRS = 5
# A slipped decimal point, less any promotion. Even one is named, if it makes up this much of the variance.
_SLIP, _LEAST_OF_SLIPS = np.log(7), 0.05
# An elasticity above this is hardly an answer.
_WEAK = -0.3
# In standard errors. Each test is made once or a few times in a run, so chance must almost never pass it.
_EVIDENCE = 4
# Rounding to cents moves a price of 1 by this much.
_ROUNDING = 0.005
# A column of pack counts or of currencies has a few values.
MOST_LEVELS = 30
_SHOPS = {"marketplace", "storefront", "locale"}
_CURRENCY_CODES = {"usd", "eur", "gbp", "jpy", "cny", "chf", "cad", "aud", "sek", "inr", "$", "€", "£", "¥"}


@dataclass(frozen=True)
class PriceFault:
    """What the price follows, with a clause that shows it."""

    cause: Literal["quantity", "divided", "count", "currency", "label", "unknown"]
    column: str
    evidence: str
    # Whether the evidence leaves no other reading, so that `init` may act on it.
    is_certain: bool = False


class PricePairs:
    """Each priced row beside its unit's next. A unit's rows must lie together."""

    def __init__(self, unit: Ints, period: Ints, price: Floats, quantity: Floats) -> None:
        priced = np.flatnonzero(np.isfinite(price) & (price > 0))
        same = unit[priced[1:]] == unit[priced[:-1]]
        self._first, self._next = priced[:-1][same], priced[1:][same]
        self._price, self._quantity = price, quantity
        self._in_one_period = period[self._first] == period[self._next]
        self._change, self._answer = self._change_in(price), self._change_in(quantity)
        self._jumps = np.abs(self._change) > _JUMP

    def total(self, name: str) -> PriceFault | None:
        """Whether the price rises, or falls, in proportion to the quantity, which is called `name`."""
        if fault := self._in_step("quantity", name, self._quantity):
            return fault
        moved = self._in_one_period & (np.abs(self._answer) > 0.1)
        is_inverse = moved & (np.abs(self._change + self._answer) < _ROUNDING)
        if is_inverse.sum() < max(moved.sum() / 4, 2 * _FEWEST_PAIRS):
            return None
        example = self._typical(is_inverse)
        return PriceFault(
            "divided", name, f"in one unit and period it falls as '{name}' rises, going {example}"
        )

    def money(self) -> str | None:
        """An example, if the quantity is mostly the price times a whole number, and so is money."""
        price, amount = self._price[self._first], self._quantity[self._first]
        # A count is often a multiple of a small price by chance.
        has_cents = np.abs(amount - amount.round()) > _ROUNDING
        telling = np.flatnonzero((amount > 0) & ((has_cents & (price > 0.1)) | (price >= 20)))
        times = (amount[telling] / price[telling]).round()
        fitting = telling[(times > 0) & (np.abs(amount[telling] - times * price[telling]) < _ROUNDING)]
        if (
            len(fitting) < max(len(telling) / 2, MOST_LEVELS)
            or len(np.unique(price[fitting])) < _FEWEST_PAIRS
        ):
            return None
        row = fitting[np.argmax(amount[fitting] / price[fitting])]
        return f"{amount[row]:.10g} is {amount[row] / price[row]:.0f} × {price[row]:.10g}"

    @property
    def is_suspect(self) -> bool:
        """Whether the price jumps within a period, or between periods without a clear answer in the sales."""
        if self._jumps[self._in_one_period].sum() >= max(_FEWEST_PAIRS, 0.01 * self._in_one_period.sum()):
            return True
        if self._in_one_period.any() or not self._jumps_matter:
            return False
        (large, error), (small, _) = self._slopes
        return not large < np.fmin(small / 2, _WEAK) or large - 0.75 * small > 2 * error

    def unanswered(self) -> PriceFault | None:
        """Jumps that no real price makes: leaps within a period, or jumps that the sales ignore."""
        if self._in_one_period.any():
            leaps = self._in_one_period & (np.abs(self._change) > _LEAP)
            if leaps.sum() < max(_FEWEST_PAIRS, 0.1 * self._in_one_period.sum()):
                return None
            return PriceFault("unknown", "", f"within one unit and period it goes {self._typical(leaps)}")
        if slips := self._slips():
            return slips
        if not self._jumps_matter:
            return None
        (large, large_error), (small, small_error) = self._slopes
        gap_error = np.hypot(large_error, small_error / 2)
        is_weaker = large > small / 4 and large - small / 2 > _EVIDENCE * gap_error
        # A price of exactly three or four times the last is evidence by itself. Half price is a promotion.
        times = np.exp(np.abs(self._change[self._jumps]))
        multiples = ((times > 2.5) & (np.abs(times / times.round() - 1) < _ROUNDING)).sum()
        are_multiples = multiples >= max(_FEWEST_PAIRS, len(times) / 4) and large - 2 * large_error > _WEAK
        if not (are_multiples or (is_weaker and small < -_EVIDENCE * small_error)):
            return None
        evidence = (
            f"within a unit it jumps, as {self._typical(self._jumps)}, and sales answer such jumps with an "
            f"elasticity of {large:.2f}"
        )
        against = f", against {small:.2f} for smaller changes" if is_weaker else ""
        return PriceFault("unknown", "", evidence + against)

    def _slips(self) -> PriceFault | None:
        """Finds slipped decimal points: jumps so large that even one weakens the elasticity.

        A jump counts if its Δ ln q / Δ ln p is under a quarter of the elasticity among small changes.
        """
        (small, error), squares = self._slopes[1], self._change**2
        slips = (np.abs(self._change) > _SLIP) & (self._answer * self._change > small / 4 * squares)
        if not (small < -_EVIDENCE * error and squares[slips].sum() > _LEAST_OF_SLIPS * squares.sum()):
            return None
        return PriceFault(
            "unknown", "", f"within a unit it jumps, as {self._typical(slips)}, and sales do not answer"
        )

    def explain(self, columns: Iterable[pl.Series], is_suspect: bool, is_faulty: bool) -> PriceFault | None:
        """The column that the price follows.

        One that is named like a currency or a count is always tried, and the others if the price
        `is_suspect`. At a label the price must leap. A jump is enough if the label is a place, or if the
        price `is_faulty` anyway.
        """
        faults = []
        for column in (column for column in columns if 1 < column.n_unique() <= MOST_LEVELS):
            name, currency = column.name, is_currency(column)
            if column.dtype.is_numeric() and (is_suspect or is_count(name)) and not currency:
                # A blank or a zero stands for a single item.
                faults.append(self._in_step("count", name, np.fmax(column.cast(pl.Float64).to_numpy(), 1)))
            if is_suspect or currency:
                least = _JUMP if is_faulty or named.is_called(name, named.PLACE | _SHOPS) else _LEAP
                faults.append(self._by_level(column, least, currency))
        order = ("currency", "count", "label")
        return min(filter(None, faults), key=lambda f: (order.index(f.cause), not f.is_certain), default=None)

    def _in_step(self, cause: Literal["quantity", "count"], name: str, counts: Floats) -> PriceFault | None:
        step = self._change_in(counts)
        moved = np.flatnonzero(np.abs(step) > 0.1)
        change, step = self._change[moved], step[moved]
        # By chance, a price would fall in exact proportion as often as it rose.
        exact, opposite = ((np.abs(change - sign * step) < _ROUNDING).sum() for sign in (1, -1))
        is_exact = exact >= max(0.1 * len(moved), 4 * opposite + 2 * _FEWEST_PAIRS)
        # A deal on several is cheaper than so many single items, so under half the proportion is enough.
        ratio = change / step
        is_usual = 2 * ((ratio > 0.4) & (ratio < 1.5)).sum() > len(moved) + _EVIDENCE * len(moved) ** 0.5
        is_named = cause == "count" and is_count(name)
        if is_named and len(moved) >= 2 * _FEWEST_PAIRS:
            # With its name to go by, the mean will do, which shows through prices that vary widely.
            is_usual |= 0.25 + _EVIDENCE * ratio.std() / len(moved) ** 0.5 < ratio.mean() < 1.5
        if not (is_exact or is_usual) or (cause == "count" and self._is_answered(moved)):
            return None
        pair = moved[np.argmin(np.abs(ratio - 1))]
        rows = sorted([self._first[pair], self._next[pair]], key=counts.__getitem__)
        shown = " and ".join(f"{self._price[row]:.6g} for {counts[row]:.6g}" for row in rows)
        evidence = f"it rises in proportion to '{name}'. Within one unit, it is {shown}"
        return PriceFault(cause, name, evidence, bool(is_exact or is_named))

    def _is_answered(self, pairs: Flags | Ints) -> bool:
        """Whether sales fall as the price rises in these pairs, as they do between real tiers of price."""
        slope, error = self._slope(pairs)
        return slope + 2 * error < _WEAK

    def _by_level(self, column: pl.Series, least: float, currency: bool) -> PriceFault | None:
        """Finds the two levels between which the price differs most, by at least `least` in logarithms."""
        texts, codes = text_levels(column)
        before, after = codes[self._first], codes[self._next]
        turns, is_large = before != after, np.abs(self._change) > least
        if not currency and (turns[is_large].sum() <= 0.8 * is_large.sum() or self._is_answered(is_large)):
            return None
        levels = pl.DataFrame(
            {
                "low": np.minimum(before, after),
                "high": np.maximum(before, after),
                "gap": np.where(before < after, self._change, -self._change),
            }
        ).filter(turns)
        gap = pl.col("gap")
        is_clear = (pl.len() >= _FEWEST_PAIRS) & (gap.mean().abs() * pl.len().sqrt() > _EVIDENCE * gap.std())
        # Currencies can be worth nearly the same.
        found = (
            levels.group_by("low", "high")
            .agg(gap.median(), is_clear=is_clear)
            .filter("is_clear", gap.abs() > (4 * _ROUNDING if currency else least))
            .sort(gap.abs(), "low", "high")
        )
        if found.is_empty():
            return None
        low, high, size, _ = found.row(-1)
        cheap, dear = (texts[code] or MISSING_LABEL for code in ((low, high) if size > 0 else (high, low)))
        evidence = (
            f"within a unit it is {np.exp(abs(size)):.3g} times as high where '{column.name}' is {dear} as "
            f"where it is {cheap}"
        )
        return PriceFault("currency" if currency else "label", column.name, evidence, currency)

    def _change_in(self, amounts: Floats) -> Floats:
        """In logarithms, and so NaN where either row has none."""
        logs = np.log(np.where(np.isfinite(amounts) & (amounts > 0), amounts, np.nan))
        return logs[self._next] - logs[self._first]

    @property
    def _jumps_matter(self) -> bool:
        squares = self._change**2
        return self._jumps.any() and squares[self._jumps].sum() > _LEAST_VARIANCE * squares.sum()

    @cached_property
    def _slopes(self) -> list[tuple[float, float]]:
        """Among the jumps, then among the smaller changes."""
        return [self._slope(self._jumps), self._slope(~self._jumps & (np.abs(self._change) > _ROUNDING))]

    def _slope(self, pairs: Flags | Ints) -> tuple[float, float]:
        """Of Δ ln q on Δ ln p, with its robust standard error. Both are NaN if the pairs are too few."""
        x, y = self._change[pairs], self._answer[pairs]
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        if np.count_nonzero(x) < _FEWEST_PAIRS:
            return np.nan, np.nan
        slope = float(x @ y / (x @ x))
        # Neighbouring pairs share a row, which can double the variance.
        return slope, float(np.sqrt(2 * np.sum((x * (y - slope * x)) ** 2)) / (x @ x))

    def _typical(self, chosen: Flags) -> str:
        """An example of these changes for a message: the median one, with large ones counting for more."""
        pairs = np.flatnonzero(chosen)
        pairs = pairs[np.argsort(np.abs(self._change[pairs]), kind="stable")]
        squares = np.cumsum(self._change[pairs] ** 2)
        pair = pairs[np.searchsorted(squares, squares[-1] / 2)]
        return f"from {self._price[self._first[pair]]:.6g} to {self._price[self._next[pair]]:.6g}"


def may_explain(column: pl.Series) -> bool:
    """Whether a column could be a count or a label: a few values, whole if numbers, and no other price."""
    if column.dtype.is_numeric():
        is_money = named.is_called(column.name, named.PRICE | named.COST | named.SALES | named.TOTAL)
        is_whole = (column.cast(pl.Float64).fill_nan(None) % 1 == 0).all()
        if not is_whole or (is_money and not is_count(column.name)):
            return False
    elif column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
        return False
    return column.n_unique() <= MOST_LEVELS


def is_count(name: str) -> bool:
    return named.is_called(name, named.QUANTITY | named.PACK)


def is_currency(column: pl.Series) -> bool:
    """By its name, or by the code of a large currency among values that are as short."""
    if named.is_called(column.name, named.CURRENCY):
        return True
    texts = {text.strip().lower() for text in column.drop_nulls().unique().cast(pl.String)}
    return bool(texts & _CURRENCY_CODES) and all(len(text) <= 3 for text in texts)
