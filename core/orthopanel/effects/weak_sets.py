"""Confidence sets for a ratio, which hold however weak the instrument in its denominator is."""

import numpy as np

from orthopanel._base.arrays import Floats


def anderson_rubin(ss: Floats, st: Floats, tt: Floats) -> Floats:
    """Solve (1 − tt) δ² + 2 st δ − ss ≤ 0 for each estimate.

    Returns 4 × estimates: the least and the greatest δ, and the ends of the gap where the set is two rays.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        roots = np.sort((-st + np.outer([-1, 1], np.sqrt(st**2 + (1 - tt) * ss))) / (1 - tt), axis=0)
    bounded = tt < 1
    return np.vstack([np.where(bounded, roots, [[-np.inf], [np.inf]]), np.where(bounded, np.nan, roots)])
