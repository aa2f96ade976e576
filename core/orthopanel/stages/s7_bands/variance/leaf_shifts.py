"""The shifted scores of `time_dependence.py`, from tables of leaves × periods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.moment import ResidualPartition
from orthopanel.effects.leaf_weights import LeafWeights, Table
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace
from orthopanel.stages.s7_bands.variance.leaf_scores import Entries, TableBuilder

# Shifted scores take this share of the memory limit at once. Further shifts take another pass.
_SHARE_FOR_SHIFTS = 0.3
# Beyond this, another pass is quicker than touching more fresh memory.
_BYTES_FOR_A_ROW = 64


@dataclass(frozen=True)
class ShiftPass:
    # Gives a partition's sums at some shifts, for each series of scores.
    shift_part: Callable[[Ints, ResidualPartition], Entries]
    series: int
    leaves: int
    periods: int
    rows: int

    def variances(
        self,
        weights: LeafWeights,
        unshifted: Table | None,
        shifts: Ints,
        partitions: list[ResidualPartition],
        workspace: Workspace,
    ) -> tuple[Floats, Floats, Floats]:
        """As `ShiftedScores.variances`. Scores by period spare the pass without a shift."""
        room = min(
            _SHARE_FOR_SHIFTS * workspace.memory_limit, max(_BYTES_FOR_A_ROW * self.rows, ALWAYS_ALLOWED)
        )
        at_once = max(int(room / (8 * self.series * min(self.leaves * self.periods, 6 * self.rows))), 1)

        def table_of(some: Ints, spare: Table | None) -> Table:
            builder = TableBuilder(self.series, self.leaves, self.periods, len(some), self.rows, spare)
            for entries in workspace.map("shifts", partial(self.shift_part, some), partitions):
                builder.add(entries)
            return builder.table()

        clustered, whole = np.zeros((2, weights.own.shape[0]))
        table = None
        for some in np.array_split(shifts, -(-len(shifts) // at_once)):
            table = table_of(some, table)
            clustered += weights.squares(table)
            whole += weights.squares(table @ np.tile(np.eye(len(some)), (self.periods, 1)))
        actual = weights.squares(
            table_of(np.zeros(1, dtype=np.int64), table) if unshifted is None else unshifted
        )
        return actual, clustered / len(shifts), whole / len(shifts)
