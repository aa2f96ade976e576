"""Detect a price that was computed as revenue divided by units sold, which is called a unit value.

An error in the units then moves the price and the outcome in opposite directions, which biases an elasticity.
The run goes on, with a note.
"""

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel._base.notices import Notice
from orthopanel.config.models import Data
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.rows import RowSource

_ROWS_TO_READ = 2_000
# An identity that holds in this many rows is no accident.
_FEWEST_ROWS = 30
# Loose enough for a column that was stored in single precision.
_TOLERANCE = 1e-6


def unit_value_notes(source: RowSource, plan: PanelPlan) -> list[Notice]:
    """A note for each treatment that looks like a unit value, by the config or by the file's first rows."""
    recipe, notes = plan.recipe, []
    of_outcome = recipe.origins[plan.roles.outcome]
    split = plan.data.promotions
    for name in [*plan.roles.treatments, *([split.price] if split else [])]:
        origins = recipe.origins[name]
        quotients = [
            recipe.origins.get(each, frozenset()) for each, text in plan.data.derive.items() if "/" in text
        ]
        divides = any(of_outcome < each <= origins for each in quotients)
        evidence = "it is a ratio that uses the outcome's own column" if divides else None
        if len(origins) == len(of_outcome) == 1:
            (price,), (units,) = origins, of_outcome
            evidence = _in_the_aggregate(plan.data, price, units) or _in_the_file(source, price, units)
        if evidence:
            message = (
                f"'{name}' looks like revenue over units: {evidence}. A slip in the units, or a shift toward "
                "cheaper sales, then moves both sides and biases an elasticity. Prefer a shelf price."
            )
            notes.append(Notice("unit_value_price", message))
    return notes


def _in_the_aggregate(data: Data, price: str, units: str) -> str | None:
    """The evidence in words, if `data.aggregate` makes `price` by dividing by `units`."""
    made = {
        name: "".join(text.lower().split())
        for name, text in (data.aggregate.columns if data.aggregate else {}).items()
    }
    if price in made and units in made and made[price].endswith((f"/{made[units]}", f"/{units.lower()}")):
        return f"data.aggregate divides it by '{units}'"
    return None


def _in_the_file(source: RowSource, price: str, units: str) -> str | None:
    """The evidence in words, if `price` × `units` equals another column, or is always whole cents."""
    numeric = [name for name, dtype in source.head(0).schema.items() if dtype.is_numeric()]
    if price not in numeric or units not in numeric:
        return None
    frame = source.head(_ROWS_TO_READ, numeric)
    columns = {name: frame.get_column(name).cast(pl.Float64).to_numpy() for name in numeric}
    # With one unit sold, revenue is the price whatever that is.
    prices, sold = columns[price], columns[units]
    rows = np.isfinite(prices) & np.isfinite(sold) & (prices > 0) & (sold > 1)
    prices, revenue = prices[rows], prices[rows] * sold[rows]
    if len(prices) < _FEWEST_ROWS:
        return None
    for name, values in columns.items():
        if name not in (price, units) and np.allclose(values[rows], revenue, rtol=_TOLERANCE, atol=0):
            return f"'{price}' times '{units}' is exactly '{name}'"
    # Above this, every number is within the tolerance of a whole cent.
    telling = ~_is_in_cents(prices) & (revenue < 1e-3 / _TOLERANCE)
    if telling.sum() >= _FEWEST_ROWS and _is_in_cents(revenue[telling]).all():
        return f"'{price}' has fractions of a cent, but '{price}' times '{units}' never has"
    return None


def _is_in_cents(amounts: Floats) -> np.ndarray:
    return np.isclose(amounts, amounts.round(2), rtol=_TOLERANCE, atol=0)
