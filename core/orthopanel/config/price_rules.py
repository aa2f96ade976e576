"""The rules under which `orthopanel price` recommends prices."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from orthopanel.config.base import ConfigSection, Flag, Names, Number, as_list


def as_share(value: Any) -> Any:
    """10% is 0.1."""
    match = re.fullmatch(r"\s*([-+−]?(?:\d+\.?\d*|\.\d+))\s*%\s*", value) if isinstance(value, str) else None
    return float(match[1].replace("−", "-")) / 100 if match else value


Share = Annotated[Number, BeforeValidator(as_share)]
Ending = Annotated[Number, Field(ge=0, lt=1)]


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
        default=[], description="What may follow the decimal point of a new price."
    )
    round_to: Number | None = Field(default=None, gt=0, description="New prices are multiples of this.")
    same_price: Names = Field(default=[], description="Rows that agree in these columns get one price.")
