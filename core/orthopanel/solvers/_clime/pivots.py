"""The steps of the dual simplex for one CLIME column.

The variables are the weights w and the slacks r = e_j − gram·w. Each is basic or pinned:

    weight   basic: keeps its sign, dual = ±cost      pinned: 0, dual within ±cost
    slack    basic: within ±penalty, dual = 0         pinned: ±penalty, dual of the same sign

From the sparse end the matrix is the Gram matrix and the weights are its inputs. From the dense end it
is the inverse and the slacks are. The same steps serve both; only slacks have a COST of zero.
"""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.solvers._clime.basis import (
    COST,
    DIRECTION,
    DUAL,
    DUAL_HIGH,
    DUAL_LOW,
    FLIPS,
    HIGH,
    LOW,
    PER_UNIT,
    PRIMAL,
    RESIDUAL,
    SCORE,
)


@kernel
def make_basic(state: Floats, v: int, sign: float, penalty: float) -> None:
    """Sets the bounds of a variable that enters the basis."""
    cost = state[COST, v]
    state[DUAL, v] = state[DUAL_LOW, v] = state[DUAL_HIGH, v] = sign * cost
    if cost == 0.0:
        state[LOW, v], state[HIGH, v] = -penalty, penalty
    elif sign > 0.0:
        state[LOW, v], state[HIGH, v] = 0.0, np.inf
    else:
        state[LOW, v], state[HIGH, v] = -np.inf, 0.0


@kernel
def pin(state: Floats, v: int, sign: float, penalty: float) -> float:
    """Pin a variable, and return how far that moved it."""
    cost = state[COST, v]
    value = 0.0 if cost > 0.0 else sign * penalty
    if cost > 0.0:
        state[DUAL_LOW, v], state[DUAL_HIGH, v] = -cost, cost
    elif sign > 0.0:
        state[DUAL_LOW, v], state[DUAL_HIGH, v] = 0.0, np.inf
    else:
        state[DUAL_LOW, v], state[DUAL_HIGH, v] = -np.inf, 0.0
    move = value - state[PRIMAL, v]
    state[PRIMAL, v] = state[LOW, v] = state[HIGH, v] = value
    return move


@kernel
def record_move(matrix: Floats, state: Floats, v: int, move: float) -> None:
    """Takes the move of variable `v` out of the residual."""
    d = len(matrix)
    if v >= d:
        state[RESIDUAL, v - d] -= move
    else:
        for i in range(d):
            state[RESIDUAL, i] -= move * matrix[v, i]


@kernel
def best_score(state: Floats) -> int:
    """The variable with the largest SCORE, or −1 if none is positive."""
    # Positive floats sort as their bits do, and a maximum over integers vectorises.
    bits = state[SCORE].view(np.int64)
    largest = 0
    for v in range(len(bits)):
        largest = max(largest, bits[v])
    if largest > 0:
        for v in range(len(bits)):
            if bits[v] == largest:
                return v
    return -1


@kernel
def choose_entering(
    state: Floats, members: Ints, sign: float, violation: float, penalty: float, negligible: float
) -> tuple[int, int]:
    """The ratio test along sign·DIRECTION: the entering variable (−1 if none), and how many slacks flip.

    A pinned slack whose dual changes sign need not stop the step. It can jump to its other bound, so
    long as some of the leaving variable's `violation` is left. Those slacks are listed in FLIPS.
    """
    for v in range(state.shape[1]):
        rate, dual = sign * state[DIRECTION, v], state[DUAL, v]
        above, below = state[DUAL_HIGH, v] - dual, dual - state[DUAL_LOW, v]
        room = above if rate > 0.0 else below
        # The padding makes the largest pivot win among steps that differ only by rounding.
        score = abs(rate) / ((room if room > 0.0 else 0.0) + 1e-15 * abs(dual))
        state[SCORE, v] = score if abs(rate) * state[PER_UNIT, v] > negligible else 0.0
    flips = 0
    while True:
        v = best_score(state)
        if v < 0 or state[COST, v] > 0.0:
            return v, flips
        violation -= 2.0 * penalty * abs(state[DIRECTION, v])
        if violation <= 0.0:
            return v, flips
        members[FLIPS, flips] = v
        flips += 1
        state[SCORE, v] = 0.0


@kernel
def take_step(
    matrix: Floats, state: Floats, members: Ints, flips: int, entering: int, sign: float, penalty: float
) -> None:
    """Move the duals along sign·DIRECTION until `entering` becomes basic, flipping slacks on the way."""
    rate = sign * state[DIRECTION, entering]
    bound = state[DUAL_HIGH, entering] if rate > 0.0 else state[DUAL_LOW, entering]
    step = sign * max((bound - state[DUAL, entering]) / rate, 0.0)
    for v in range(state.shape[1]):
        state[DUAL, v] += step * state[DIRECTION, v]
    for n in range(flips):
        v = members[FLIPS, n]
        record_move(matrix, state, v, pin(state, v, sign * np.sign(state[DIRECTION, v]), penalty))
    make_basic(state, entering, np.sign(rate), penalty)
