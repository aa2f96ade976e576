"""Deals the rows into partitions of whole units, in memory or through spill files."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Keys
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.runtime.workspace import Spill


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


@dataclass(frozen=True)
class Spilled:
    """A partition's rows in the spills of those who dealt them, in the source's order."""

    spills: list[Spill]

    def load(self) -> pl.DataFrame:
        return pl.concat([spill.load() for spill in self.spills], rechunk=True)


@dataclass(frozen=True)
class Dealer:
    keys: Keys
    plan: PanelPlan
    partition_rows: int

    def in_memory(self, batch: pl.DataFrame) -> tuple[list[Selection], Counter[str]]:
        """The partitions, and a count of the rows that belong to no unit or period."""
        dropped: Counter[str] = Counter()
        return [piece for _, piece in self._pieces([batch], 0, dropped)], dropped

    def to_disk(
        self, make_spill: Callable[[int], Spill], batches: Iterable[pl.DataFrame], first_row: int
    ) -> tuple[dict[int, Spill], Counter[str]]:
        """The same for some of the source's rows, with each partition under its number."""
        spill, dropped = make_spill(first_row), Counter[str]()
        places: dict[int, list[int]] = {}
        for place, (number, piece) in enumerate(self._pieces(batches, first_row, dropped)):
            spill.append(piece.load())
            places.setdefault(number, []).append(place)
        return {number: spill.only(each) for number, each in places.items()}, dropped

    def _pieces(
        self, batches: Iterable[pl.DataFrame], first_row: int, dropped: Counter[str]
    ) -> Iterator[tuple[int, Selection]]:
        partition_of_unit = _assign_units(self.keys.unit_rows, self.partition_rows)
        count = int(partition_of_unit.max(initial=0)) + 1
        for batch in batches:
            yield from _split(
                _numbered(batch, first_row, self.keys, self.plan, dropped), partition_of_unit, count
            )
            first_row += batch.height


def gather_spills(
    dealt: Iterable[tuple[dict[int, Spill], Counter[str]]],
) -> tuple[list[Spilled], Counter[str]]:
    partitions: dict[int, Spilled] = {}
    dropped: Counter[str] = Counter()
    for spills, lost in dealt:
        dropped += lost
        for number, spill in spills.items():
            partitions.setdefault(number, Spilled([])).spills.append(spill)
    return [partitions[number] for number in sorted(partitions)], dropped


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
