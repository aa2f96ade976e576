"""Numbers and orders rows by whole-number keys, in linear time."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.compiled import kernel

_NO_CODES = np.zeros(0, dtype=np.int32)


def cells_of(major: Ints, major_size: int, minor: Ints = _NO_CODES, minor_size: int = 1) -> tuple[Ints, Ints]:
    """Each row's cell, in order of appearance, and each cell's key: major · minor_size + minor."""
    return _numbered(major, minor, minor_size, major_size * minor_size)[:2]


def first_rows(keys: Ints) -> tuple[Ints, Ints]:
    """For keys of any size and sign: each row's cell, and each cell's first row."""
    return _numbered(keys, _NO_CODES, 1, 2**64)[::2]


def _numbered(major: Ints, minor: Ints, minor_size: int, possible: int) -> tuple[Ints, Ints, Ints]:
    most = min(len(major), possible)
    hashed = 1 << (2 * most).bit_length()
    cell, keys, firsts = np.empty(len(major), np.int32), np.empty(most, np.int64), np.empty(most, np.uint32)
    major = np.ascontiguousarray(major, np.int64)
    minor = np.ascontiguousarray(minor, np.int32) if minor_size > 1 else _NO_CODES
    slots = np.full(min(hashed, possible), -1, dtype=np.int32)
    count = _number_cells(cell, keys, firsts, major, minor, minor_size, slots, hashed < possible)
    return cell, keys[:count], firsts[:count]


def add_rows_by(codes: Ints, size: int, values: Floats) -> tuple[Ints, Floats]:
    """The codes that occur, and for each the sum of its rows of `values`."""
    cell, keys = cells_of(codes, size)
    totals = np.zeros((len(keys), *values.shape[1:]))
    if len(keys):
        add_rows_to(totals.reshape(len(keys), -1), cell, np.ascontiguousarray(values).reshape(len(cell), -1))
    return keys, totals


def run_starts(codes: Ints) -> Ints:
    """Where each run of equal codes begins."""
    return np.flatnonzero(np.concatenate([np.ones(min(len(codes), 1), dtype=bool), codes[1:] != codes[:-1]]))


def stable_order(codes: Ints) -> Ints:
    """The rows in order of their codes, which should span no more than the units or the periods do."""
    codes, order = np.ascontiguousarray(codes, dtype=np.uint32), np.empty(len(codes), dtype=np.uint32)
    if len(codes):
        low = int(codes.min())
        _count_and_place(order, codes, low, np.zeros(int(codes.max()) - low + 2, dtype=np.int64))
    return order


@kernel
def _number_cells(
    cell: Ints, keys: Ints, firsts: Ints, major: Ints, minor: Ints, minor_size: int, slots: Ints, hashes: bool
) -> int:
    """`slots` holds −1s: one for each possible key, or an open hash table whose length is a power of two."""
    mask, count, last_key, found = np.uint64(len(slots) - 1), 0, 0, 0
    for row in range(len(major)):
        key = major[row] * minor_size + minor[row] if minor_size > 1 else major[row]
        if row == 0 or key != last_key:
            slot = np.uint64(key)
            if hashes:
                slot = ((slot * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
                while slots[slot] >= 0 and keys[np.uint64(slots[slot])] != key:
                    slot = (slot + np.uint64(1)) & mask
            elif slot >= len(slots):
                raise IndexError("a code is out of range")
            if slots[slot] < 0:
                slots[slot], keys[count], firsts[count] = count, key, row
                count += 1
            last_key, found = key, slots[slot]
        cell[row] = found
    return count


@kernel
def _count_and_place(order: Ints, codes: Ints, low: int, ends: Ints) -> None:
    for row in range(len(codes)):
        ends[np.uint64(codes[row] - low + 1)] += 1
    for code in range(1, len(ends)):
        ends[code] += ends[code - 1]
    for row in range(len(codes)):
        place = np.uint64(codes[row] - low)
        order[np.uint64(ends[place])] = row
        ends[place] += 1


@kernel
def add_rows_to(totals: Floats, cell: Ints, values: Floats) -> None:
    """totals[cell] += values, row by row."""
    for row in range(len(cell)):
        place = np.uint64(cell[row])
        for column in range(values.shape[1]):
            totals[place, column] += values[row, column]
