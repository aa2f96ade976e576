"""The loops over rows behind cross-products and predictions."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel

# This many sums stay in the processor's nearest cache.
_SUMS_AT_ONCE = 4_096


@kernel
def add_terms(
    out: Floats, values: Floats, variables: Ints, starts: Ints, codes: Ints, coefficients: Floats, fold: Ints
) -> None:
    """Add the fitted values of one factor's terms to `out`, which has an entry for each row.

    Each term adds values[variable, row] · coefficients[fold[row], start + codes[row]], where `variables` and
    `starts` give its variable and first column. Consecutive rows of one fold and level are done together.
    """
    start = 0
    while start < len(out):
        level, own = codes[start], fold[start]
        stop = start + 1
        while stop < len(out) and codes[np.uint64(stop)] == level and fold[np.uint64(stop)] == own:
            stop += 1
        for term in range(len(variables)):
            variable, coefficient = np.uint64(variables[term]), coefficients[own, starts[term] + level]
            if coefficient != 0.0 and stop == start + 1:
                out[np.uint64(start)] += coefficient * values[variable, np.uint64(start)]
            elif coefficient != 0.0:
                for row in range(np.uint64(start), np.uint64(stop)):
                    out[row] += coefficient * values[variable, row]
        start = stop


@kernel
def add_grouped_products(
    out: Floats, group: Ints, left: Floats, left_rows: Ints, right: Floats, right_rows: Ints, symmetric: bool
) -> None:
    """out[g, a, b] += Σ left[left_rows[a]] · right[right_rows[b]] over the rows of group g.

    Rows come in runs of one group, and each run is a short dot product. Unsigned indices spare the
    check for negative ones, which would stop the loop from vectorising.
    """
    start, most = 0, _SUMS_AT_ONCE // max(len(left_rows) * len(right_rows), 1)
    while start < len(group):
        code = np.uint32(group[start])
        stop = start + 1
        while stop < len(group) and np.uint32(group[np.uint64(stop)]) == code:
            stop += 1
        if stop == start + 1:
            # Among periods every row is a run of its own. Such rows are taken many at a time.
            while stop < min(start + most, len(group) - 1) and group[stop] != group[stop + 1]:
                stop += 1
            for a in range(len(left_rows)):
                i = np.uint64(left_rows[a])
                for b in range(a if symmetric else 0, len(right_rows)):
                    j = np.uint64(right_rows[b])
                    for row in range(np.uint64(start), np.uint64(stop)):
                        out[np.uint32(group[row]), np.uint64(a), np.uint64(b)] += left[i, row] * right[j, row]
            start = stop
            continue
        for a in range(len(left_rows)):
            i = np.uint64(left_rows[a])
            for b in range(a if symmetric else 0, len(right_rows)):
                j = np.uint64(right_rows[b])
                total = 0.0
                for row in range(np.uint64(start), np.uint64(stop)):
                    total += left[i, row] * right[j, row]
                out[code, a, b] += total
        start = stop
    if symmetric:
        for each in range(len(out)):
            for a in range(len(left_rows)):
                for b in range(a):
                    out[each, a, b] = out[each, b, a]


@kernel
def add_later_values(out: Floats, values: Floats, level: Ints, weights: Floats) -> None:
    """out[row] += Σ_j weights[level[row], j] · values[row + 1 + j], over the rows that exist."""
    for step in range(weights.shape[1]):
        later = values[step + 1 :]
        for row in range(len(later)):
            out[row] += weights[np.uint32(level[row]), step] * later[row]
