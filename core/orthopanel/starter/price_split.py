"""Whether to split the price, and the lags, window and time effects that a regular elasticity needs."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE, ON_PROMOTION
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.starter.columns import ColumnProfile, key_of, names_of, share, sql_name
from orthopanel.starter.dynamics import LEAST_ROWS_FOR_LAGS, Switch
from orthopanel.starter.price_paths import LEAST_STEP, PricePaths
from orthopanel.starter.promotion_columns import LEAST_PROMOTED

# Enough to estimate the discount's effect, while ordinary periods decide the regular price's.
_PROMOTED_WEIGHT = 0.1
_YEAR, _MONTH, _WEEK = 364, 28, 7
# Yearly. A base price that changes more often, in over a tenth of the weeks, may be worked out from sales.
_MOST_CHANGES = 5.2
# A list price that creeps up with inflation changes often too, but seldom turns back.
_MOST_REVERSALS = 1 / 3
# One step gives the elasticity to within about 1, so fewer than this say next to nothing.
_FEWEST_STEPS = 10
# Yearly, for each unit. Rarer steps may be no more than a few long promotions, or noise.
_FEWEST_INFERRED_STEPS = 0.1
# A run warns if the price is well above the regular price in more of the rows.
_MOST_ABOVE = 0.10
# Noise of 3% in chain-wide prices makes about a tenth of their steps look local.
_LEAST_LOCAL = 0.15
# A group's period effects use up one item's worth of its prices, and all of them if the item is alone.
_FEWEST_ITEMS, _MOST_IN_SMALL_GROUPS = 5, 0.02
# Two periods on each side of a step.
_SHORTEST_WINDOW = 4
# Buyers use up what they stocked in about two weeks.
_DAYS_OF_THE_DIP, _MOST_LAGS = 14, 2
# The lags only refine the discount's effect, which is not worth more than a quarter of the rows.
_LEAST_LAGGED = 0.75


@dataclass(frozen=True)
class Setting:
    value: Any
    reason: str


@dataclass
class PriceSplit:
    # The keys of `data.promotions`.
    promotions: dict[str, Setting]
    paths: PricePaths = field(repr=False)
    period_days: float
    # Time effects may absorb the discount, which is then a control.
    estimates_discount: bool = True
    weight_column: str = "weight"

    @property
    def treatment(self) -> Setting:
        if self.estimates_discount:
            reason = "buyers answer a promotion and a lasting change differently, so each gets an effect"
            return Setting([LOG_REGULAR_PRICE, LOG_DISCOUNT], reason)
        reason = f"{LOG_DISCOUNT} is only a control: all stores share it, so the time effects absorb it"
        return Setting(LOG_REGULAR_PRICE, reason)

    @property
    def weight(self) -> Setting:
        reason = (
            f"rows on promotion count {_PROMOTED_WEIGHT}, since buyers then face the promotion's price, "
            "which would pull the regular price's elasticity toward the discount's"
        )
        return Setting(self.weight_column, reason)

    @property
    def switches(self) -> dict[str, Setting]:
        """The keys of `model` that the split turns on or off."""
        anchor = {"anchor_windows": Setting(True, "so that new periods do not move the windows")}
        return (anchor if self.window.value != "all" else {}) | {
            "group_history": Setting(False, "like a lag, it would let a step count for one period only"),
            "group_slopes": Setting(False, "the controls' slopes for each item would fit noise"),
        }

    @property
    def lags(self) -> Setting:
        """Of the discount alone."""
        rows = self.paths.rows.with_columns(length=pl.len().over("unit"))
        if self.period_days > 2 * _MONTH:
            return Setting(0, "the dip after a promotion ends within a period")
        if share(rows["length"] >= LEAST_ROWS_FOR_LAGS) < 0.5:
            return Setting(0, "the periods are too few to spare any for the dip after a promotion")
        for count in range(_MOST_LAGS if self.period_days < _DAYS_OF_THE_DIP else 1, 0, -1):
            is_later = rows["unit"] == rows["unit"].shift(count)
            if share((rows["period"].diff(count) == count).filter(is_later)) >= _LEAST_LAGGED:
                why = "with a lag of sales or of the regular price, a step would count for one period only"
                return Setting(count, f"sales dip after a promotion; {why}")
        return Setting(0, "gaps would cost over a quarter of the rows")

    @property
    def window(self) -> Setting:
        periods = round(_YEAR / 2 / self.period_days)
        if periods < _SHORTEST_WINDOW or self.paths.rows["period"].n_unique() < 1.5 * periods:
            return Setting("all", "a step in the regular price needs several periods on each side")
        return Setting(periods, "half a year: long enough to hold a step, and short enough to follow drift")

    def time_effects(self, item: list[ColumnProfile], tree: list[ColumnProfile], rows: int) -> Switch:
        """The finest that leave real changes in the regular price. `tree` has the levels above the `item`."""
        local, shared = self.paths.local_share(), ""
        if local is not None:
            measured = f"{local:.0%} of their steps in the regular price are their own"
            if local >= _LEAST_LOCAL and (survive := self.paths.survive(key_of(item, rows)))[0]:
                reason = f"stores are compared, which removes chain-wide advertising; {measured}"
                return Switch(True, reason, columns=names_of(item), absorbs_discount=not survive[1])
            shared = f"; stores are not, since {measured}"
        if self.paths.rows["item"].n_unique() > 1:
            for depth in range(len(tree), -1, -1):
                cell = key_of(tree[:depth], rows)
                if (not depth or self._has_enough_items(cell)) and all(self.paths.survive(cell)):
                    peers = f"others of their {tree[depth - 1].name}" if depth else "each other"
                    reason = f"items are compared with {peers}, which removes seasons and trends{shared}"
                    return Switch(True, reason, columns=names_of(tree[:depth]))
        return Switch(False, "prices move alike in all units, so they would absorb them", absorbs=True)

    def _has_enough_items(self, cell: pl.Series) -> bool:
        rows = self.paths.rows
        items = rows.select("item", cell=cell.gather(rows["row"])).unique()
        is_in_small = items.select(pl.len().over("cell") < _FEWEST_ITEMS).to_series()
        return share(is_in_small) <= _MOST_IN_SMALL_GROUPS


def weight_expression(flags: list[str]) -> str:
    """A flag called `on_promotion` takes the place of the split's column, which would also see discounts."""
    signs = [*(f"{sql_name(flag)} <> 0" for flag in flags), f"{LOG_DISCOUNT} < -{LEAST_DISCOUNT}"]
    is_promoted = " OR ".join(signs) if ON_PROMOTION in flags else ON_PROMOTION
    return f"CASE WHEN {is_promoted} THEN {_PROMOTED_WEIGHT} ELSE 1 END"


