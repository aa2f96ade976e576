"""Reads a source in batches, one ahead of whoever is working on them."""

from collections.abc import Iterable, Iterator

import polars as pl

from orthopanel.data.columns.plan import PanelPlan, with_early_columns
from orthopanel.data.columns.recipe import Recipe, inputs_of
from orthopanel.data.rows import Rows, read_ahead
from orthopanel.runtime.workspace import Workspace


def stream_rows(task: str, source: Rows, recipe: Recipe, workspace: Workspace) -> Iterator[pl.DataFrame]:
    """Each batch, with the derived columns that need no other row."""
    columns = list(dict.fromkeys(recipe.reads.values()))
    batches = (with_early_columns(batch, recipe) for batch in source.batches(columns, workspace.batch_rows))
    done = 0
    for batch in read_ahead(batches) if workspace.local.workers > 1 else batches:
        done += batch.height
        yield batch
        workspace.progress.advance(task, done, source.rows)


def keys_only(plan: PanelPlan) -> Recipe:
    """The part of the recipe that numbering units, periods and markets needs."""
    data, markets = plan.data, plan.recipe.markets
    return part_of(
        plan.recipe, [*data.unit, data.time, *(name for step in markets for name in inputs_of(step))]
    )


def part_of(recipe: Recipe, columns: Iterable[str | None]) -> Recipe:
    """What it takes to make these columns, which need no other row."""
    needed = set(columns)
    steps = []
    for step in reversed(recipe.early):
        if step.name in needed:
            steps.append(step)
            needed.update(inputs_of(step))
    reads = {name: found for name, found in recipe.reads.items() if name in needed}
    return Recipe(recipe.source_name, recipe.source_columns, reads, steps[::-1]) if reads else recipe
