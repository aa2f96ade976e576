"""The pairs of `model.cross_prices`, laid over the rows of a price list.

A pair's error has three independent parts, as `CrossModel` says. Each is shared by all markets that hold the
pair. A rival that is not on the list keeps its price.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orthopanel._base.arrays import Floats, Ints
from orthopanel.data.columns.groupings import number_rows
from orthopanel.effects.pairs import CrossModel


@dataclass(frozen=True)
class CrossMatrix:
    """One kind of `Rivals`. Entry k is the effect of row `rival[k]`'s price on the units of row `row[k]`."""

    model: CrossModel
    # For each row: its place among the model's products, or −1.
    product: Ints
    row: Ints
    rival: Ints
    pair: Ints
    # An interval's half-width, in standard errors.
    critical: float

    @classmethod
    def of(cls, model: CrossModel, product: Ints, markets: pl.DataFrame, critical: float) -> "CrossMatrix":
        """`markets` has the columns that define a market, if there are any."""
        market = number_rows(markets, markets.columns, np.zeros(len(product), dtype=np.int64))
        rows = pl.DataFrame({"market": market, "product": product}).with_row_index("row")
        pairs = pl.DataFrame({"product": model.product, "rival": model.rival}).with_row_index("pair")
        # A product that is listed twice in a market is one rival.
        rivals = rows.unique(["market", "product"], keep="first").select("market", rival="product", at="row")
        entries = rows.join(pairs, on="product", maintain_order="left_right").join(
            rivals, on=["market", "rival"], maintain_order="left"
        )
        row, rival, pair = (entries[name].to_numpy() for name in ("row", "at", "pair"))
        return cls(model, product, row, rival, pair, critical)

    def _matrix(self, of_pairs: Floats) -> sparse.csr_array:
        matrix = sparse.csr_array((of_pairs[self.pair], (self.row, self.rival)), (len(self.product),) * 2)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _effects(self) -> sparse.csr_array:
        return self._matrix(self.model.effect)

    @cached_property
    def _variances(self) -> sparse.csr_array:
        return self._matrix(self.model.variance)

    @cached_property
    def _indexes(self) -> list[tuple[sparse.csr_array, Floats, float]]:
        """For each ring: its shares, the variance of each row's slope on its index, and its centre's."""
        model, found = self.model, []
        for ring, of_centre in enumerate(model.centre_variance):
            of_slopes, is_in = np.zeros(len(model.products) + 1), model.ring == ring
            of_slopes[model.product[is_in]] = model.slope_variance[is_in]
            found.append((self._matrix(model.share * is_in), of_slopes[self.product], float(of_centre)))
        return found

    @cached_property
    def market(self) -> Ints:
        return connected_components(self._effects, directed=False)[1]

    def on_units(self, steps: Floats) -> Floats:
        return self._effects @ steps

    def on_sum(self, weights: Floats) -> Floats:
        return weights @ self._effects

    def margin_on_units(self, steps: Floats) -> Floats:
        variance = self._variances @ steps**2
        for shares, of_slopes, of_centre in self._indexes:
            variance += (shares @ steps) ** 2 * (of_slopes + of_centre)
        return self.critical * np.sqrt(variance)

    def margin_on_sum(self, weights: Floats) -> Floats:
        variance = weights**2 @ self._variances
        for shares, of_slopes, of_centre in self._indexes:
            variance += (weights**2 * of_slopes) @ shares**2 + (weights @ shares) ** 2 * of_centre
        return self.critical * np.sqrt(variance)

    def margin_of_total(self, weights: Floats, steps: Floats) -> float:
        """The half-width of the interval of weights′ χ steps."""
        model = self.model
        amounts = np.bincount(self.pair, weights[self.row] * steps[self.rival], len(model.effect))
        variance = amounts**2 @ model.variance
        for shares, of_slopes, of_centre in self._indexes:
            of_rows = weights * (shares @ steps)
            variance += np.sum(np.bincount(self.product + 1, of_rows * np.sqrt(of_slopes)) ** 2)
            variance += of_rows.sum() ** 2 * of_centre
        return self.critical * float(np.sqrt(variance))