def propose_split(
    paid: PricePaths | None, base: PricePaths | None, base_name: str, period_days: float
) -> PriceSplit | Notice | None:
    """The split; a warning if there are promotions but no regular changes; or None without promotions.

    In `paid` the regular price is still the price paid, and in `base` it is the column `base_name`.
    """
    splits = [_by_column(base, base_name, period_days) if base else None]
    if paid and not (splits[0] and _has_steps(splits[0])):
        splits.append(_by_inference(paid, period_days))
    found = [split for split in splits if split]
    if not found or _has_steps(found[-1]):
        return found[-1] if found else None
    message = (
        f"The prices show promotions, but the regular price moves by {LEAST_STEP:.0%} or more only "
        f"{_count_steps(found[0]):,} times, too seldom to estimate its effect. So the elasticity is that of "
        "promotions, and a lasting change in price will probably move sales less."
    )
    return Notice("promotions_only", message)


def _by_column(paths: PricePaths, name: str, period_days: float) -> PriceSplit | None:
    if paths.discounted < LEAST_PROMOTED:
        return None
    counts = paths.counts
    reason = f"by its name; the price is well below it in {counts.below / counts.rows:.0%} of the rows"
    settings = {"regular": Setting(name, reason)}
    is_restless = paths.changes * _YEAR / min(period_days, _WEEK) > _MOST_CHANGES
    if period_days < _MONTH and is_restless and paths.reversals > _MOST_REVERSALS:
        reason = f"it flickers, changing in {paths.changes:.0%} of the periods, so only lasting steps count"
        settings["smooth"], paths = Setting(True, reason), paths.smoothed()
    return PriceSplit(settings, paths, period_days)


def _by_inference(paid: PricePaths, period_days: float) -> PriceSplit | None:
    """A quarter's average price hides its promotions."""
    if period_days > 2 * _MONTH or paid.rows.is_empty():
        return None
    paths = paid.smoothed()
    counts = paths.counts
    if counts.show_promotions:
        reason = f"prices rest on a level, and dip below it in {counts.below / counts.rows:.0%} of the rows"
    elif paths.flags_cut_prices and counts.above <= _MOST_ABOVE * counts.rows:
        reason = "prices are lower where a promotion is flagged"
    else:
        return None
    return PriceSplit({"regular": Setting("auto", f"inferred, since {reason}")}, paths, period_days)


def _count_steps(split: PriceSplit) -> int:
    """A step that an item makes in all stores at once counts as one."""
    return split.paths.steps.n_unique(["item", "period"])


def _has_steps(split: PriceSplit) -> bool:
    years = split.paths.rows.height * split.period_days / _YEAR
    is_inferred = split.promotions["regular"].value == "auto"
    are_real = not is_inferred or split.paths.steps.height >= _FEWEST_INFERRED_STEPS * years
    return are_real and _count_steps(split) >= _FEWEST_STEPS
