"""Passes over a source in batches. Workers read their own shares of it, where they can."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, TypeVar

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data.columns.plan import PanelPlan, with_early_columns
from orthopanel.data.columns.recipe import Recipe, inputs_of
from orthopanel.data.rows import RowSource, read_ahead
from orthopanel.data.sources import Source
from orthopanel.data.sources.shares import Share
from orthopanel.data.sources.table import UnseenInput
from orthopanel.runtime.workspace import Output, Workspace

Merged = TypeVar("Merged")
# Is given consecutive batches, and the place of their first row in the source.
Consumer: TypeAlias = Callable[[Iterator[pl.DataFrame], int], Output]
# A batch is only read and dealt, so it may be larger than a partition in flight.
_PARTITIONS_IN_A_BATCH = 3
# Several each, so that no worker waits long for another.
_SHARES_PER_WORKER = 4


@dataclass
class Passes:
    source: RowSource
    workspace: Workspace
    # Empty where this process reads the source.
    shares: list[Share]

    @classmethod
    def over(cls, source: RowSource, workspace: Workspace) -> "Passes":
        count = _SHARES_PER_WORKER * workspace.executor.workers
        shares = source.shares(count) if isinstance(source, Source) else []
        if workspace.is_remote and not shares:
            workspace.progress.announce(
                "The driver reads the input. Workers read only Parquet that needs no join or aggregate."
            )
        return cls(source, workspace, shares if workspace.is_remote or len(shares) > 1 else [])

    def run(
        self,
        task: str,
        recipe: Recipe,
        consume: Consumer[Output],
        merge: Callable[[Iterator[Output]], Merged],
    ) -> Merged:
        """Merges the outputs in the source's order. Batches have the columns that need no other row."""
        rows = _PARTITIONS_IN_A_BATCH * self.workspace.partition_rows
        if self.shares:
            try:
                return merge(self._by_workers(task, recipe, rows, consume))
            except UnseenInput:
                if not self.workspace.is_remote:
                    raise
            self.workspace.progress.announce(
                "A worker does not see the input files, so the driver reads them."
            )
            self.shares = []
        batches = self._batches_here(task, recipe, rows * min(self.workspace.local.workers, 4))
        return merge(iter([consume(batches, 0)]))

    def _by_workers(
        self, task: str, recipe: Recipe, rows: int, consume: Consumer[Output]
    ) -> Iterator[Output]:
        assert isinstance(self.source, Source)
        read = partial(_consume_share, self.source, recipe, rows, consume)
        for output, notes in self.workspace.map(task, read, self.shares):
            self.source.notes += [note for note in notes if note not in self.source.notes]
            yield output

    def _batches_here(self, task: str, recipe: Recipe, rows: int) -> Iterator[pl.DataFrame]:
        batches = (
            with_early_columns(batch, recipe) for batch in self.source.batches(recipe.source_reads, rows)
        )
        done = 0
        for batch in read_ahead(batches) if self.workspace.local.workers > 1 else batches:
            done += batch.height
            yield batch
            self.workspace.progress.advance(task, done, self.source.rows)


def _consume_share(
    source: Source, recipe: Recipe, rows: int, consume: Consumer[Output], share: Share
) -> tuple[Output, list[Notice]]:
    batches = (
        with_early_columns(batch, recipe) for batch in source.batches(recipe.source_reads, rows, share)
    )
    return consume(batches, share.first_row), list(source.notes)


def keys_only(plan: PanelPlan, others: Iterable[str]) -> Recipe:
    """The part of the recipe that makes the keys of units, periods and markets, and these other columns."""
    data, recipe = plan.data, plan.recipe
    needed = {*data.unit, data.time, *others, *(name for step in recipe.markets for name in inputs_of(step))}
    steps = []
    for step in reversed(recipe.early):
        if step.name in needed:
            steps.append(step)
            needed.update(inputs_of(step))
    reads = {name: found for name, found in recipe.reads.items() if name in needed}
    return Recipe(recipe.source_name, recipe.source_columns, reads, steps[::-1]) if reads else recipe
