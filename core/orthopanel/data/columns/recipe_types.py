"""Gives each expression of a recipe its types, from those of the source's columns."""

from dataclasses import replace

import polars as pl

from orthopanel.config.models import Data
from orthopanel.data.columns.recipe import Derive, Lag, OthersMean, Recipe, Step, UnitMean
from orthopanel.data.expressions import Kind, Scope
from orthopanel.data.rows import RowSource


def type_recipe(recipe: Recipe, source: RowSource, data: Data) -> tuple[Recipe, dict[str, pl.DataType]]:
    """The recipe, ready to run, and the type of each of its columns."""
    scope = Scope(source, recipe.reads, data.calendar)
    if data.time in scope.columns and data.time not in data.derive:
        scope.mark_time(data.time)

    def derived(step: Derive) -> Derive:
        typed = replace(step, expression=step.expression.define(step.name, scope))
        if step.name == data.time:
            scope.mark_time(step.name)
        return typed

    early = [derived(step) for step in recipe.early]
    late: list[Derive | Lag | UnitMean] = []
    steps: list[Step] = [*recipe.markets, *recipe.late]
    for step in steps:
        if isinstance(step, Derive):
            step = derived(step)
        elif isinstance(step, Lag):
            scope.define_like(step.name, step.column)
        else:
            scope.define_mean(step.name, step.column)
        if not isinstance(step, OthersMean):
            late.append(step)
    where = recipe.where and recipe.where.typed(scope, Kind.TRUTH)
    dtypes = {name: column.dtype for name, column in scope.columns.items()}
    return replace(recipe, early=early, late=late, where=where), dtypes
