"""The rounds of cross-fitting: which block each row is in, and how time is cut into blocks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from orthopanel._base.arrays import Flags, Ints
from orthopanel.design.adoption import Adoption
from orthopanel.design.reader import TIME_CELL, Arrays

Scheme = Literal["nlo", "random", "unit", "untreated"]


@dataclass(frozen=True)
class Split:
    """One round of cross-fitting. Fold k holds out its own block, or its two, and trains on `trains[k]`."""

    scheme: Scheme
    # Folds × blocks.
    trains: Flags
    # The block of each period, each unit or each row, according to the scheme.
    blocks: Ints
    # Units × folds: whether such rows get a residual. None when all do.
    scored: Flags | None
    # The time cells that hold one row, which their effect would fit exactly. None when there are none.
    lone_cells: Flags | None
    # In an event study, whose one fold trains on the untreated rows and holds out the treated.
    adoption: Adoption | None = None

    @property
    def count(self) -> int:
        """The number of folds."""
        return len(self.trains)

    @property
    def block_count(self) -> int:
        """The number of blocks: as many as the folds, or twice as many where long folds are halved."""
        return self.trains.shape[1]

    @property
    def blocks_in_a_fold(self) -> int:
        """The number of consecutive blocks that each fold holds out."""
        return self.block_count // self.count

    @property
    def trains_whole(self) -> Flags:
        """Folds × folds: entry (k, l) says whether every block of fold l is used to train fold k."""
        return self.by_fold(~self.trains.T).T == 0

    def by_fold(self, by_block: np.ndarray) -> np.ndarray:
        """Sum an array over the blocks of each fold. Its first axis is blocks, and the result's is folds."""
        return by_block.reshape(self.count, -1, *by_block.shape[1:]).sum(axis=1)

    def fold_of(self, arrays: Arrays, first_row: int) -> Ints:
        """Each row's fold."""
        return self.block_of(arrays, first_row) // self.blocks_in_a_fold

    def block_of(self, arrays: Arrays, first_row: int) -> Ints:
        """Each row's block. `first_row` is the place of the first among all of the panel's rows."""
        if self.scheme == "random":
            return self.blocks[first_row : first_row + arrays.count].copy()
        return self.blocks.take(arrays.period if self.scheme == "nlo" else arrays.unit)

    def held_out(self, arrays: Arrays, first_row: int) -> tuple[Arrays, Ints, Flags | None]:
        """Select the rows of a partition that get a residual.

        Returns those rows, their folds, and a flag for each original row that says whether it was kept. The
        flags are None when the split leaves out no rows.
        """
        fold = self.fold_of(arrays, first_row)
        keep = None if self.scored is None else self.scored[arrays.unit, fold]
        if self.adoption:
            keep = self.adoption.compared(arrays)
        if self.lone_cells is not None:
            shared = ~self.lone_cells[arrays.codes[TIME_CELL]]
            keep = shared if keep is None else keep & shared
        return arrays.take(keep), fold if keep is None else fold[keep], keep


def block_edges(sizes: Ints, count: int) -> Ints:
    """Cut periods of these `sizes` into `count` blocks of about equal size, and return count + 1 edges.

    Each block takes periods until it has its share of what is left, so larger blocks come first.
    """
    totals, edges = np.append(0, np.cumsum(sizes)), [0]
    for left in range(count, 0, -1):
        share = -(-(totals[-1] - totals[edges[-1]]) // left)
        edges.append(min(int(np.searchsorted(totals, totals[edges[-1]] + share)), len(sizes) - left + 1))
    return np.array(edges)


def gaps_hold(numbers: Ints, edges: Ints, longest_lag: int) -> bool:
    """Whether every inner block is long enough that no lag reaches across it.

    `numbers` are the calendar numbers of the periods in use, and `edges` comes from `block_edges`.
    """
    return bool((numbers[edges[2:-1]] - numbers[edges[1:-2] - 1] > longest_lag).all())


def training_blocks(numbers: Ints, blocks: Ints, longest_lag: int) -> Flags:
    """Flag the blocks that train each fold, as folds × blocks.

    A fold trains on all but its own block, the two neighbours, and any other that a lag could reach.
    `numbers` and `blocks` give the calendar number and the block of each period in use.
    """
    every = np.arange(int(blocks.max()) + 1)
    first, last = (
        numbers[np.searchsorted(blocks, every)],
        numbers[np.searchsorted(blocks, every, "right") - 1],
    )
    later = (np.subtract.outer(every, every) > 1) & (np.subtract.outer(first, last) > longest_lag)
    return later | later.T


def time_blocks(numbers: Ints, sizes: Ints, longest_lag: int, count: int, repeat: int, repeats: int) -> Ints:
    """Return the block of each period in round `repeat` out of `repeats`.

    `numbers` and `sizes` give each period's calendar number and size. The periods with a positive size are
    cut into `count` blocks. Later rounds move the inner edges by up to half the shortest block, left and
    right in turn.
    """
    used = sizes > 0
    edges = block_edges(sizes[used], count)
    length = int(np.diff(edges).min())
    reach = min(length - 1, -(-((repeat + 1) // 2) * length // repeats))
    for distance in range(reach, 0, -1):
        shifted = edges.copy()
        shifted[1:-1] += distance if repeat % 2 else -distance
        if gaps_hold(numbers[used], shifted, longest_lag) >= gaps_hold(numbers[used], edges, longest_lag):
            edges = shifted
            break
    rank = np.maximum(np.cumsum(used) - 1, 0)
    return (np.searchsorted(edges, rank, side="right") - 1).astype(np.uint8)
