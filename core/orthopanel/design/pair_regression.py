"""One product's sales on the prices of all products in its market, with errors that allow for shared shocks.

Fifty prices and a hundred periods are too many for a plain sandwich. But the noise in a combination of prices
depends mostly on one thing: how far the combination is common to all markets, where it meets the shocks that
they share. So the clustered variances are smoothed along that.
"""

from collections.abc import Iterator

import numpy as np

from orthopanel._base.arrays import Floats, ratio

# Directions with less than this share of a price's variation are rounding.
ROUNDING = 1e-9
# Series of pure noise that are fitted beside the outcome, to see what the fit takes out of a cluster's score.
_PROBES = 8
# Errors may last, so the periods are also clustered in this many runs.
_RUNS = 10
_FEWEST_CLUSTERS = 5
# A clustering is no guide once the fit has taken most of its scores' variance.
_LEAST_RETAINED = 0.25
# A slope with this much more variance has next to no weight.
_MOST_EXCESS = 100.0
# The shares of the noise that may be due to shocks that all markets have in common.
_COMMON_SHARES = np.linspace(0, 0.95, 20)[:, None]


class PairRegression:
    """A weighted regression. A missing row has no weight, and a missing price is zero.

    `prices` is periods × markets × products, and `outcome` and `weight` are periods × markets.
    """

    def __init__(self, prices: Floats, outcome: Floats, weight: Floats) -> None:
        root, self._is_there = np.sqrt(weight), weight > 0
        self._prices = prices * root[..., None]
        flat = self._prices.reshape(weight.size, -1)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *weight.shape)) * self._is_there
        self._series = np.vstack([(outcome * root)[None], probes])
        self._products, self._scores = flat.T @ flat, self._series.reshape(_PROBES + 1, -1) @ flat
        # Uncorrelated combinations of the prices, each with a sum of squares of one, the most common last.
        whitening, self._unseen = inverse_root(self._products)
        common = (root[:, None, :] @ self._prices)[:, 0] @ whitening
        self._commonness, rotation = np.linalg.eigh(common.T @ common)
        self._directions = whitening @ rotation

    def evidence(self) -> tuple[Floats, Floats, float]:
        """The precision Λ of the slopes, their score Λ · slopes, and the degrees of freedom.

        Λ is zero if the rows are too few to judge the errors.
        """
        clusterings, loadings = self._clusterings(), self._products @ self._directions
        noise = np.full(len(self._commonness), 0.0 if clusterings else np.inf)
        shapes = (
            1 - _COMMON_SHARES + _COMMON_SHARES * ratio(self._commonness, self._commonness.sum()) * len(noise)
        )
        for sums, _ in clusterings:
            observed, *of_probes = (sums**2).sum(axis=0)
            expected = shapes * np.mean(of_probes, axis=0)
            scales = observed.sum() / expected.sum(axis=1, keepdims=True)
            # The likelihood of sums of squares with these means.
            means = np.maximum(scales * expected, 1e-300)
            best = np.argmin(np.sum(np.log(means) + observed / means, axis=1))
            noise = np.maximum(noise, scales[best] * shapes[best])
        weighted = ratio(loadings, noise)
        dof = clusterings[0][1] if clusterings else 1.0
        precision, score = weighted @ loadings.T, weighted @ (self._scores[0] @ self._directions)
        widening = np.eye(len(score)) + precision * ratio(self._excess_variance(), precision.diagonal())
        widened = np.linalg.solve(widening, np.column_stack([score, precision]))
        return widened[:, 1:], widened[:, 0], dof

    def _excess_variance(self) -> Floats:
        """For each price, the share by which its slope's variance grows because it moves in few periods.

        A launch or a clearance may hold nearly all of a price's variation, and no residual can then show that
        period's shock. Student's t with n effective periods has 2 / (n − 2) more variance than the normal.
        """
        by_period = np.einsum("tmj,tmj->tj", self._prices, self._prices)
        periods = ratio(by_period.sum(axis=0) ** 2, (by_period**2).sum(axis=0))
        return 2 / np.maximum(periods - 2, 2 / _MOST_EXCESS)

    def sum_of_slopes(self, amounts: Floats) -> tuple[float, float, float]:
        """Σ amount · slope, the largest of its clustered errors, and the degrees of freedom; or NaN."""
        along, found = amounts @ self._directions, []
        if along.any() and np.abs(amounts @ self._unseen).max(initial=0.0) < np.sqrt(ROUNDING):
            for sums, dof in self._clusterings():
                observed, *of_probes = ((sums @ along) ** 2).sum(axis=0)
                found.append((np.sqrt(observed / np.mean(of_probes) * (along @ along)), dof))
        if not found:
            return np.nan, np.nan, 1.0
        return along @ (self._scores[0] @ self._directions), *max(found)

    def _clusterings(self) -> list[tuple[Floats, float]]:
        """For each clustering that can be used: its scores (clusters × series × directions), and its dof."""
        fitted, shares = len(self._commonness), ratio(self._commonness, self._commonness.sum())
        while shares.any():
            found = [each @ self._directions for each in self._cluster_scores(self._directions[:, :fitted])]
            # The share of a score's variance that the fit leaves, with the common directions counting most.
            left = [
                (sums, np.sum(sums[:, 1:] ** 2 @ shares) / _PROBES)
                for sums in found
                if len(sums) >= _FEWEST_CLUSTERS
            ]
            if not left or left[0][1] >= _LEAST_RETAINED or not fitted:
                return [
                    (sums, len(sums) * min(share, 1.0)) for sums, share in left if share >= _LEAST_RETAINED
                ]
            # With nearly as many prices as periods, the most common directions are left to count as noise.
            fitted //= 2
        return []

    def _cluster_scores(self, fitted: Floats) -> Iterator[Floats]:
        """By period, by market and by run of periods: the residuals' scores, clusters × series × products."""
        prices, series = self._prices, self._series
        fit = (self._scores @ fitted @ fitted.T) @ prices.reshape(-1, prices.shape[2]).T
        left = series - fit.reshape(series.shape)
        by_period = (left.transpose(1, 0, 2) @ prices)[self._is_there.any(axis=1)]
        yield by_period
        yield (left.transpose(2, 0, 1) @ prices.transpose(1, 0, 2))[self._is_there.any(axis=0)]
        if len(by_period) > _RUNS:
            yield np.add.reduceat(by_period, np.arange(_RUNS) * len(by_period) // _RUNS)


def inverse_root(products: Floats) -> tuple[Floats, Floats]:
    """R with R R′ the inverse of `products`; and the directions that have no variation."""
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
    is_seen, vectors = values > ROUNDING, vectors / scale[:, None]
    unseen = vectors[:, ~is_seen]
    return vectors[:, is_seen] / np.sqrt(values[is_seen]), unseen / np.abs(unseen).max(axis=0)
