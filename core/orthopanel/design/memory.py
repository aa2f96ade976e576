"""The memory that an effect takes when its matrices are written out."""

from orthopanel.config import limits
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace, format_size

# The last three stages hold about this many d × d matrices at once.
_SQUARE_MATRICES = 8


def require_dense_memory(coefficients: int, remedy: str, workspace: Workspace) -> float:
    """Return the bytes that the second stage's dense matrices need for this many `coefficients`.

    Raises an error that suggests the `remedy` if they exceed the memory limit or the limit on coefficients.
    """
    size = 8.0 * _SQUARE_MATRICES * coefficients**2
    workspace.require_memory(size, f"An effect with {coefficients:,} coefficients", remedy)
    if coefficients > limits.COEFFICIENTS:
        raise DataError(
            f"The effect has {coefficients:,} coefficients, above the limit of {limits.COEFFICIENTS:,}, and "
            f"would need about {format_size(size)} of memory. {remedy}"
        )
    return size
