"""Split the input into partitions of whole units, in memory or in spill files on disk.

Lags, unit means and unit effects each need all of a unit's rows, and no other unit's. So once the rows are
partitioned, every later pass can work on one partition at a time, in any process. `partition_source` is the
entry point.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import count, pairwise
from operator import add
from typing import TypeAlias, TypeVar

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints, add_up
from orthopanel._base.cells import stable_order
from orthopanel._base.notices import Notice
from orthopanel.data.columns.keys import PERIOD, ROW, UNIT, Keys, KeyTally, RowKeys, number_keys
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.recipe import Recipe, inputs_of
from orthopanel.data.distinct import Distinct
from orthopanel.data.rows import RowSource, read_ahead
from orthopanel.data.sources import Source
from orthopanel.data.sources.source import Shard, regroup
from orthopanel.data.sources.table import UnseenInput
from orthopanel.runtime.workspace import Output, Spill, Workspace

Merged = TypeVar("Merged")
# Is given consecutive batches, and the place of their first row in the source.
Consumer: TypeAlias = Callable[[Iterator[pl.DataFrame], int], Output]
# A batch is only read and split, so it may be larger than a partition in flight.
_PARTITIONS_IN_A_BATCH = 3
# Several each, so that no worker waits long for another.
_SHARDS_PER_WORKER = 4

# Enough to hide the cost of a call into Polars, and few enough that one batch's memory serves the next.
_BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Selection:
    """A partition in memory: `rows` of `frame`, or all of it. They are copied only when it is loaded."""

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
    """A partition on disk: its pieces in the spill file of each worker, in the source's order."""

    spills: list[Spill]

    def load(self) -> pl.DataFrame:
        return pl.concat([spill.load() for spill in self.spills], rechunk=True)


