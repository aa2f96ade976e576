"""The columns that each priced row gains, and what is said about them."""

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import WARNING_SEPARATOR, Notice
from orthopanel.pricing.elasticities import Demand
from orthopanel.pricing.price_list import Holds
from orthopanel.pricing.recommending import Recommendation
from orthopanel.pricing.sales import MEASURES, Sales
from orthopanel.pricing.seen import is_outside

_MOST_FLAGS = 6


def price_table(
    sales: Sales,
    demand: Demand,
    prices: Floats,
    chosen: Recommendation | None,
    seen: tuple[Floats, Floats] | None,
    is_promoted: Flags,
    holds: Holds,
) -> pl.DataFrame:
    """Every change is monotone in ln(units), so that interval's ends give the changes' own."""
    moved = prices != sales.price
    is_unsure = chosen.is_unsure if chosen else np.zeros(len(prices), dtype=bool)
    limited_by = pl.Series(chosen.limited_by.tolist() if chosen else [None] * len(prices), dtype=pl.String)
    is_open = chosen.is_worth_testing if chosen else is_unsure
    action = np.select([prices > sales.price, moved, is_open], [0, 1, 2], 3)
    lacks_rivals = demand.pairs.product < 0 if demand.pairs else np.isnan(sales.cross.estimate)
    remarks = {
        "on promotion": is_promoted,
        "the direction is uncertain": moved & is_unsure,
        "the new price is outside the range seen": moved & is_outside(prices, seen),
        "the new price is below cost": prices < (0.0 if sales.cost is None else sales.cost),
        "no cross-price effect is known": lacks_rivals & np.isfinite(sales.own.estimate),
    }
    flags = [
        pl.Series(holds.flags.tolist(), dtype=pl.String),
        demand.own.flag,
        *(pl.Series([None, text]).gather(rows.astype(np.uint8)) for text, rows in remarks.items()),
    ]
    flag = pl.select(
        pl.concat_str(flags, separator=WARNING_SEPARATOR, ignore_nulls=True).replace("", None)
    ).to_series()
    numbers = {
        "elasticity": sales.own.estimate,
        "elasticity_low": sales.own.low,
        "elasticity_high": sales.own.high,
    }
    numbers |= {"cross_elasticity": sales.cross.estimate} if sales.has_cross else {}
    log_change, (below, above) = sales.log_change(prices), sales.half_widths(prices)
    for measure in MEASURES:
        ends = [sales.change(measure, prices, end) for end in (log_change - below, log_change + above)]
        numbers[f"{measure}_change"] = sales.change(measure, prices, log_change)
        numbers |= {f"{measure}_change_low": np.minimum(*ends), f"{measure}_change_high": np.maximum(*ends)}
    return pl.DataFrame(
        {
            "new_price": prices,
            "action": pl.Series(["raise", "cut", "test", "hold"]).gather(action),
            "limited_by": limited_by,
            "flag": flag,
            **{name: pl.Series(values, nan_to_null=True) for name, values in numbers.items()},
        }
    )


def table_warnings(table: pl.DataFrame) -> list[Notice]:
    warnings = []
    if unknown := table["units_change"].null_count():
        message = (
            f"{unknown:,} of {table.height:,} rows have no elasticity for their change, and are in no total."
        )
        warnings.append(Notice("rows_without_elasticity", message))
    if unbounded := int(table["units_change_high"].is_infinite().sum()):
        message = (
            f"The instruments are too weak to bound the change in {unbounded:,} rows, so totals have no "
            "interval."
        )
        warnings.append(Notice("weak_instruments", message))
    counts = (
        table["flag"].drop_nulls().value_counts().with_columns(pl.col("flag").str.split(WARNING_SEPARATOR))
    )
    counts = counts.explode("flag").group_by("flag").sum().sort("count", "flag", descending=True)
    if counts.height:
        kinds = ", ".join(f"{flag} ({count:,})" for flag, count in counts.head(_MOST_FLAGS).iter_rows())
        others = f", and {counts.height - _MOST_FLAGS} other kinds" if counts.height > _MOST_FLAGS else ""
        message = f"{table['flag'].count():,} of {table.height:,} rows are flagged: {kinds}{others}."
        warnings.append(Notice("rows_flagged", message))
    return warnings
