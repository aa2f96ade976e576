"""Reads a source in batches, one ahead of whoever is working on them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from orthopanel.data.columns.plan import PanelPlan, with_early_columns
from orthopanel.data.columns.recipe import Recipe, inputs_of
from orthopanel.data.sources import Source
from orthopanel.runtime.workspace import Workspace


def stream_rows(task: str, source: Source, recipe: Recipe, workspace: Workspace) -> Iterator[pl.DataFrame]:
    """Each batch, with the derived columns that need no other row."""
    columns = list(dict.fromkeys(recipe.reads.values()))
    batches = (with_early_columns(batch, recipe) for batch in source.batches(columns, workspace.batch_rows))
    done = 0
    for batch in _read_ahead(batches) if workspace.local.workers > 1 else batches:
        done += batch.height
        yield batch
        workspace.progress.advance(task, done, source.rows)


def keys_only(plan: PanelPlan) -> Recipe:
    """The part of the recipe that numbering units, periods and markets needs."""
    recipe, data = plan.recipe, plan.data
    needed = {*data.unit, data.time, *(name for step in recipe.markets for name in inputs_of(step))}
    steps = []
    for step in reversed(recipe.early):
        if step.name in needed:
            steps.append(step)
            needed.update(inputs_of(step))
    reads = {name: found for name, found in recipe.reads.items() if name in needed}
    return Recipe(recipe.source_name, recipe.source_columns, reads, steps[::-1]) if reads else recipe


def _read_ahead(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    with ThreadPoolExecutor(1, thread_name_prefix="orthopanel-reader") as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
