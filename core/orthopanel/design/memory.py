"""The memory that an effect's matrices take in the last three stages."""

from orthopanel.config import limits
from orthopanel.errors import DataError
from orthopanel.runtime.machine import BASE_BYTES
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace, format_size

# The last three stages hold about this many d × d matrices at once.
_SQUARE_MATRICES = 8
# An entry of a sparse matrix takes 12 bytes. It is held twice while sums are added up, and partitions' own
# sums wait beside it. Runs with horizons took 28 bytes for each.
BYTES_FOR_A_SUM = 32.0


def time_sums_bytes(pairs: int, has_instruments: bool, horizons: int) -> float:
    """Return the bytes of the H in `design.influence`, which time effects need where they span groups.

    `pairs` counts the pairs of a coefficient and a time cell that occur. The treatments have a sum for each
    pair, and so do any instruments. With horizons, horizon h adds h + 4 more: of two outcomes, the
    instrument, and the treatment now and in each of h later periods.
    """
    of_horizons = sum(horizon + 4 for horizon in range(horizons + 1)) if horizons else 0
    return BYTES_FOR_A_SUM * pairs * (1 + has_instruments + of_horizons)


def with_libraries(size: float) -> float:
    """Add what Python and its libraries take to `size`, unless that is so small as to be always allowed."""
    return size + BASE_BYTES if size > ALWAYS_ALLOWED else size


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
