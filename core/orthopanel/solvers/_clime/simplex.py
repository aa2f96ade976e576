"""The dual simplex for one CLIME column, started from w = 0 or from the column of the inverse.

The variables are the weights w and the slacks r = e_j − gram·w. Each is basic or pinned:

    weight   basic: keeps its sign, dual = ±cost      pinned: 0, dual within ±cost
    slack    basic: within ±penalty, dual = 0         pinned: ±penalty, dual of the same sign

They obey  output + matrix·input = target, and their duals  dual input = matrix·dual output. From w = 0 the
matrix is the Gram matrix and the weights are the inputs, variables 0..d−1. From the inverse, the slacks are.
A basis has `size` basic inputs and as many pinned outputs, listed in `members`. Only the block of `matrix`
where they cross is inverted, as `core[input, output]`, so a pivot costs O(size·d). Every basis is dual
feasible whatever the penalty, so when one penalty proves infeasible the search carries on at a larger one.
"""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel

# Rows of `members`. FLIPS is scratch space for the ratio test.
INPUTS, OUTPUTS, FLIPS = range(3)

# Rows of `state`, with one entry for each variable. A variable's primal value times its UNIT, and its
# dual value over it, are on the correlation scale, where tolerances mean the same for every column.
PRIMAL, LOW, HIGH, DUAL, DUAL_LOW, DUAL_HIGH, UNIT, PER_UNIT, COST = range(9)
DIRECTION, WANTED, RESIDUAL, SCORE, ALONG, ACROSS, EDGE, OVERLAP, RESPONSE = range(9, 18)
STATE_ROWS = 18

OPTIMAL, INFEASIBLE, UNFINISHED, STALE = range(4)

_ROUNDING = 1e-15


@kernel
def add_rows(matrix: Floats, rows: Ints, factors: Floats, count: int, total: Floats) -> None:
    """total[:d] += Σ factors[n]·matrix[rows[n]] over n < count."""
    d = len(matrix)
    held = a = b = c = 0
    # Four rows at a time, because loading and storing `total` is what takes the time.
    for n in range(count):
        if factors[n] == 0.0:
            continue
        if held < 3:
            a, b, c = n, a, b
            held += 1
            continue
        held = 0
        fa, fb, fc, fn = factors[a], factors[b], factors[c], factors[n]
        ra, rb, rc, rn = rows[a], rows[b], rows[c], rows[n]
        for i in range(d):
            total[i] += fa * matrix[ra, i] + fb * matrix[rb, i] + fc * matrix[rc, i] + fn * matrix[rn, i]
    for _ in range(held):
        fa, ra = factors[a], rows[a]
        for i in range(d):
            total[i] += fa * matrix[ra, i]
        a, b = b, c


@kernel
def apply_core(core: Floats, size: int, vector: Floats, product: Floats) -> None:
    """The product of the basis's core with a vector."""
    for b in range(size):
        total = 0.0
        for p in range(size):
            total += core[b, p] * vector[p]
        product[b] = total


@kernel
def absorb_residual(
    matrix: Floats, core: Floats, members: Ints, size: int, state: Floats, values: Floats
) -> None:
    """Move the basic `values` so that RESIDUAL, which is target − output − matrix·input, becomes zero."""
    d = len(matrix)
    for p in range(size):
        state[ACROSS, p] = -state[RESIDUAL, members[OUTPUTS, p]]
    apply_core(core, size, state[ACROSS], state[ALONG])
    add_rows(matrix, members[INPUTS], state[ALONG], size, state[RESIDUAL])
    for n in range(size):
        values[members[INPUTS, n]] -= state[ALONG, n]
        state[RESIDUAL, members[OUTPUTS, n]] = 0.0
    outputs = values[d:]
    for i in range(d):
        outputs[i] += state[RESIDUAL, i]
        state[RESIDUAL, i] = 0.0


@kernel
def settle_duals(
    matrix: Floats, core: Floats, members: Ints, size: int, state: Floats, duals: Floats, wanted: Floats
) -> float:
    """Move the pinned outputs' duals until the basic inputs' are `wanted`. Returns the error left."""
    d = len(matrix)
    change = state[ACROSS]
    for p in range(size):
        change[p] = 0.0
    for b in range(size):
        shortfall = wanted[members[INPUTS, b]] - duals[members[INPUTS, b]]
        if shortfall != 0.0:
            for p in range(size):
                change[p] += shortfall * core[b, p]
    add_rows(matrix, members[OUTPUTS], change, size, duals)
    error = 0.0
    for n in range(size):
        duals[d + members[OUTPUTS, n]] += change[n]
        i = members[INPUTS, n]
        error += abs(duals[i] - wanted[i]) * state[PER_UNIT, i]
    return error


