"""The bias that unit effects leave in an effect when a regressor answers earlier shocks, as Nickell found.

A spell's effect takes in its later rows, so a regressor z that is free of it is tied to the error U:

    E Σ z̃ Ũ = − Σ_k h_k · E[z_t U_{t−k}],     h_k = Σ of the effects' hat matrix over rows k periods apart

This is exact for any number of periods. The expectations come from a vector autoregression of the outcome,
the treatments and any instruments, whose coefficients are corrected by the same formula until they settle.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.windows import Spells

# In standard errors. At this bias, a 95% interval covers 92%.
TOLERATED_BIAS = 0.5
# Responses further on than this have died out, or meet an h_k that is too small to matter.
_FURTHEST = 64
# In spells of four periods each round takes about a third of what is left, so these leave nothing.
_MOST_ROUNDS = 40
# A round that moves no coefficient by this much, on the correlation scale, is the last.
_SETTLED = 1e-3


@dataclass(frozen=True)
class Overlap:
    """How removing unit effects mixes a unit's rows.

    `shares` holds h_k from k = 1. `free` is Σ w less what the effects use up: the residual degrees of
    freedom, when all weights are one.
    """

    shares: Floats
    free: float

    @classmethod
    def of(cls, spells: Spells) -> "Overlap":
        """Compute the overlap of these spells.

        In a spell of m rows h_k is (m − k) / m. A trend adds 1 − 2k(m + k) / (m² − 1) times that.
        """
        weight, parameters = spells.weights() / spells.lengths, spells.parameters()
        lengths, kind = np.unique(spells.lengths, return_inverse=True)
        m, k = lengths[:, None].astype(float), np.arange(1, min(lengths[-1], _FURTHEST) + 1)
        levels = np.maximum(m - k, 0) / m
        lines = levels * (1 - 2 * k * (m + k) / np.maximum(m**2 - 1, 1))
        shares = np.bincount(kind, weight) @ levels + np.bincount(kind, weight * (parameters - 1)) @ lines
        return cls(shares, float(weight @ (spells.lengths - parameters)))


@dataclass(frozen=True)
class Autoregression:
    """series_t = Σ_j coefficients_j · (series number sources_j, distances_j periods earlier) + shocks.

    `products` are Σ w · x x′ of the series and then their lags, free of unit effects and of other controls.
    The series are the outcome, the treatments, and any instruments.
    """

    products: Floats
    # Lags × lags: the part of each that controls took, as far as it was made of the lags.
    taken: Floats
    sources: Ints
    distances: Ints
    overlap: Overlap
    # Lags × series.
    coefficients: Floats
    # Whether they solve the correction's equation.
    is_settled: bool = False

    @classmethod
    def fit(
        cls, products: Floats, taken: Floats, sources: Ints, distances: Ints, overlap: Overlap
    ) -> "Autoregression":
        """Fit by least squares, and subtract Nickell's bias repeatedly until the coefficients settle.

        The arguments are the class's fields. Near a unit root there may be no solution. The coefficients are
        then scaled to a largest root of at most one, and `is_settled` is false.
        """
        count, spread = len(products) - len(sources), _spread(products)
        inverse = inverse_of(products[count:, count:])
        plain = inverse @ products[count:, :count]
        fitted = cls(products, taken, sources, distances, overlap, plain)
        for _ in range(_MOST_ROUNDS):
            if fitted.persistence >= 1:
                break
            corrected = plain - inverse @ fitted.ties(overlap)[count:]
            step = (corrected - fitted.coefficients) * spread[count:, None]
            fitted = replace(fitted, coefficients=corrected)
            if (np.abs(step) <= _SETTLED * spread[:count]).all():
                return replace(fitted, is_settled=True)
        return replace(fitted, coefficients=fitted.coefficients / max(fitted.persistence, 1))

    @property
    def persistence(self) -> float:
        """The largest eigenvalue, in modulus, of the coefficient matrices summed over lag distances."""
        count = self.coefficients.shape[1]
        return float(np.abs(np.linalg.eigvals(np.eye(count)[self.sources].T @ self.coefficients)).max())

    @property
    def residual_weights(self) -> Floats:
        """The matrix (columns × series) that turns the series and their lags into the shocks."""
        return np.vstack([np.eye(self.coefficients.shape[1]), -self.coefficients])

    @property
    def shocks(self) -> Floats:
        """The covariance of the shocks, as series × series."""
        return self.residual_weights.T @ self.products @ self.residual_weights / self.overlap.free

    def ties(self, overlap: Overlap) -> Floats:
        """Return the expected product of each column with each shock, once unit effects are removed.

        The result is columns × series, and holds − Σ_k h_k · E[x_t · shock_{t−k}] for each series or lag x.
        """
        count, reach = self.coefficients.shape[1], len(overlap.shares)
        # Of each series to each shock, from k = 0. The last stays zero, for times before the shock.
        responses = np.zeros((reach + 2, count, count))
        responses[0] = np.eye(count)
        earlier = np.maximum(np.arange(1, reach + 1)[:, None] - self.distances, -1)
        for k, places in enumerate(earlier, start=1):
            responses[k] = self.coefficients.T @ responses[places, self.sources]
        of_columns = np.concatenate([responses[1:-1], responses[earlier, self.sources]], axis=1)
        ties = -np.tensordot(overlap.shares, of_columns, axes=1) @ self.shocks
        ties[count:] -= self.taken @ ties[count:]
        return ties

    def regression(self, treatments: int, controlled: Ints) -> tuple[Floats, Floats]:
        """Regress the outcome on the treatments and the `controlled` lags, by two-stage least squares.

        `treatments` is their number. Returns a matrix (treatments × columns) that turns the columns' products
        with any target into its slopes, and the weights on the columns that give the outcome's residual.
        """
        count, products = self.coefficients.shape[1], self.products
        movers, treated = (np.append(each, count + controlled) for each in self._roles(treatments))
        solver, residual = _slopes(products, movers, treated, np.eye(len(products))), np.eye(len(products))[0]
        residual[treated] = -solver @ products[:, 0]
        return solver[:treatments], residual

    def error_ties(self, treatments: int, overlap: Overlap) -> Floats:
        """Return E Σ x̃ Ũ for each column x, as it would be if the unit effects had this `overlap`.

        U is the outcome's shock less the effect of the treatments' shocks.
        """
        (movers, treated), shocks = self._roles(treatments), self.shocks
        error = np.eye(len(shocks))[0]
        error[treated] = -_slopes(shocks, movers, treated, shocks[:, 0])
        return self.ties(overlap) @ error * self.overlap.free / overlap.free

    def _roles(self, treatments: int) -> tuple[Ints, Ints]:
        """The series that identify the effects, and the treatments."""
        treated, instruments = np.split(np.arange(1, self.coefficients.shape[1]), [treatments])
        return instruments if len(instruments) else treated, treated


def _slopes(products: Floats, instruments: Ints, regressors: Ints, moments: Floats) -> Floats:
    """Two-stage least squares, from each column's product with the target."""
    across = products[np.ix_(instruments, regressors)]
    first = inverse_of(products[np.ix_(instruments, instruments)]) @ across
    return inverse_of(first.T @ across) @ (first.T @ moments[instruments])


def _spread(products: Floats) -> Floats:
    return np.sqrt(np.maximum(products.diagonal(), 1e-150))


def inverse_of(products: Floats) -> Floats:
    """Return the pseudo-inverse of a Gram matrix, taken on the correlation scale to be free of units."""
    scale = np.outer(_spread(products), _spread(products))
    return np.linalg.pinv(products / scale, rtol=1e-10, hermitian=True) / scale
