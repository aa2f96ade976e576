"""The dual simplex for one CLIME column, started from w = 0 or from the column of the inverse.

Every basis it visits stays dual feasible whatever the penalty. So it goes straight to the penalty asked
for, and when that proves infeasible it carries on from the same basis at a larger one.
"""

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers._clime.basis import (
    COST,
    DIRECTION,
    DUAL,
    DUAL_HIGH,
    DUAL_LOW,
    EDGE,
    FLIPS,
    HIGH,
    LOW,
    OUTPUTS,
    OVERLAP,
    PER_UNIT,
    PRIMAL,
    RESIDUAL,
    RESPONSE,
    UNIT,
    absorb_residual,
    add_rows,
    exchange,
    find_direction,
    is_rounding,
    settle_duals,
)
from orthopanel.solvers._clime.pivots import (
    best_score,
    choose_entering,
    make_basic,
    pin,
    record_move,
    take_step,
)
from orthopanel.solvers._clime.pricing import follow_pivot, load_leaving_edge, score_violations

OPTIMAL, INFEASIBLE, UNFINISHED, STALE = range(4)

_ROUNDING = 1e-15


@kernel
def multiply(matrix: Floats, members: Ints, vector: Floats, product: Floats) -> None:
    """product[:d] = matrix·vector[:d]."""
    for i in range(len(matrix)):
        members[FLIPS, i] = i
        product[i] = 0.0
    add_rows(matrix, members[FLIPS], vector, len(matrix), product)


@kernel
def start(matrix: Floats, members: Ints, state: Floats, column: int, penalty: float) -> None:
    """The dual feasible basis with an empty core: every output basic, every input pinned."""
    d = len(matrix)
    for i in range(d):
        make_basic(state, d + i, 1.0 if matrix[column, i] >= 0.0 else -1.0, penalty)
    multiply(matrix, members, state[DUAL, d:], state[DUAL])
    for i in range(d):
        pin(state, i, 1.0 if state[DUAL, i] >= 0.0 else -1.0, penalty)
        state[PRIMAL, d + i] = 0.0
        state[EDGE, i] = state[EDGE, d + i] = 1.0


@kernel
def move_penalty(state: Floats, penalty: float) -> None:
    """Moves the slacks' bounds to ± penalty."""
    for v in range(state.shape[1]):
        if state[COST, v] > 0.0:
            continue
        if state[DUAL_LOW, v] == state[DUAL_HIGH, v]:
            make_basic(state, v, 1.0, penalty)
        else:
            pin(state, v, 1.0 if state[DUAL_HIGH, v] > 0.0 else -1.0, penalty)


@kernel
def refresh(
    matrix: Floats, core: Floats, members: Ints, size: int, state: Floats, column: int
) -> tuple[float, bool]:
    """Refine the primal and dual values against the matrix itself.

    Returns the rounding noise in the primal values, and whether the core was good enough to reach it.
    """
    d = len(matrix)
    from_inverse = state[COST, 0] == 0.0
    noise = error = 0.0
    for _ in range(3):
        multiply(matrix, members, state[PRIMAL], state[RESIDUAL])
        for i in range(d):
            target = matrix[column, i] if from_inverse else 1.0 if i == column else 0.0
            state[RESIDUAL, i] = target - state[PRIMAL, d + i] - state[RESIDUAL, i]
        error = 0.0
        for p in range(size):
            i = members[OUTPUTS, p]
            error = max(error, abs(state[RESIDUAL, i]) * state[UNIT, d + i])
        absorb_residual(matrix, core, members, size, state, state[PRIMAL])
        if size > 0:
            multiply(matrix, members, state[DUAL, d:], state[DUAL])
            settle_duals(matrix, core, members, size, state, state[DUAL], state[DUAL_LOW])
        magnitude = state[UNIT, column if from_inverse else d + column]
        for v in range(2 * d):
            magnitude += abs(state[PRIMAL, v]) * state[UNIT, v] if state[COST, v] > 0.0 else 0.0
        noise = _ROUNDING * magnitude
        if error <= noise:
            break
    return noise, error <= 10.0 * noise


@kernel
def run_pivots(
    matrix: Floats,
    core: Floats,
    members: Ints,
    size: int,
    state: Floats,
    penalty: float,
    tolerance: float,
    limit: int,
    fresh: bool,
    steepest: bool,
) -> tuple[int, int, int]:
    """Take up to `limit` pivots. Returns the status, the core's size and the pivots taken.

    `fresh` says that the core has just been rebuilt, and `steepest` that the edges are kept up to date.
    """
    for pivots in range(limit):
        score_violations(state, tolerance)
        leaving = best_score(state)
        if leaving < 0:
            return OPTIMAL, size, pivots
        value = state[PRIMAL, leaving]
        sign = 1.0 if value > state[HIGH, leaving] else -1.0
        length, error = find_direction(matrix, core, members, size, state, leaving)
        if error > 1e-12 * length and (pivots > 0 or not fresh):
            return STALE, size, pivots

        low, high = state[LOW, leaving], state[HIGH, leaving]
        dual = state[DUAL, leaving]
        move = pin(state, leaving, sign, penalty)
        negligible = 1e-12 * length + 100.0 * error
        # Understated, so that flips which use up the whole violation are not taken for infeasibility.
        violation = 0.999999 * abs(move) - tolerance * state[PER_UNIT, leaving]
        while True:
            entering, flips = choose_entering(state, members, sign, violation, penalty, negligible)
            if entering in (-1, leaving) or not is_rounding(
                matrix, core, members, size, state, entering, length, error
            ):
                break
            state[DIRECTION, entering] = 0.0
        if entering < 0:
            state[PRIMAL, leaving], state[LOW, leaving], state[HIGH, leaving] = value, low, high
            state[DUAL_LOW, leaving] = state[DUAL_HIGH, leaving] = dual
            return INFEASIBLE, size, pivots
        if entering == leaving:
            # A weight changes sign: its value and the basis stay as they are.
            state[PRIMAL, leaving] = value
        else:
            edge = 0.0
            if steepest:
                edge = load_leaving_edge(state, leaving)
                absorb_residual(matrix, core, members, size, state, state[OVERLAP])
            size = exchange(matrix, core, members, size, state, leaving, entering)
            record_move(matrix, state, leaving, move)
            if steepest:
                absorb_residual(matrix, core, members, size, state, state[RESPONSE])
                follow_pivot(state, leaving, entering, edge, move)
        take_step(matrix, state, members, flips, entering, sign, penalty)
        if flips > 0 or not steepest:
            absorb_residual(matrix, core, members, size, state, state[PRIMAL])
    return UNFINISHED, size, limit
