"""The ridge inverse and the plain inverse of a Gram matrix, by Cholesky."""

import numpy as np
from scipy.linalg import lapack

from orthopanel._base.arrays import Floats
from orthopanel.errors import ConfigError, DataError

# Past this condition number, rounding in the sums that made the matrix decides its inverse.
_LARGEST_CONDITION = 1e12


def ridge_inverse(gram: Floats, penalty: float) -> Floats:
    """(gram + penalty·I)⁻¹."""
    if not 0 <= penalty < np.inf:
        raise ConfigError(f"The ridge penalty must be a finite number, zero or more; got {penalty}.")
    shifted = np.array(gram, dtype=np.float64)
    shifted[np.diag_indices_from(shifted)] += penalty
    inverse = plain_inverse(shifted)
    if inverse is None:
        raise DataError(f"The Gram matrix is singular with a ridge penalty of {penalty:g}. Use a larger one.")
    return inverse


def plain_inverse(gram: Floats) -> Floats | None:
    """gram⁻¹, or None if it is numerically singular. The columns' units play no part in that verdict."""
    diagonal = np.diag(gram)
    if diagonal.size == 0:
        return np.empty((0, 0))
    if not np.all(diagonal > 0):
        return None
    scale = np.sqrt(diagonal)
    correlation = np.divide(gram, scale, order="C")
    correlation /= scale[:, None]
    # The transpose is the same matrix in LAPACK's layout, so it is factored in place.
    norm = lapack.dlange("1", correlation.T)
    factor, failed = lapack.dpotrf(correlation.T, overwrite_a=True)
    if failed or not lapack.dpocon(factor, norm)[0] * _LARGEST_CONDITION > 1:
        return None
    lower = lapack.dpotri(factor, overwrite_c=True)[0].T
    lower /= scale
    lower /= scale[:, None]
    lower += np.tril(lower, -1).T
    return lower
