"""What CLIME needs around its simplex: costs that break ties, and a check of the answer."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers._clime.basis import add_rows

# The most by which the tie-breaking costs can raise the objective, relative to it.
TIE_BREAK = 1e-7


def column_scale(gram: Floats) -> Floats:
    """√|gram_jj|, or the largest of those for a column of zeros."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    return np.where(scale > 0, scale, scale.max(initial=0.0) or 1.0)


def tie_breaking_costs(gram: Floats, scale: Floats) -> Floats:
    """Costs just above 1 for the weights, which make the optimum unique and rule out cycling.

    A column's cost follows from its entries, not its position, so reordering the columns reorders the
    answer. Position decides only between columns that look alike to within rounding.
    """
    d = len(gram)
    signature = np.log(scale / scale.max())
    _add_correlation_sums(signature, gram, 1 / scale)
    order = np.argsort(signature)
    look = np.empty(d, dtype=np.int64)
    look[order] = np.cumsum(np.diff(signature[order], prepend=-np.inf) > 1e-10)
    # Well apart, but unevenly, so that sums of costs do not tie either.
    offsets = (np.arange(d) + 0.5 * np.random.default_rng(0).random(d)) / d
    costs = np.empty(d)
    costs[np.argsort(look, kind="stable")] = 1 + TIE_BREAK * offsets
    return costs


@kernel
def _add_correlation_sums(sums: Floats, gram: Floats, per_scale: Floats) -> None:
    for i in range(len(gram)):
        total = 0.0
        for k in range(len(gram)):
            correlation = gram[i, k] * per_scale[i] * per_scale[k]
            total += correlation * (correlation + 0.7)
        sums[i] += total


def certify(
    gram: Floats, scale: Floats, every_row: Ints, column: int, penalty: float, weights: Floats, duals: Floats
) -> tuple[float, float]:
    """How far `weights` exceed the constraint, and their relative duality gap, from the Gram matrix alone.

    Both leave out what rounding in a product with `gram` alone can explain, which matters only if
    the weights are huge or the columns' scales lie many orders apart.

    Any u bounds the objective from below by (u_j − penalty·‖u‖₁) / ‖gram·u‖∞.
    """
    return _certify(gram, scale, every_row, column, float(penalty), weights, duals, np.empty(len(gram)))


@kernel
def _certify(
    gram: Floats,
    scale: Floats,
    every_row: Ints,
    column: int,
    penalty: float,
    weights: Floats,
    duals: Floats,
    product: Floats,
) -> tuple[float, float]:
    d = len(gram)
    for i in range(d):
        product[i] = -1.0 if i == column else 0.0
    add_rows(gram, every_row, weights, d, product)
    worst = objective = dual_norm = steepest = rounding = dual_rounding = 0.0
    for i in range(d):
        objective += abs(weights[i])
        dual_norm += abs(duals[i])
        rounding += 4e-15 * abs(weights[i]) * scale[i]
        dual_rounding += 4e-15 * abs(duals[i]) * scale[i]
    for i in range(d):
        worst = max(worst, abs(product[i]) - rounding * scale[i])
        product[i] = 0.0
    if objective == 0.0:
        return worst - penalty, 0.0
    add_rows(gram, every_row, duals, d, product)
    for i in range(d):
        steepest = max(steepest, abs(product[i]) - dual_rounding * scale[i])
    gap = abs(objective * steepest - duals[column] + penalty * dual_norm) - 1e-15 * dual_norm
    return worst - penalty, max(gap, 0.0) / (objective * steepest)
