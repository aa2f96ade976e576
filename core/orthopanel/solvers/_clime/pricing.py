"""Chooses the leaving variable by steepest edge.

A basic variable's EDGE is the squared length of its row of the basis inverse, on the correlation scale.
Keeping it costs one more solve for each pivot, and saves most of the pivots of a nearly singular problem.
Where it is not kept it stays at 1, and the largest violation leaves.
"""

from orthopanel._base.arrays import Floats
from orthopanel._base.compiled import kernel
from orthopanel.solvers._clime.basis import (
    DIRECTION,
    EDGE,
    HIGH,
    LOW,
    OVERLAP,
    PER_UNIT,
    PRIMAL,
    RESIDUAL,
    RESPONSE,
    SCORE,
    UNIT,
)


@kernel
def score_violations(state: Floats, tolerance: float) -> None:
    """SCORE each variable by how far it is outside its bounds, for the length of its edge."""
    for v in range(state.shape[1]):
        below, above = state[LOW, v] - state[PRIMAL, v], state[PRIMAL, v] - state[HIGH, v]
        outside = (below if below > above else above) * state[UNIT, v]
        state[SCORE, v] = outside * outside / state[EDGE, v] if outside > tolerance else 0.0


@kernel
def load_leaving_edge(state: Floats, leaving: int) -> float:
    """Put the leaving row in RESIDUAL, ready to be solved into OVERLAP. Returns its exact EDGE."""
    d = state.shape[1] // 2
    direction, per_unit = state[DIRECTION, d:], state[PER_UNIT, d:]
    unit, edge = state[UNIT, leaving], 0.0
    for i in range(d):
        entry = direction[i] * per_unit[i] * unit
        state[RESIDUAL, i] = entry * per_unit[i]
        edge += entry * entry
    return edge


@kernel
def follow_pivot(state: Floats, leaving: int, entering: int, edge: float, move: float) -> None:
    """Update the edges and primal values from RESPONSE, the effect of moving `leaving` by `move`."""
    per_move = state[PER_UNIT, leaving] / move
    state[EDGE, entering] = 0.0
    for v in range(state.shape[1]):
        state[PRIMAL, v] += state[RESPONSE, v]
        share = state[RESPONSE, v] * state[UNIT, v] * per_move
        grown = state[EDGE, v] + share * share * edge
        updated = grown - 2.0 * share * state[OVERLAP, v] * state[UNIT, v]
        # The difference can cancel to nothing but rounding.
        state[EDGE, v] = updated if updated > 1e-10 * grown else 1e-10 * grown
        state[OVERLAP, v] = state[RESPONSE, v] = 0.0