@dataclass(frozen=True)
class Partitioner:
    """Assigns rows to partitions of about `partition_rows` rows, once `keys` has numbered all units."""

    keys: Keys
    plan: PanelPlan
    partition_rows: int

    def in_memory(self, batches: list[tuple[pl.DataFrame, RowKeys]]) -> tuple[list[Selection], Counter[str]]:
        """Partition all rows, given in batches with their keys. `batches` is emptied, to free its memory.

        Returns the partitions in order, and the rows dropped for lack of a unit or a period, by reason.
        """
        dropped, frames, first_row = Counter[str](), [], 0
        while batches:
            batch, own = batches.pop(0)
            frames.append(self._carried(self.keys.number(batch, own), first_row, dropped))
            first_row += batch.height
        return [piece for _, piece in _split(pl.concat(frames, rechunk=False), self._first_units)], dropped

    def to_disk(
        self, make_spill: Callable[[int], Spill], batches: Iterable[pl.DataFrame], first_row: int
    ) -> tuple[dict[int, Spill], Counter[str]]:
        """Write consecutive batches, which start at row `first_row` of the source, to one spill file.

        Returns each partition's pieces of that file by partition number, and the dropped rows by reason.
        """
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
        """The first unit of each partition. Partitions are runs of units with nearly equal row counts."""
        rows = self.keys.unit_rows
        total = max(int(rows.sum()), 1)
        partitions = -(-total // self.partition_rows)
        return np.unique((np.cumsum(rows) - rows) * partitions // total, return_index=True)[1]

    def _carried(self, frame: pl.DataFrame, first_row: int, dropped: Counter[str]) -> pl.DataFrame:
        """Keep the columns that partitions need, and the rows that have a unit and a period.

        The other rows are counted in `dropped`. A cross-section also gets `ROW`, each row's place in the
        source.
        """
        keys, data = self.keys, self.plan.data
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
    written: Iterable[tuple[dict[int, Spill], Counter[str]]],
) -> tuple[list[Spilled], Counter[str]]:
    """Combine the results of `Partitioner.to_disk` into whole partitions, and add up the dropped rows."""
    partitions: dict[int, Spilled] = {}
    dropped: Counter[str] = Counter()
    for spills, lost in written:
        dropped += lost
        for number, spill in spills.items():
            partitions.setdefault(number, Spilled([])).spills.append(spill)
    return [partitions[number] for number in sorted(partitions)], dropped


def _split(frame: pl.DataFrame, first_units: Ints) -> Iterator[tuple[int, Selection]]:
    """Yield the number and the rows of each partition that has any in `frame`, with the rows sorted by
    unit.
    """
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


@dataclass
class SourcePasses:
    """Reads a source in batches, as often as needed. Where they can, workers read their own shards of it."""

    source: RowSource
    workspace: Workspace
    # Empty where this process reads the source.
    shards: list[Shard]

    @classmethod
    def over(cls, source: RowSource, workspace: Workspace) -> "SourcePasses":
        """Choose who reads `source`. Only Parquet that needs no join or aggregate has shards."""
        count = _SHARDS_PER_WORKER * workspace.executor.workers
        shards = source.shards(count) if isinstance(source, Source) else []
        if workspace.is_remote and not shards:
            workspace.progress.announce(
                "The driver reads the input. Workers read only Parquet that needs no join or aggregate."
            )
        return cls(source, workspace, shards if workspace.is_remote or len(shards) > 1 else [])

    def run(
        self,
        task: str,
        recipe: Recipe,
        consume: Consumer[Output],
        merge: Callable[[Iterator[Output]], Merged],
    ) -> Merged:
        """Make one pass, which is shown in progress reports as `task`.

        `consume` is called once for each shard, or once for the whole source, on batches that have the early
        columns of `recipe`. Returns `merge` of its outputs, which come in the source's order. If a remote
        worker cannot see the files, this process reads them instead.
        """
        rows = _PARTITIONS_IN_A_BATCH * self.workspace.partition_rows
        if self.shards:
            try:
                return merge(self._by_workers(task, recipe, rows, consume))
            except UnseenInput:
                if not self.workspace.is_remote:
                    raise
            self.workspace.progress.announce(
                "A worker does not see the input files, so the driver reads them."
            )
            self.shards = []
        batches = self._batches_here(task, recipe, rows * min(self.workspace.local.workers, 4))
        return merge(iter([consume(batches, 0)]))

    def _by_workers(
        self, task: str, recipe: Recipe, rows: int, consume: Consumer[Output]
    ) -> Iterator[Output]:
        assert isinstance(self.source, Source)
        read = partial(_consume_shard, self.source, recipe, rows, consume)
        for output, notes in self.workspace.map(task, read, self.shards):
            self.source.notes += [note for note in notes if note not in self.source.notes]
            yield output

    def _batches_here(self, task: str, recipe: Recipe, rows: int) -> Iterator[pl.DataFrame]:
        batches = map(recipe.with_early_columns, self.source.batches(recipe.source_reads, rows))
        done = 0
        for batch in read_ahead(batches) if self.workspace.local.workers > 1 else batches:
            done += batch.height
            yield batch
            self.workspace.progress.advance(task, done, self.source.rows)


def _consume_shard(
    source: Source, recipe: Recipe, rows: int, consume: Consumer[Output], shard: Shard
) -> tuple[Output, list[Notice]]:
    """Runs on a worker. Returns the output of `consume`, and the notes that reading the shard gave."""
    batches = map(recipe.with_early_columns, source.batches(recipe.source_reads, rows, shard))
    return consume(batches, shard.first_row), list(source.notes)


def keys_only(plan: PanelPlan, others: Iterable[str]) -> Recipe:
    """The recipe cut down to what the first pass reads: the keys of units, periods and markets, and
    `others`.
    """
    data, recipe = plan.data, plan.recipe
    markets = (name for step in recipe.markets for name in inputs_of(step))
    return recipe.only(filter(None, [*data.unit, data.time, *others, *markets]))


@dataclass(frozen=True)
class PartitionedInput:
    """The partitions before they are cleaned, with the numbering of units and periods.

    `name_counts` is as in `KeyTally`.
    """

    keys: Keys
    name_counts: dict[str, pl.DataFrame]
    partitions: Sequence[Selection | Spilled]
    # The rows that belong to no unit or period.
    dropped: Counter[str]


def partition_source(source: RowSource, plan: PanelPlan, workspace: Workspace) -> PartitionedInput:
    """Split the input into partitions of whole units.

    A first pass numbers the units and periods, and a second writes the partitions to spill files. Input
    that fits in memory, which is when `workspace.spill` is None, is read once.
    """
    labels = {codes: names for codes, names in plan.data.labels.items() if codes in plan.roles.groups}
    if workspace.spill is None:
        return _partition_in_memory(source, plan, labels, workspace)
    passes, key_recipe = SourcePasses.over(source, workspace), keys_only(plan, [*labels, *labels.values()])
    tally = passes.run("scan", key_recipe, partial(_tally, plan, labels), partial(reduce, add))
    keys = number_keys(tally, plan.data, plan.recipe.markets)
    write = partial(Partitioner(keys, plan, workspace.partition_rows).to_disk, workspace.spill)
    partitions, dropped = passes.run("partition", plan.recipe, write, gather_spills)
    return PartitionedInput(keys, tally.name_counts, partitions, dropped)


def _tally(plan: PanelPlan, labels: dict[str, str], batches: Iterator[pl.DataFrame], _: int) -> KeyTally:
    data, markets = plan.data, plan.recipe.markets
    return reduce(add, (KeyTally.of(each, data, markets, RowKeys.of(each, data), labels) for each in batches))


def _partition_in_memory(
    source: RowSource, plan: PanelPlan, labels: dict[str, str], workspace: Workspace
) -> PartitionedInput:
    """Read the input once, and keep each batch in its smallest form until the keys are numbered.

    Touching fresh memory takes longer than the work, so a batch is reduced before the next is read.
    """
    columns, markets, kept = plan.recipe.source_reads, plan.recipe.markets, []
    chunks = source.chunks(columns, _BATCH_ROWS) if isinstance(source, Source) else [source.read(columns)]

    def narrow(batch: pl.DataFrame) -> tuple[KeyTally, tuple[pl.DataFrame, RowKeys]]:
        batch = plan.recipe.with_early_columns(batch)
        own = RowKeys.of(batch, plan.data)
        return KeyTally.of(batch, plan.data, markets, own, labels), (_narrowed(batch, plan), own)

    def tallies() -> Iterator[KeyTally]:
        for tally, rows in workspace.local.map(narrow, regroup(chunks, _BATCH_ROWS)):
            kept.append(rows)
            yield tally

    tally = add_up(tallies())
    keys = number_keys(tally, plan.data, markets)
    partitions, dropped = Partitioner(keys, plan, workspace.partition_rows).in_memory(kept)
    return PartitionedInput(keys, tally.name_counts, partitions, dropped)


def _narrowed(batch: pl.DataFrame, plan: PanelPlan) -> pl.DataFrame:
    """The columns that are still needed. Text that serves only as a label is held as codes."""
    computed_with = {*plan.late_inputs, *(name for step in plan.recipe.markets for name in inputs_of(step))}
    only_labels = set(plan.carried) - computed_with - set(plan.roles.numeric)
    kept = (column for column in batch if column.name in computed_with or column.name in plan.carried)
    return pl.DataFrame([_as_codes(column) if column.name in only_labels else column for column in kept])


def _as_codes(text: pl.Series) -> pl.Series:
    if text.dtype != pl.String:
        return text
    distinct = Distinct.of(text.to_frame())
    return distinct.each_row(distinct.rows.to_series().cast(pl.Categorical))
