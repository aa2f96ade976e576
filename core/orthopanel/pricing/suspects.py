"""Finds the rows of a list that are valid as numbers, but are probably not what they seem."""

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Data
from orthopanel.data.checks.totals import Totals, find_totals
from orthopanel.data.sources import match_column
from orthopanel.pricing.price_list import PriceList

# No shop moves a price, or sells below cost, by this factor. A slipped decimal point makes it about ten.
_FAR = 5.0
# Margins and sales differ far more than that from row to row, so they must be off by this factor.
_VERY_FAR = 30.0


def hold_placeholders(
    listed: PriceList,
    price: Floats,
    units: Floats,
    cost: Floats | None,
    seen: tuple[Floats, Floats] | None,
    usual_units: Floats,
) -> None:
    """Holds the rows with a value that stands for "not set", such as 0, 0.01 or 9999, or is mistyped.

    What most rows share is a matter of units, not of one row, so each test is also against the median row.
    """
    remedy = "Correct the value, or leave the row out with --where."

    def hold(bad: Flags, flag: str, values: Floats, figure: str) -> None:
        listed.hold(bad, flag, f"{flag}: {values[bad.argmax()]:g}. {remedy}", figure)

    if seen:
        beyond = np.abs(np.log(price / np.clip(price, *seen)))
        is_far = (beyond > np.log(_FAR)) & (_median(beyond) < np.log(_FAR) / 2)
        hold(is_far, "the price is far from any in the run", price, "price")
    if cost is not None and (cost > 0).any():
        share = cost / price
        typical = _median(share[share > 0])
        hold(share < typical / _VERY_FAR, "the cost looks as if it were not set", cost, "cost")
        hold(share > _FAR * max(typical, 1.0), "the cost is many times the price", cost, "cost")
    # One more unit on each side, so that a slow seller's good week is not odd.
    multiple = (units + 1) / (usual_units + 1)
    is_far = multiple > _VERY_FAR * max(_median(multiple), 1.0)
    hold(is_far, "the units are far above the usual sales", units, "units")


def hold_totals(listed: PriceList, data: Data, units: Floats, of_run: Totals | None) -> None:
    """Holds the rows that are sums of others, whose sales would count twice. The run finds more of them."""
    keys = [name for name in data.unit if name in listed.made]
    totals = of_run or (find_totals(listed.made, keys, pl.Series(units, nan_to_null=True)) if keys else None)
    if totals:
        message = "the row is a total of others. Leave such rows out with --where, so that none counts twice."
        listed.hold(totals.covers(listed.made).to_numpy(), "a total of other rows", message, "price")


def repeat_warnings(listed: PriceList, data: Data) -> list[Notice]:
    """A warning if rows repeat the run's unit in one period, or, in a list without its keys, each other."""
    found = [match_column(name, listed.rows.columns) for name in data.unit]
    time = [match_column(data.time, listed.rows.columns)] if data.time else []
    has_keys = bool(found) and all(found)
    names = [name for name in (*found, *time) if name] if has_keys else listed.rows.columns
    keys = pl.DataFrame([each for each in map(listed.rows.get_column, names) if not each.dtype.is_nested()])
    if not keys.width or not (count := keys.height - keys.n_unique()):
        return []
    first = listed.describe(int(keys.is_duplicated().arg_max() or 0))
    what = f"the {name_some(data.unit)} of another" if has_keys else "another in every column"
    message = (
        f"{count:,} of {keys.height:,} rows repeat {what}, starting with {first}. Each is priced, and "
        "counts in the totals. If they are the same sales, remove the repeats."
    )
    return [Notice("repeated_rows", message)]


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 0.0
