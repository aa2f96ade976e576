"""Writes the split of the price into a proposal, with the columns that it needs and the file lacks."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT, ON_PROMOTION, CalendarOptions
from orthopanel.data import vocabulary as named
from orthopanel.data.columns.regular_prices import days_in_period, longest_promotion
from orthopanel.starter.columns import ColumnProfile, RoleEvidence, key_of, names_of, unused_name
from orthopanel.starter.covariates import find_item, is_fixed_within
from orthopanel.starter.key_columns import periods_of, step_of
from orthopanel.starter.price_paths import PricePaths
from orthopanel.starter.price_split import PriceSplit, Setting, propose_split, weight_expression
from orthopanel.starter.promotion_columns import filled_price, flag_of
from orthopanel.starter.proposal import Proposal


class SplitProposer:
    def __init__(
        self,
        proposal: Proposal,
        price: ColumnProfile,
        base: ColumnProfile | None,
        unit: list[ColumnProfile],
        free: Sequence[ColumnProfile],
    ) -> None:
        """`price` is the price paid, or its logarithm. The `free` columns have no role yet."""
        if price.is_called(named.LOGARITHM):
            price, base = ColumnProfile("price", price.numbers.exp(), f"exp({price.sql})"), None
        if base and (filled := filled_price(base, price)):
            values = base.numbers.zip_with((base.numbers > 0).fill_null(False), price.numbers)
            base = ColumnProfile(base.name, values, filled)
        self._proposal, self._price, self._base, self._unit = proposal, price, base, unit
        self._flags = [flag for flag in map(flag_of, free) if flag]
        self.item = find_item(free, unit, price)

    @property
    def used(self) -> list[str]:
        return names_of([*self._flags, self._base] if self._base else self._flags)

    def propose(self, time: ColumnProfile, calendar: CalendarOptions, taken: Sequence[str]) -> bool:
        """Splits the price if it has promotions and the regular price has steps, and says whether it did."""
        base, rows, step = self._base, len(time.values), step_of(time, calendar)
        unflagged, longest = pl.repeat(False, rows, eager=True), longest_promotion(step, time.name)
        columns = {
            "unit": key_of(self._unit, rows),
            "item": key_of(self.item, rows),
            "period": periods_of(time, calendar),
            "flagged": reduce(or_, (flag.numbers != 0 for flag in self._flags), unflagged),
            "paid": self._price.numbers,
        }
        # Where larger orders pay less, a dip in the price may be one large order and no promotion.
        summing = self._proposal.summing
        may_infer = self._flags or not (summing and summing.has_quantity_discounts)
        found = propose_split(
            PricePaths.of(columns | {"regular": self._price.numbers}, longest) if may_infer else None,
            PricePaths.of(columns | {"regular": base.numbers}, longest) if base else None,
            base.name if base else "",
            days_in_period(step, time.name),
        )
        if isinstance(found, Notice):
            self._proposal.warnings.append(found)
        elif found:
            self._name_columns(found, taken)
            self._proposal.split = found
        return self._proposal.split is not None

    def _name_columns(self, split: PriceSplit, taken: Sequence[str]) -> None:
        proposal, price, base, regular = self._proposal, self._price, self._base, split.promotions["regular"]

        def derived(wanted: str, expression: str) -> str:
            name = unused_name(wanted, [*taken, *proposal.derive])
            proposal.derive[name] = expression
            return name

        paid = derived("paid_price", price.sql) if price.expression else price.name
        split.promotions = {"price": Setting(paid, proposal.roles["treatment"].reason), **split.promotions}
        if base and base.expression and regular.value == base.name:
            proposal.derive[base.name] = base.expression
            reason = f"{regular.reason}; where it is blank or zero, the price is taken to be regular"
            split.promotions["regular"] = Setting(base.name, reason)
        flags = []
        for flag in self._flags:
            if flag.expression and flag.name != ON_PROMOTION:
                flags.append(derived("_".join(["has", *flag.words]), flag.expression))
            else:
                # Under another name, its expression would read the split's `on_promotion`, not the file's.
                proposal.derive |= {flag.name: flag.expression} if flag.expression else {}
                flags.append(flag.name)
        if flags:
            blanks = "; a blank is no promotion" if any(flag.expression for flag in self._flags) else ""
            split.promotions["flags"] = Setting(flags, f"they mark promotions, and become controls{blanks}")
        split.weight_column = derived("row_weight", weight_expression(flags))

    def choose_dynamics(self, split: PriceSplit, groups: list[ColumnProfile]) -> None:
        """The lags, the window and the time effects."""
        proposal, lags = self._proposal, split.lags
        proposal.roles["lags"] = RoleEvidence([LOG_DISCOUNT] if lags.value else [], lags.reason)
        proposal.lag_count, proposal.window = lags.value, split.window
        if not self._unit:
            return
        tree = [level for level in groups if level not in self.item and is_fixed_within(level, self.item)]
        proposal.time_effects = split.time_effects(self.item, tree, len(self._price.values))
        if proposal.time_effects.absorbs_discount:
            split.estimates_discount = False
            names, others = (
                [LOG_DISCOUNT, *proposal.columns("controls")],
                proposal.roles["controls"].candidates,
            )
            reason = "they move sales, and may move with the regular price"
            proposal.roles["controls"] = RoleEvidence(names, reason, others)
