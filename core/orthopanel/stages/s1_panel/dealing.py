"""Deals the rows into partitions of whole units, in memory or through spill files."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Keys
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.runtime.workspace import Spill, Workspace


@dataclass(frozen=True)
class Selection:
    """Rows of a frame in memory. They are copied only when the partition's turn comes."""

    frame: pl.DataFrame
    rows: Ints | None = None

    def load(self) -> pl.DataFrame:
        """The rows, as a frame."""
        return self.frame if self.rows is None else self.frame[self.rows]

    def __reduce__(self) -> tuple[type, tuple[pl.DataFrame]]:
        # A remote worker is sent its own rows, not the whole frame.
        return Selection, (self.load(),)


def deal_rows(
    batches: Iterable[pl.DataFrame], keys: Keys, plan: PanelPlan, workspace: Workspace
) -> tuple[list[Selection] | list[Spill], Counter[str]]:
    """The partitions, and a count of the rows that belong to no unit or period."""
    partition_of_unit = _assign_units(keys.unit_rows, workspace.partition_rows)
    count = int(partition_of_unit.max(initial=0)) + 1
    dropped: Counter[str] = Counter()
    pieces: list[Selection] = []
    spills: dict[int, Spill] = {}
    rows_seen = 0
    for batch in batches:
        frame = _numbered(batch, rows_seen, keys, plan, dropped)
        rows_seen += batch.height
        for number, piece in _split(frame, partition_of_unit, count):
            if workspace.spill is None:
                pieces.append(piece)
            else:
                if number not in spills:
                    spills[number] = workspace.spill(number)
                spills[number].append(piece.load())
    return (pieces if workspace.spill is None else [spills[n] for n in sorted(spills)]), dropped


def _assign_units(unit_rows: Ints, partition_rows: int) -> Ints:
    """Runs of consecutive units with nearly equal numbers of rows."""
    total = max(int(unit_rows.sum()), 1)
    count = -(-total // partition_rows)
    partition = np.unique((np.cumsum(unit_rows) - unit_rows) * count // total, return_inverse=True)[1]
    # NumPy sorts 16-bit integers in linear time.
    return partition.astype(np.uint16 if count < 2**16 else np.uint32)


def _numbered(
    batch: pl.DataFrame, first_row: int, keys: Keys, plan: PanelPlan, dropped: Counter[str]
) -> pl.DataFrame:
    frame = keys.number(batch)
    frame = frame.with_columns(market.others_mean(frame, frame[PERIOD]) for market in keys.markets)
    columns = [frame.get_column(name) for name in (UNIT, PERIOD, *plan.carried)]
    if keys.timeline is None:
        columns.append(pl.int_range(first_row, first_row + batch.height, eager=True).alias(ROW))
    frame = pl.DataFrame(columns)
    for code, reason in (
        (UNIT, f"missing unit ({', '.join(plan.data.unit)})"),
        (PERIOD, f"missing time ({plan.data.time})"),
    ):
        if missing := frame[code].null_count():
            dropped[reason] += missing
            frame = frame.drop_nulls(code)
    return frame


def _split(frame: pl.DataFrame, partition_of_unit: Ints, count: int) -> Iterable[tuple[int, Selection]]:
    if frame.is_empty():
        return
    partition = partition_of_unit.take(frame[UNIT].to_numpy())
    in_order = bool((partition[1:] >= partition[:-1]).all())
    order = None if in_order else np.argsort(partition, kind="stable")
    if order is not None:
        frame = frame.rechunk()
    numbers = np.arange(count, dtype=partition.dtype)
    sizes = np.diff(np.searchsorted(partition, numbers, side="right", sorter=order), prepend=0)
    for number, end in enumerate(np.cumsum(sizes).tolist()):
        if size := int(sizes[number]):
            start = end - size
            yield (
                number,
                (
                    Selection(frame.slice(start, size))
                    if order is None
                    else Selection(frame, order[start:end])
                ),
            )
