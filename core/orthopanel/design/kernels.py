"""The loops over rows behind cross-products and predictions."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel


@kernel
def add_term(out: Floats, values: Floats, codes: Ints, coefficients: Floats, start: int, fold: Ints) -> None:
    """out += values · coefficients[fold, start + codes]."""
    for row in range(len(out)):
        out[row] += values[row] * coefficients[fold[row], np.uint64(start + codes[row])]


@kernel
def add_grouped_products(
    out: Floats, group: Ints, left: Floats, left_rows: Ints, right: Floats, right_rows: Ints, symmetric: bool
) -> None:
    """out[g, a, b] += Σ left[left_rows[a]] · right[right_rows[b]] over the rows of group g.

    Rows come in runs of one group, and each run is a short dot product. Unsigned indices spare the
    check for negative ones, which would stop the loop from vectorising.
    """
    start = 0
    while start < len(group):
        code = group[start]
        stop = start + 1
        while stop < len(group) and group[stop] == code:
            stop += 1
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
        for code in range(len(out)):
            for a in range(len(left_rows)):
                for b in range(a):
                    out[code, a, b] = out[code, b, a]


@kernel
def number_cells(major: Ints, minor: Ints, minor_size: int, slots: Ints, keys: Ints, cell: Ints) -> int:
    """Number the distinct pairs (major, minor) in order of appearance, and return how many there are.

    `slots` is an open hash table of −1s whose length is a power of two. `keys` receives each pair as
    major · minor_size + minor.
    """
    mask = len(slots) - 1
    count, last_key, last_cell = 0, -1, 0
    for row in range(len(major)):
        key = major[row] * minor_size + minor[row]
        if key != last_key:
            slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
            while slots[slot] >= 0 and keys[slots[slot]] != key:
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                slots[slot] = count
                keys[count] = key
                count += 1
            last_key, last_cell = key, slots[slot]
        cell[row] = last_cell
    return count
