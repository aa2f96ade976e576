"""Proposes `model.cross_prices`: who may compete with whom, and whether the sales show that they do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel.data import vocabulary as named
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.data.columns.rivals import MOST_RIVALS
from orthopanel.design.clusters import ENOUGH_CLUSTERS
from orthopanel.design.pilot import clustered_errors
from orthopanel.starter.columns import ColumnProfile, distinct_rows, key_of, names_of, values_for_each
from orthopanel.starter.covariates import find_item_tree

# In standard errors. Pairs cost time and add noise, so chance should switch them on once in a thousand.
_LEAST_EVIDENCE = 3.0
# Buyers do not switch between these, and pairs across them mostly pick up what a store's prices share.
_SEPARATE_SHELVES = {"department", "dept", "category", "cat"}


@dataclass(frozen=True)
class Rivalry:
    # `model.cross_prices`. Unless it is on, the config offers it in a comment.
    settings: dict[str, str | list[str]]
    is_on: bool
    reason: str


def find_rivalry(
    columns: Sequence[ColumnProfile],
    unit: list[ColumnProfile],
    product: ColumnProfile,
    labels: dict[str, str],
    rows: pl.DataFrame,
) -> Rivalry | None:
    """Returns the markets and nests to propose, and whether rivals' prices clearly move sales.

    It is None where the products have no rivals, or too many.

    `rows` has the sample's `row` and `period`, and the logarithms `sold`, `paid` and `regular`.
    """
    if product not in unit or not (len(unit) > 1 or product.is_called(named.PRODUCT)):
        return None
    market, nests = [key for key in unit if key is not product], _find_nests(columns, product, labels)
    count = len(product.values)
    keys = pl.DataFrame(
        {
            "unit": key_of(unit, count),
            "shelf": key_of([*market, *nests[:1]], count),
            "finest": key_of(nests, count),
            "product": product.hashes,
        }
    )
    if keys.select(pl.col("product").n_unique().over("finest").max()).item() > MOST_RIVALS:
        return None
    if (found := _response_to_rivals(rows.hstack(keys[rows["row"]]))) is None:
        return None
    slope, error = found
    if nests and nests[0].is_called(_SEPARATE_SHELVES):
        market, nests = [*market, nests[0]], nests[1:]
    settings: dict[str, str | list[str]] = {
        "market": names_of(market),
        "product": product.name,
        "nests": names_of(nests),
    }
    is_clear = slope > _LEAST_EVIDENCE * error
    reason = (
        f"sales {'follow' if is_clear else 'do not clearly follow'} the rivals' mean price, with an "
        f"elasticity of {slope:z.2f} and an error of {error:.2f}"
    )
    return Rivalry({key: value for key, value in settings.items() if value}, is_clear, reason)


def _find_nests(
    columns: Sequence[ColumnProfile], product: ColumnProfile, labels: dict[str, str]
) -> list[ColumnProfile]:
    """The products' categories, and then a brand or the like if that leaves most of them a close rival."""
    whole = [c for c in columns if not c.values.has_nulls() and values_for_each([product], c) == 1]
    nests = find_item_tree(whole, [product], labels).levels[:-1]
    widest = distinct_rows(nests) if nests else 1
    for column in whole:
        if (
            column.is_called(named.KIND)
            and widest < distinct_rows([*nests, column]) <= len(product.levels) / 2
        ):
            return [*nests, column]
    return nests


def _response_to_rivals(rows: pl.DataFrame) -> tuple[float, float] | None:
    """Returns χ and its standard error, clustered by period, in this regression on rows off promotion:

        Δ ln sold = ε · Δ ln regular price + χ · the rivals' mean Δ ln regular price

    It is None if the periods are few, or the two prices always move alike. A peak season in which all prices
    are cut lowers χ, so it cannot pass for rivalry.
    """
    follows = (pl.col("unit") == pl.col("unit").shift()) & (pl.col("period").diff() == 1)
    own, is_regular = pl.col("regular"), pl.col("paid") > pl.col("regular") - LEAST_DISCOUNT
    changes = (
        rows.sort("unit", "period")
        .with_columns(pl.col("sold", "regular").diff(), follows=follows, kept=is_regular & is_regular.shift())
        .filter("follows", own.is_finite())
        .with_columns(rivals=((own.sum() - own) / (pl.len() - 1)).over("shelf", "period"))
        .filter("kept", pl.col("sold").is_finite(), pl.col("rivals").is_finite())
    )
    if changes["period"].n_unique() < ENOUGH_CLUSTERS:
        return None
    values = changes.select("sold", "regular", "rivals").to_numpy()
    values = values - values.mean(axis=0)
    sold, design = values[:, 0], values[:, 1:]
    if np.linalg.matrix_rank(gram := design.T @ design, rtol=1e-8) < 2:
        return None
    influence = design @ np.linalg.inv(gram)
    slopes = sold @ influence
    scores = influence * (sold - design @ slopes)[:, None]
    period = changes["period"].rank("dense").to_numpy()
    return float(slopes[1]), float(clustered_errors(scores, period)[1])
