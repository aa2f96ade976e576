"""Linear algebra on a simplex basis of the equations  output + matrix·input = target.

Variables 0..d−1 are the inputs and d..2d−1 the outputs; their duals obey  dual input = matrix·dual output.
A basis has as many basic inputs as pinned outputs, `size` of each, listed in `members`. Only the block of
the symmetric `matrix` where they cross is inverted, as `core[input, output]`, so a pivot costs O(size·d).
"""

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel

# Rows of `members`. FLIPS is scratch space for the ratio test.
INPUTS, OUTPUTS, FLIPS = range(3)

# Rows of `state`, with one entry for each variable. A variable's primal value times its UNIT, and its
# dual value over it, are on the correlation scale, where tolerances mean the same for every column.
PRIMAL, LOW, HIGH, DUAL, DUAL_LOW, DUAL_HIGH, UNIT, PER_UNIT, COST = range(9)
DIRECTION, WANTED, RESIDUAL, SCORE, ALONG, ACROSS, EDGE, OVERLAP, RESPONSE = range(9, 18)
STATE_ROWS = 18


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
