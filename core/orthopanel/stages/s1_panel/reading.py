"""Reads the source to number its units and periods, and to deal its rows: twice, unless they fit."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import polars as pl

from orthopanel._base.arrays import add_up
from orthopanel.data.columns.keys import Keys, KeyTally, RowKeys, number_keys
from orthopanel.data.columns.plan import PanelPlan, with_early_columns
from orthopanel.data.columns.recipe import inputs_of
from orthopanel.data.distinct import Distinct
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import Source
from orthopanel.data.sources.shares import regroup
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel.dealing import Dealer, Selection, Spilled, gather_spills
from orthopanel.stages.s1_panel.naming import add_name_counts, count_names
from orthopanel.stages.s1_panel.streaming import Passes, keys_only

# Enough to hide the cost of a call into Polars, and few enough that one batch's memory serves the next.
_BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Dealt:
    keys: Keys
    name_counts: dict[str, pl.DataFrame]
    partitions: Sequence[Selection | Spilled]
    # The rows that belong to no unit or period.
    dropped: Counter[str]


@dataclass(frozen=True)
class _Survey:
    keys: KeyTally
    names: dict[str, pl.DataFrame]

    @classmethod
    def of(cls, batch: pl.DataFrame, own: RowKeys, plan: PanelPlan, labels: Mapping[str, str]) -> "_Survey":
        return cls(KeyTally.of(batch, plan.data, plan.recipe.markets, own), count_names(batch, labels))

    def __add__(self, other: "_Survey") -> "_Survey":
        return _Survey(self.keys + other.keys, add_name_counts(self.names, other.names))


def read_and_deal(source: RowSource, plan: PanelPlan, workspace: Workspace) -> Dealt:
    labels = {codes: names for codes, names in plan.data.labels.items() if codes in plan.roles.groups}
    if workspace.spill is None:
        return _in_memory(source, plan, labels, workspace)
    passes, survey_of = Passes.over(source, workspace), partial(_survey, plan, labels)
    survey = passes.run("scan", keys_only(plan, [*labels, *labels.values()]), survey_of, partial(reduce, add))
    keys = number_keys(survey.keys, plan.data, plan.recipe.markets)
    deal = partial(Dealer(keys, plan, workspace.partition_rows).to_disk, workspace.spill)
    return Dealt(keys, survey.names, *passes.run("deal", plan.recipe, deal, gather_spills))


def _survey(plan: PanelPlan, labels: Mapping[str, str], batches: Iterator[pl.DataFrame], _: int) -> _Survey:
    return reduce(add, (_Survey.of(batch, RowKeys.of(batch, plan.data), plan, labels) for batch in batches))


def _in_memory(source: RowSource, plan: PanelPlan, labels: Mapping[str, str], workspace: Workspace) -> Dealt:
    """One pass. Touching fresh memory takes longer than the work, so only the narrowest form is kept."""
    columns, kept = plan.recipe.source_reads, []
    stretches = (
        source.stretches(columns, _BATCH_ROWS) if isinstance(source, Source) else iter([source.read(columns)])
    )

    def narrow(batch: pl.DataFrame) -> tuple[_Survey, tuple[pl.DataFrame, RowKeys]]:
        batch = with_early_columns(batch, plan.recipe)
        own = RowKeys.of(batch, plan.data)
        return _Survey.of(batch, own, plan, labels), (_narrowed(batch, plan), own)

    def surveys() -> Iterator[_Survey]:
        for survey, rows in workspace.local.map(narrow, regroup(stretches, _BATCH_ROWS)):
            kept.append(rows)
            yield survey

    survey = add_up(surveys())
    keys = number_keys(survey.keys, plan.data, plan.recipe.markets)
    return Dealt(keys, survey.names, *Dealer(keys, plan, workspace.partition_rows).in_memory(kept))


def _narrowed(batch: pl.DataFrame, plan: PanelPlan) -> pl.DataFrame:
    """The columns that are still needed. Text that serves only as a label is held as codes."""
    computed_with = {*plan.late_inputs, *(name for step in plan.recipe.markets for name in inputs_of(step))}
    only_labels = set(plan.carried) - computed_with - set(plan.roles.numeric)
    return pl.DataFrame(
        [
            _as_codes(column) if column.name in only_labels and column.dtype == pl.String else column
            for column in batch
            if column.name in computed_with or column.name in plan.carried
        ]
    )


def _as_codes(text: pl.Series) -> pl.Series:
    distinct = Distinct.of(text.to_frame())
    return distinct.each_row(distinct.rows.to_series().cast(pl.Categorical))
