"""Two-way clustering."""

import numpy as np

from orthopanel._base.arrays import Floats

_ROUNDING = 1e-10
# A two-way variance under this share of the one-way one is the noise of a difference, not a finding.
_COLLAPSED = 0.25


def two_way(coarse: Floats, fine: Floats, both: Floats, cautious: bool) -> tuple[Floats, bool]:
    """Σ_coarse + Σ_fine − Σ_both (Cameron, Gelbach and Miller), and whether it had to be repaired.

    The sum need not be positive semidefinite. The repair drops the negative part of Σ_fine − Σ_both, so
    the result is never below the one-way Σ_coarse. Dropping the negative part of the whole sum would give
    an error of zero at d = 1. `cautious` also repairs a sum that is positive only by luck.
    """
    scale = np.sqrt(np.maximum((coarse + fine).diagonal(), 1e-300))
    scaling = np.outer(scale, scale)
    plain = coarse + fine - both
    collapsed = cautious and bool((plain.diagonal() < _COLLAPSED * coarse.diagonal()).any())
    if not collapsed and np.linalg.eigvalsh(plain / scaling)[0] > -_ROUNDING:
        return plain, False
    values, vectors = np.linalg.eigh((fine - both) / scaling)
    return coarse + (vectors * np.maximum(values, 0.0)) @ vectors.T * scaling, True
