"""Solves the moment with instruments: β̂ = (Σ w · ZV′)⁻¹ Σ w · ZỸ, where Z = Z̃ · K."""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.blocks import Matrix
from orthopanel.design.leaves import Leaves
from orthopanel.design.moment import Moment
from orthopanel.errors import DataError
from orthopanel.solvers.gram import as_dense
from orthopanel.solvers.least_squares import NormalEquations


@dataclass(frozen=True)
class Instrumented:
    # Least squares of Ỹ on V, in the same rows.
    uninstrumented: Floats
    # Q̂⁻¹ over the active columns; None for many leaves.
    inverse: Floats | None
    # β̂'s covariance up to a factor, if all errors were independent and alike: a matrix, or each leaf's own.
    noise: Floats
    # For all rows, then each level: Σ w · Z̃², Σ w · Z̃V̂ and Σ w · V̂².
    level_products: Floats


def solve_instrumented(
    moment: Moment,
    products: Matrix,
    across: Matrix,
    ordinary: Matrix,
    weight: float,
    active: Ints,
    leaf_inverses: Floats | None,
) -> tuple[Floats, Floats | None, Instrumented]:
    """β̂, and for many leaves each one's 1 / Σ w · Z̃V̂.

    `products` are those of (Z, Ỹ), and `ordinary` those of (V, Ỹ). `across` is Σ w · ZV′, and `weight` Σ w.
    """
    levels = np.array(
        [each.diagonal()[: moment.modifiers.first_continuous] for each in (products, across, ordinary)]
    )
    reduced, direct = (as_dense(each[[moment.outcome_column]])[0] for each in (products, ordinary))
    if leaf_inverses is not None:
        leaves, alive = Leaves(moment.modifiers), leaf_inverses[:, 0, 0] > 0
        squares, jacobian, treatment_squares = levels[:, leaves.nodes]
        inverse, plain = (
            np.divide(1.0, each, out=np.zeros(len(each)), where=alive)
            for each in (jacobian, treatment_squares)
        )
        found = Instrumented(
            leaves.coding @ (plain * direct[leaves.nodes]),
            None,
            (squares * inverse**2)[:, None, None],
            levels,
        )
        return leaves.coding @ (inverse * reduced[leaves.nodes]), inverse[:, None, None], found
    squares, jacobian, gram = (each[np.ix_(active, active)] for each in (products, across, ordinary))
    scale = np.sqrt(squares.diagonal())
    try:
        inverse = np.linalg.inv(jacobian / np.outer(scale, scale)) / np.outer(scale, scale)
    except np.linalg.LinAlgError:
        raise DataError(
            "The instruments do not move the treatment at all in some group. Use coarser groups, or other "
            "model.instruments."
        ) from None
    beta, uninstrumented = np.zeros((2, moment.size))
    beta[active] = inverse @ reduced[active]
    uninstrumented[active] = NormalEquations(gram, gram.diagonal()).solve(direct[active])
    return beta, None, Instrumented(uninstrumented, weight * inverse, inverse @ squares @ inverse, levels)
