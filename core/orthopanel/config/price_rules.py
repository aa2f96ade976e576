"""The rules under which `orthopanel price` recommends prices."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from orthopanel.config.base import ConfigSection, Expression, Flag, Names, Number, Whole, as_list


def as_share(value: Any) -> Any:
    """10% is 0.1."""
    match = re.fullmatch(r"\s*([-+−]?(?:\d+\.?\d*|\.\d+))\s*%\s*", value) if isinstance(value, str) else None
    return float(match[1].replace("−", "-")) / 100 if match else value


Share = Annotated[Number, BeforeValidator(as_share)]
Ending = Annotated[Number, Field(ge=0, lt=1e9)]


class PriceGap(ConfigSection):
    within: Names = Field(default=[], description="Rows that agree in these columns are compared.")
    cheaper: Expression = Field(description="The condition that the cheaper rows meet.")
    dearer: Expression = Field(description="The condition that the dearer rows meet.")
    at_least: Share = Field(default=0.0, ge=0, lt=1, description="The gap, as a share of the dearer price.")


class PriceRules(ConfigSection):
    objective: Literal["profit", "revenue"] = Field(default="profit", description="What to raise.")
    max_change: Share = Field(
        default=0.1, gt=0, lt=1, description="The largest step, as a share of today's price."
    )
    stay_in_range: Flag = Field(
        default=True, description="Move only to prices that the fit has seen for the group."
    )
    require: Literal["certain", "expected"] = Field(
        default="certain", description="`certain`: move only if it gains over the whole interval."
    )
    min_margin: Share | None = Field(
        default=None, gt=-10, lt=1, description="The least (price − cost) / price."
    )
    endings: Annotated[list[Ending], BeforeValidator(as_list)] = Field(
        default=[], description="How a new price may end, such as 0.99, or 98 without decimals."
    )
    round_to: Number | None = Field(default=None, gt=0, description="New prices are multiples of this.")
    same_price: Names = Field(default=[], description="Rows that agree in these columns get one price.")
    keep_order: Names = Field(
        default=[], description="Among rows that agree in these columns, no price overtakes another."
    )
    gaps: Annotated[list[PriceGap], BeforeValidator(as_list)] = Field(
        default=[], description="Rows that must stay cheaper than others."
    )
    lock: Expression | None = Field(default=None, description="Rows that meet this keep their price.")
    min_change: Share | None = Field(default=None, ge=0, lt=1, description="The least step, if any is taken.")
    max_changes: Whole | None = Field(
        default=None, ge=0, le=10**12, description="The most rows whose price changes."
    )
    max_index_change: Share | None = Field(
        default=None, ge=0, lt=1, description="Of the mean change in price, weighted by today's revenue."
    )
    max_units_loss: Share | None = Field(
        default=None, ge=0, lt=1, description="The most that total units fall, as a share of today's."
    )
    on_conflict: Literal["stop", "hold"] = Field(
        default="stop", description="`hold`: rows that cannot be priced keep their price, and are listed."
    )

    @property
    def conditions(self) -> dict[str, str]:
        """Each key that holds an expression → its text."""
        sides = {
            f"rules.gaps[{place}].{side}": getattr(gap, side)
            for place, gap in enumerate(self.gaps)
            for side in ("cheaper", "dearer")
        }
        return sides | ({"rules.lock": self.lock} if self.lock else {})

    @property
    def groupings(self) -> list[str]:
        return [*self.same_price, *self.keep_order, *(name for gap in self.gaps for name in gap.within)]
