"""CLIME in closed form, for a penalty too small to bring any entry of the inverse to zero.

Then every constraint is tight: w = G⁻¹(e − λ sign(y)), with the dual solution y = G⁻¹ sign(w). This is
the usual case for flat groups and many rows, and it needs no compiled code.
"""

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.solvers.ridge import plain_inverse

# Signs must be this clear, so that the solution is unique and rounding cannot have decided it.
_MARGIN = 1e-6


def dense_clime(gram: Floats, penalty: float) -> Floats | None:
    """Row j solves column j. None unless the optimality conditions hold for every column."""
    inverse = plain_inverse(gram)
    if inverse is None or not _clear_of_zero(inverse):
        return None
    signs = np.sign(inverse)
    duals = signs @ inverse
    weights = inverse - penalty * np.sign(duals) @ inverse
    optimal = _clear_of_zero(duals) and _clear_of_zero(weights) and np.array_equal(np.sign(weights), signs)
    return weights if optimal else None


def _clear_of_zero(matrix: Floats) -> bool:
    size = np.abs(matrix)
    return bool((size.min(axis=1) > _MARGIN * size.max(axis=1)).all())
