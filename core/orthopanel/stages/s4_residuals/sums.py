"""The sums over held-out rows that the first stage is judged by."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel.design.dictionary import Equation
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.modifiers import Modifiers
from orthopanel.stages.s4_residuals.predicting import HeldOutRows

PROBABILITY_BINS = 1000
LEADING_UNITS = 3


@dataclass(frozen=True)
class LeadingUnits:
    """For each level, the units with the largest Σ w · V̂² there, largest first."""

    # Levels × LEADING_UNITS: that sum, and Σ w.
    square: Floats
    weight: Floats

    @classmethod
    def among(cls, level: Ints, square: Floats, weight: Floats, levels: int) -> "LeadingUnits":
        """From one entry for each unit in each of its levels."""
        order = np.lexsort((-square, level))
        rank = np.arange(len(order)) - np.searchsorted(level[order], level[order])
        chosen, out = order[rank < LEADING_UNITS], np.zeros((2, levels, LEADING_UNITS))
        out[:, level[chosen], rank[rank < LEADING_UNITS]] = square[chosen], weight[chosen]
        return cls(out[0], out[1])

    def __add__(self, other: "LeadingUnits") -> "LeadingUnits":
        levels, out = np.flatnonzero(other.weight[:, 0]), np.array([self.square, self.weight])
        both = np.dstack([out[:, levels], [other.square[levels], other.weight[levels]]])
        largest = np.argsort(-both[:1], axis=2, kind="stable")[:, :, :LEADING_UNITS]
        out[:, levels] = np.take_along_axis(both, largest, axis=2)
        return LeadingUnits(out[0], out[1])


@dataclass(frozen=True)
class ResidualSums(Additive):
    """One equation's weighted sums."""

    # By fold.
    weight: Floats
    target_sum: Floats
    target_square: Floats
    residual_square: Floats
    # (All rows, then for a treatment each level) × folds: Σ w, and Σ w · residual².
    level_weight: Floats
    level_square: Floats
    # Rows in each bin of the predicted probability.
    probability_counts: Ints
    leading: LeadingUnits

    def variation(self) -> float:
        """Σ w (target − its mean)²."""
        return float(self.target_square.sum() - self.target_sum.sum() ** 2 / self.weight.sum())

    def r_squared(self) -> float:
        """1 − Σ w · residual² / variation."""
        return float(1 - self.residual_square.sum() / max(self.variation(), 1e-300))


def sum_residuals(
    rows: HeldOutRows, equation: Equation, folds: int, modifiers: Modifiers | None
) -> ResidualSums:
    """The products of (1, residual, target) by fold, and of the first two by level and fold.

    Only a treatment, for which `modifiers` is given, is looked at by level.
    """
    groupings = modifiers.groupings if modifiers else []
    arrays, fold = rows.arrays, rows.fold.astype(np.int32)

    def products(values: Floats, group: Ints, groups: int) -> Floats:
        out, every = np.zeros((groups, len(values), len(values))), np.arange(len(values))
        add_grouped_products(out, group, arrays.weighted(values), every, values, every, True)
        return out

    target, residual = arrays.numbers[equation.name], rows.residuals[equation.name]
    series = np.empty((3, arrays.count))
    series[0], series[1] = 1.0, residual
    np.subtract(target, equation.centre, out=series[2])
    table = products(series, fold, folds)
    by_level = np.zeros((2, 1 + sum(each.size for each in groupings), folds))
    by_level[:, 0] = table[:, 0, 0], table[:, 1, 1]
    cuts = [(modifiers.starts[g.name], arrays.codes[g.name], g.size) for g in groupings if modifiers]
    for start, codes, size in cuts:
        cell, keys = cells_of(codes, size, fold, folds)
        own = products(series[:2], cell, len(keys))
        by_level[:, start + keys // folds, keys % folds] = np.einsum("cii->ic", own)
    probabilities = np.clip(rows.probabilities.get(equation.name, np.zeros(0)), 0, 1)
    counts = np.histogram(probabilities, PROBABILITY_BINS, (0, 1))[0]
    by_fold = table[:, 0, 0], table[:, 0, 2], table[:, 2, 2], table[:, 1, 1]
    entries = [np.zeros((3, 0))]
    # Without groups, the overall effect is the one in which units count by their variation.
    for start, codes, size in (cuts or [(0, 0 * fold, 1)]) if modifiers and arrays.count else ():
        cell, keys = cells_of(arrays.unit, int(arrays.unit[-1]) + 1, codes, size)
        own = products(series[:2], cell, len(keys))
        entries.append(np.array([start + keys % size, own[:, 1, 1], own[:, 0, 0]]))
    level, square, weight = np.hstack(entries)
    leading = LeadingUnits.among(level.astype(np.int64), square, weight, by_level.shape[1])
    return ResidualSums(*by_fold, by_level[0], by_level[1], counts, leading)
