"""The price that each row starts from, and what it sells there in an ordinary period.

A lasting change starts from the regular price. A promotion's low price and high sales would both mislead.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import Notice
from orthopanel.config.inputs import LOG_DISCOUNT, REGULAR_PRICE, Promotions
from orthopanel.data.columns import price_history as kept
from orthopanel.data.columns.cleaning import is_flagged
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.effects.functionals import OVERALL
from orthopanel.pricing.price_list import PriceColumns, PriceList
from orthopanel.pricing.run_units import USUAL_UNITS, RunUnits
from orthopanel.results import Results


@dataclass(frozen=True)
class Today:
    price: Floats
    units: Floats
    # The rows of a given list that are on promotion.
    is_promoted: Flags
    # Whether the price and the units may differ from the list's own, so that the output must show them.
    is_made: bool
    notes: list[Notice]
    # What the run would expect each row to sell, or NaN.
    usual_units: Floats

    @property
    def columns(self) -> list[pl.Series]:
        made = [
            pl.Series(name, values, nan_to_null=True)
            for name, values in ((REGULAR_PRICE, self.price), (USUAL_UNITS, self.units))
        ]
        return made if self.is_made else []


def promotion_columns(promotions: Promotions | None) -> list[str]:
    """The columns that show a row to be on promotion, where a list has them."""
    if promotions is None:
        return []
    regular = [] if promotions.regular == "auto" else [promotions.regular]
    return [promotions.price, *regular, *promotions.flags]


def find_today(
    listed: PriceList,
    columns: PriceColumns,
    run: RunUnits | None,
    results: Results,
    elasticity: Floats,
    is_split: bool,
) -> Today:
    """A price or units that `columns` does not name come from the run.

    With the split, a given row on promotion gets its regular price and its usual sales. Without it, the run
    has no elasticity for a regular price, so such a row is only marked.
    """
    nothing = np.full(listed.rows.height, np.nan)
    wanted = [kept.REGULAR, kept.USUAL_UNITS, kept.USUAL_PRICE]
    regular, usual, usual_price = run.of_units(listed, wanted) if run else (nothing,) * 3
    if not (columns.price and columns.units):
        listed.refuse(
            np.isnan(regular),
            "the unit is not one of the run's",
            f"Give the columns of data.unit ({', '.join(results.config['data']['unit'])}), leave such rows "
            "out with --where, or give every row's --price and --units.",
        )
    price = listed.amounts(columns.price, "--price", may_be_zero=False) if columns.price else regular
    units = listed.amounts(columns.units, "--units", may_be_zero=True) if columns.units else nothing
    promotions = run.data.promotions if run and is_split else None
    is_promoted, paid, notes = np.zeros(len(price), dtype=bool), price, []
    if promotions and columns.price:
        paid, regular, is_promoted = _find_promotions(listed, promotions, price, regular)
        price = np.where(is_promoted, np.fmax(price, regular), price)
    # The usual sales were at another price if the regular price has just changed.
    usual = usual * (price / usual_price) ** np.nan_to_num(elasticity)
    if promotions and is_promoted.any():
        undiscounted = units * (price / paid) ** _discount_elasticity(results)
        units = np.where(is_promoted, np.where(np.isnan(usual), undiscounted, usual), units)
        notes.append(_promotion_note(is_promoted, np.isnan(usual)))
    elif run and not is_split and run.history.counts.show_promotions:
        is_promoted = price < (1 - 2 * LEAST_DISCOUNT) * regular
    is_made = bool(promotions) or not (columns.price and columns.units)
    return Today(price, units if columns.units else usual, is_promoted, is_made, notes, usual)


def _find_promotions(
    listed: PriceList, promotions: Promotions, price: Floats, of_run: Floats
) -> tuple[Floats, Floats, Flags]:
    """The price that was paid, the regular price, and which rows are on promotion.

    The list's own regular price counts before the run's, which may be older.
    """

    def given(name: str, otherwise: Floats) -> Floats:
        if name not in listed.made:
            return otherwise
        values = as_numbers(listed.made.get_column(name), "data.promotions").to_numpy()
        return np.where(values > 0, values, otherwise)

    paid, regular = given(promotions.price, price), given(REGULAR_PRICE, given(promotions.regular, of_run))
    flagged = is_flagged(listed.made, [name for name in promotions.flags if name in listed.made])
    return paid, regular, flagged | (np.fmin(paid, price) < (1 - LEAST_DISCOUNT) * regular)


def _discount_elasticity(results: Results) -> float:
    """Overall. In a run with the regular price alone, its elasticity stands in."""
    overall = results.effects.filter(pl.col("by") == OVERALL).drop_nulls("estimate")
    return next(iter([*overall.filter(treatment=LOG_DISCOUNT)["estimate"], *overall["estimate"]]), 0.0)


def _promotion_note(is_promoted: Flags, is_new: Flags) -> Notice:
    message = (
        f"{is_promoted.sum():,} of {len(is_promoted):,} rows are on promotion. They are priced from their "
        f"regular price and their usual sales in the run: see {REGULAR_PRICE} and {USUAL_UNITS}. If a "
        f"regular price has changed since the run, give it in a column called {REGULAR_PRICE}."
    )
    if new := int((is_promoted & is_new).sum()):
        message += f" The run does not know {new:,} of them, whose units are less the discount's effect."
    return Notice("rows_on_promotion", message)
