"""Put the sample to the checks on a unit price, so that `init` can propose the remedy."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from orthopanel.data import vocabulary as named
from orthopanel.data.checks.unit_prices import PriceFault, PricePairs, may_explain
from orthopanel.starter.columns import ColumnProfile, key_of, share
from orthopanel.starter.measures import is_money

_MOST_ROWS = 200_000


def find_price_fault(
    price: ColumnProfile,
    quantity: ColumnProfile,
    unit: Sequence[ColumnProfile],
    time: ColumnProfile,
    others: Sequence[ColumnProfile],
) -> PriceFault | None:
    """Only one that is certain. The check of the config names the rest."""
    if not (price.is_number and quantity.is_number) or price.is_called(named.LOGARITHM):
        return None
    keys = pl.DataFrame({"unit": key_of(unit, len(time.values)), "time": time.values})
    order = keys.select(pl.arg_sort_by("unit", "time", maintain_order=True)).to_series().head(_MOST_ROWS)
    prices, sold = (column.numbers.gather(order).to_numpy() for column in (price, quantity))
    sold = np.exp(sold) if quantity.is_called(named.LOGARITHM) else sold
    pairs = PricePairs(keys["unit"].gather(order).to_numpy(), np.arange(len(order)), prices, sold)
    fault = None if is_money(quantity) or pairs.money() else pairs.total(quantity.name)
    columns = (column.values.gather(order).alias(column.name) for column in others)
    fault = fault or pairs.explain(filter(may_explain, columns), pairs.is_suspect, is_faulty=False)
    return fault if fault and fault.is_certain else None


def find_quantity_behind(
    amount: ColumnProfile, price: ColumnProfile, others: Sequence[ColumnProfile]
) -> ColumnProfile | None:
    """The column that, times the price, mostly gives `amount`. That is then money."""
    for column in others:
        if column.is_number and column not in (amount, price):
            # A single item costs its price, whichever column is the quantity.
            fits = (column.numbers * price.numbers / amount.numbers - 1).abs() < 0.01
            if share(fits) > 0.5 and share(fits.filter(column.numbers > 1)) > 0.5:
                return column
    return None
