"""An event study's residuals: in each treated row, V̂ = 1 and the outcome less its untreated prediction."""

from functools import partial

import numpy as np
import polars as pl

from orthopanel.design.adoption import Adoption
from orthopanel.design.dictionary import Dictionary, residual_column
from orthopanel.design.imputation import EventRows, UntreatedFit
from orthopanel.design.reader import Partition
from orthopanel.runtime.workspace import Key, Part, PartStore, Workspace
from orthopanel.stages.s1_panel import Panel


def store_treated_rows(
    panel: Panel, adoption: Adoption, dictionary: Dictionary, fit: UntreatedFit, workspace: Workspace
) -> list[Part]:
    """Returns a stored part for each of the panel's partitions."""
    assert panel.units is not None and panel.timeline is not None
    write = partial(
        _write_part, adoption, dictionary, fit, panel.timeline.values.to_series(), workspace.store
    )
    tasks = [(each, panel.units[each.units]) for each in panel.partitions]
    return list(workspace.map("residuals", write, tasks))


def _write_part(
    adoption: Adoption,
    dictionary: Dictionary,
    fit: UntreatedFit,
    times: pl.Series,
    store: PartStore,
    task: tuple[Partition, pl.DataFrame],
) -> Part:
    (partition, units), design = task, dictionary.design
    rows = EventRows.of(dictionary.read(partition.part), adoption, design.layout)
    arrays, outcome = (
        rows.arrays.without_columns().take(~rows.untreated),
        fit.residuals(rows)[~rows.untreated],
    )
    columns = {
        "fold": np.zeros(arrays.count, dtype=np.int32),
        residual_column(design.treatments[0].name): np.ones(arrays.count),
        residual_column(design.outcome.name): outcome,
    }
    unit = arrays.unit - np.uint32(partition.units.start)
    keys = [*(Key(column, unit) for column in units), Key(times, arrays.period)]
    # A key column that has one of our names gives way.
    keys = [Key(key.alias(f"{key.name}_") if key.name in columns else key, at) for key, at in keys]
    return store.put(f"part-{partition.number:05d}", pl.DataFrame(columns), keys)
