"""Deals the rows into partitions of whole units, in memory or through spill files."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.cells import stable_order
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Keys, RowKeys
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

    def in_memory(self, batches: list[tuple[pl.DataFrame, RowKeys]]) -> tuple[list[Selection], Counter[str]]:
        """The partitions, and a count of the rows that belong to no unit or period. Empties `batches`."""
        dropped, frames, first_row = Counter[str](), [], 0
        while batches:
            batch, own = batches.pop(0)
            frames.append(self._carried(self.keys.number(batch, own), first_row, dropped))
            first_row += batch.height
        return [piece for _, piece in _split(pl.concat(frames, rechunk=False), self._first_units)], dropped

    def to_disk(
        self, make_spill: Callable[[int], Spill], batches: Iterable[pl.DataFrame], first_row: int
    ) -> tuple[dict[int, Spill], Counter[str]]:
        """The same for some of the source's rows, with each partition under its number."""
        spill, dropped = make_spill(first_row), Counter[str]()
        places: dict[int, list[int]] = {}
        next_place = count()
        for batch in batches:
            frame = self._carried(self.keys.number(batch), first_row, dropped)
            # One copy in order is quicker than a copy for each partition.
            frame = frame[stable_order(frame[UNIT].to_numpy())]
            for number, piece in _split(frame, self._first_units):
                spill.append(piece.load())
                places.setdefault(number, []).append(next(next_place))
            first_row += batch.height
        return {number: spill.only(each) for number, each in places.items()}, dropped

    @cached_property
    def _first_units(self) -> Ints:
        """Of each partition. They are runs of consecutive units with nearly equal numbers of rows."""
        rows = self.keys.unit_rows
        total = max(int(rows.sum()), 1)
        partitions = -(-total // self.partition_rows)
        return np.unique((np.cumsum(rows) - rows) * partitions // total, return_index=True)[1]

    def _carried(self, numbered: pl.DataFrame, first_row: int, dropped: Counter[str]) -> pl.DataFrame:
        """The columns that partitions need, of the rows that have a unit and a period."""
        keys, data = self.keys, self.plan.data
        frame = numbered.with_columns(
            market.others_mean(numbered, numbered[PERIOD]) for market in keys.markets
        )
        columns = [frame.get_column(name) for name in (UNIT, PERIOD, *self.plan.carried)]
        if keys.timeline is None:
            columns.append(pl.int_range(first_row, first_row + frame.height, eager=True).alias(ROW))
        frame = pl.DataFrame(columns)
        for code, reason in (
            (UNIT, f"missing unit ({', '.join(data.unit)})"),
            (PERIOD, f"missing time ({data.time})"),
        ):
            if missing := frame[code].null_count():
                dropped[reason] += missing
                frame = frame.drop_nulls(code)
        return frame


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


def _split(frame: pl.DataFrame, first_units: Ints) -> Iterator[tuple[int, Selection]]:
    """Each partition's rows, in order of their units."""
    unit = frame[UNIT].to_numpy()
    order = None if (unit[1:] >= unit[:-1]).all() else stable_order(unit)
    if order is not None:
        frame = frame.rechunk()
    places = range(len(unit)) if order is None else order
    starts = [bisect_left(places, first, key=unit.__getitem__) for first in first_units.tolist()]
    for number, (start, stop) in enumerate(pairwise([*starts, len(unit)])):
        if start < stop:
            rows = slice(start, stop)
            yield number, Selection(frame[rows]) if order is None else Selection(frame, order[rows])
