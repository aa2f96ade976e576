"""Reads the source: once to number its units and periods, and once to deal its rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import polars as pl

from orthopanel.data.columns.keys import Keys, KeyTally, number_keys
from orthopanel.data.columns.plan import PanelPlan, read_rows
from orthopanel.data.rows import Rows
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel.dealing import Dealer, Selection, Spilled, gather_spills
from orthopanel.stages.s1_panel.naming import add_name_counts, count_names
from orthopanel.stages.s1_panel.streaming import Passes, keys_only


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

    def __add__(self, other: "_Survey") -> "_Survey":
        return _Survey(self.keys + other.keys, add_name_counts(self.names, other.names))


def read_and_deal(source: Rows, plan: PanelPlan, workspace: Workspace) -> Dealt:
    labels = {codes: names for codes, names in plan.data.labels.items() if codes in plan.roles.groups}
    survey_of = partial(_survey, plan, labels)
    if workspace.spill is None:
        rows = read_rows(source, plan.recipe)
        survey = survey_of(iter([rows]), 0)
        keys = number_keys(survey.keys, plan.data, plan.recipe.markets)
        return Dealt(keys, survey.names, *Dealer(keys, plan, workspace.partition_rows).in_memory(rows))
    passes = Passes.over(source, workspace)
    survey = passes.run("scan", keys_only(plan, [*labels, *labels.values()]), survey_of, partial(reduce, add))
    keys = number_keys(survey.keys, plan.data, plan.recipe.markets)
    deal = partial(Dealer(keys, plan, workspace.partition_rows).to_disk, workspace.spill)
    return Dealt(keys, survey.names, *passes.run("deal", plan.recipe, deal, gather_spills))


def _survey(plan: PanelPlan, labels: Mapping[str, str], batches: Iterator[pl.DataFrame], _: int) -> _Survey:
    return reduce(
        add,
        (
            _Survey(KeyTally.of(batch, plan.data, plan.recipe.markets), count_names(batch, labels))
            for batch in batches
        ),
    )
