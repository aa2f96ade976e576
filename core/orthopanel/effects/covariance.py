"""The covariance of β̂ as a matrix, and what any form of it must answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from orthopanel._base.arrays import Floats, Ints

# A family's weights, and its observed |Z|, strongest first.
Ranked: TypeAlias = tuple[sparse.csr_array, Floats]
_CELLS_AT_ONCE = 2_000_000


class Covariance(Protocol):
    """Each row of `weights` is the a of one a′β̂."""

    def variances(self, weights: sparse.csr_array) -> Floats:
        """a′Σ̂a."""

    def largest_errors(self, weights: sparse.csr_array) -> Floats:
        """Σ_j |a_j| √Σ̂_jj: the error if nothing cancelled, which sets the size of rounding."""

    def with_anchors(self, weights: sparse.csr_array, anchors: sparse.csr_array, anchor_of: Ints) -> Floats:
        """Each row's covariance with its own row of `anchors`."""

    def simulate(self, families: Sequence[Ranked], draws: int, seed: int) -> list[tuple[Floats, Floats]]:
        """Draws Z with the correlations of each family's rows.

        Gives each draw's max_j |Z_j|, and for each row i how often max_{j ≥ i} |Z_j| reaches `observed[i]`.
        """


@dataclass(frozen=True)
class DenseCovariance:
    matrix: Floats

    def variances(self, weights: sparse.csr_array) -> Floats:
        return quadratic_forms(weights, self.matrix)

    def largest_errors(self, weights: sparse.csr_array) -> Floats:
        return abs(weights) @ np.sqrt(np.abs(self.matrix.diagonal()))

    def with_anchors(self, weights: sparse.csr_array, anchors: sparse.csr_array, anchor_of: Ints) -> Floats:
        return (weights @ (anchors @ self.matrix).T)[np.arange(len(anchor_of)), anchor_of]

    def simulate(self, families: Sequence[Ranked], draws: int, seed: int) -> list[tuple[Floats, Floats]]:
        return [self._simulate(*family, draws, seed) for family in families]

    def _simulate(
        self, weights: sparse.csr_array, observed: Floats, draws: int, seed: int
    ) -> tuple[Floats, Floats]:
        """Σ̂ is factored to its rank, so each draw takes min(clusters, rows) multipliers."""
        root, count = _correlation_root(weights @ (weights @ self.matrix).T), len(observed)
        maxima, exceeded = np.empty(draws), np.zeros(count)
        step = max(1, _CELLS_AT_ONCE // count)
        for start in range(0, draws, step):
            size = min(step, draws - start)
            multipliers = np.random.default_rng([seed, start]).standard_normal((root.shape[1], size))
            remaining = np.abs(root @ multipliers)
            for row in range(count - 2, -1, -1):
                np.maximum(remaining[row], remaining[row + 1], out=remaining[row])
            maxima[start : start + size] = remaining[0]
            exceeded += np.count_nonzero(remaining >= observed[:, None], axis=1)
        return maxima, exceeded


def quadratic_forms(weights: sparse.csr_array, matrix: Floats) -> Floats:
    """a′ · matrix · a for each row a."""
    step = max(1, _CELLS_AT_ONCE // len(matrix))
    chunks = (weights[start : start + step] for start in range(0, weights.shape[0], step))
    return np.concatenate([np.zeros(0), *((chunk * (chunk @ matrix)).sum(axis=1) for chunk in chunks)])


def _correlation_root(covariance: Floats) -> Floats:
    """R with RR′ the correlation matrix, by pivoted Cholesky. A slight tilt decides ties between pivots."""
    count = len(covariance)
    tilt = 1 + 0.01 * np.arange(count, 0, -1) / count
    scale = tilt / np.sqrt(covariance.diagonal())
    factor, pivots, rank, _ = lapack.dpstrf(covariance * np.outer(scale, scale), tol=1e-9, lower=True)
    root = np.empty((count, rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root / tilt[:, None]