@kernel
def find_direction(
    matrix: Floats, core: Floats, members: Ints, size: int, state: Floats, leaving: int
) -> tuple[float, float]:
    """Set DIRECTION to the change in the duals when that of `leaving` rises by 1 and other basic ones stay.

    Returns the direction's length and the rounding error in it, both on the correlation scale.
    """
    d = len(matrix)
    direction = state[DIRECTION]
    for v in range(2 * d):
        direction[v] = 0.0
    if leaving >= d:
        direction[leaving] = 1.0
        for i in range(d):
            direction[i] = matrix[leaving - d, i]
    state[WANTED, leaving] = 1.0
    length = error = 0.0
    for _ in range(3):
        error = settle_duals(matrix, core, members, size, state, direction, state[WANTED])
        length = 0.0
        for v in range(2 * d):
            length += abs(direction[v]) * state[PER_UNIT, v]
        if error <= 1e-13 * length:
            break
    state[WANTED, leaving] = 0.0
    for b in range(size):
        direction[members[INPUTS, b]] = 0.0
    direction[leaving] = 1.0
    return length, error


@kernel
def is_rounding(
    matrix: Floats,
    core: Floats,
    members: Ints,
    size: int,
    state: Floats,
    entering: int,
    length: float,
    error: float,
) -> bool:
    """Whether a small pivot is only rounding, magnified by the entering column."""
    d = len(matrix)
    pivot = abs(state[DIRECTION, entering])
    if pivot * state[PER_UNIT, entering] > 1e-6 * length:
        return False
    for p in range(size):
        i = members[OUTPUTS, p]
        state[ACROSS, p] = matrix[entering, i] if entering < d else 1.0 if d + i == entering else 0.0
    apply_core(core, size, state[ACROSS], state[ALONG])
    magnification = 0.0
    for b in range(size):
        magnification += abs(state[ALONG, b]) * state[UNIT, members[INPUTS, b]]
    return pivot < (2e-15 * length + 4.0 * error) * magnification


@kernel
def exchange(
    matrix: Floats, core: Floats, members: Ints, size: int, state: Floats, leaving: int, entering: int
) -> int:
    """Update the core for a pivot along DIRECTION, and return its new size.

    All four kinds of pivot are one rank-one update: border the core with whatever joins it, update,
    then drop whatever quits it.
    """
    d = len(matrix)
    along, across = state[ALONG], state[ACROSS]
    inputs = outputs = size
    quitting_output = quitting_input = -1
    for n in range(size):
        if members[OUTPUTS, n] + d == entering:
            quitting_output = n
        if members[INPUTS, n] == leaving:
            quitting_input = n
    if entering < d:
        for p in range(size):
            across[p] = matrix[entering, members[OUTPUTS, p]]
            core[size, p] = 0.0
        apply_core(core, size, across, along)
        members[INPUTS, size] = entering
        along[size] = -1.0
        inputs += 1
    else:
        for b in range(size):
            along[b] = core[b, quitting_output]
    if leaving >= d:
        for b in range(inputs):
            core[b, size] = 0.0
        members[OUTPUTS, size] = leaving - d
        outputs += 1

    for p in range(outputs):
        across[p] = state[DIRECTION, d + members[OUTPUTS, p]] / state[DIRECTION, entering]
    for b in range(inputs):
        factor = along[b]
        if factor != 0.0:
            for p in range(outputs):
                core[b, p] -= factor * across[p]

    if quitting_output >= 0:
        outputs -= 1
        members[OUTPUTS, quitting_output] = members[OUTPUTS, outputs]
        for b in range(inputs):
            core[b, quitting_output] = core[b, outputs]
    if quitting_input >= 0:
        inputs -= 1
        members[INPUTS, quitting_input] = members[INPUTS, inputs]
        for p in range(outputs):
            core[quitting_input, p] = core[inputs, p]
    return inputs


@kernel
def rebuild_core(matrix: Floats, core: Floats, members: Ints, size: int, state: Floats) -> None:
    """Invert the block afresh with partial pivoting, to shed the error that updates have gathered."""
    for n in range(size):
        leaving = len(matrix) + members[OUTPUTS, n]
        find_direction(matrix, core, members, n, state, leaving)
        best, largest = n, 0.0
        for b in range(n, size):
            pivot = abs(state[DIRECTION, members[INPUTS, b]]) * state[PER_UNIT, members[INPUTS, b]]
            if pivot > largest:
                best, largest = b, pivot
        entering = members[INPUTS, best]
        members[INPUTS, best] = members[INPUTS, n]
        exchange(matrix, core, members, n, state, leaving, entering)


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
        distance = above if rate > 0.0 else below
        # The padding makes the largest pivot win among steps that differ only by rounding.
        score = abs(rate) / ((distance if distance > 0.0 else 0.0) + 1e-15 * abs(dual))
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


@kernel
def score_violations(state: Floats, tolerance: float) -> None:
    """SCORE each variable by how far it is outside its bounds, for the length of its edge.

    A basic variable's EDGE is the squared length of its row of the basis inverse, on the correlation scale.
    Keeping it costs one more solve for each pivot, and saves most of the pivots of a nearly singular problem.
    Where it is not kept it stays at 1, and the largest violation leaves.
    """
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
