"""The outcome's equation again for each horizon, with the later outcome and treatment as its targets."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, add_up
from orthopanel.design.blocks import BlockSums, keeps_rows, merge_blocks
from orthopanel.design.leads import LeadDictionary, periods_ahead
from orthopanel.design.reader import Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.design.sums import ColumnSums, block_sums, finish_sums
from orthopanel.errors import DataError
from orthopanel.runtime.machine import give_back_memory
from orthopanel.stages.s3_first_stage.linear_folds import fit_folds
from orthopanel.stages.s3_first_stage.problem import Problem


def fit_leads(problem: Problem, split: Split, columns: ColumnSums) -> list[Floats]:
    """For each horizon from one: (the treatment's, the outcome's) × folds × columns.

    The `columns` of all rows set the size of rounding at every horizon, which spares summing them again.
    """
    panel, dictionary = problem.panel, problem.dictionary
    assert panel.timeline is not None
    calendar, horizons = panel.timeline.numbers, problem.config.model.horizons
    _require_rows(problem, split, calendar, horizons)
    of_treatment = [dictionary.design.treatments[0].target]
    columns = ColumnSums(
        [sparse.hstack([each, each[:, of_treatment]], format="csr") for each in columns.powers]
    )
    return [
        _fit_horizon(problem, split, columns, LeadDictionary.of(dictionary, horizon, calendar))
        for horizon in range(1, horizons + 1)
    ]


def _fit_horizon(problem: Problem, split: Split, columns: ColumnSums, later: LeadDictionary) -> Floats:
    panel, workspace = problem.panel, problem.workspace
    give_back_memory(workspace.memory_limit)
    sum_part = partial(
        _sum_part, later, split, keeps_rows(later.design.layout, panel.rows, split.block_count)
    )
    parts = workspace.map(f"horizon {later.horizon}", sum_part, panel.partitions)
    sums = merge_blocks(((0, each) for each in parts if each), 0)
    sums = finish_sums(sums, columns, later.design, local=later.windows is not None)
    models = fit_folds(replace(problem, dictionary=later), split, sums).values()
    return np.array([[model.coefficients for model in each] for each in models])


def _sum_part(later: LeadDictionary, split: Split, keep_rows: bool, partition: Partition) -> BlockSums | None:
    """None if no row reaches the horizon."""
    arrays, layout = later.read(partition.part), later.design.layout
    if arrays.count == 0:
        return None
    spells = later.windows.spells(arrays) if later.windows else None
    block = split.block_of(arrays, partition.first_row)
    return block_sums(
        layout, arrays.rows(layout), arrays.weight, block, split.block_count, spells, None, keep_rows
    )


def _require_rows(problem: Problem, split: Split, calendar: Ints, horizons: int) -> None:
    count = partial(_count_part, problem.panel.reader([], []), split, calendar, horizons)
    by_block = add_up(problem.workspace.map("horizons", count, problem.panel.partitions))
    # Folds × horizons: the training rows that reach at least that far.
    training = (split.trains @ by_block)[:, ::-1].cumsum(axis=1)[:, ::-1]
    if not training.all():
        raise DataError(
            f"model.horizons: {horizons} needs units with {horizons + 1} usable periods in a row, and some "
            "fold has none to train on. The most that these data allow is "
            f"{np.count_nonzero(training.all(axis=0)) - 1}."
        )


def _count_part(reader: Reader, split: Split, calendar: Ints, horizons: int, partition: Partition) -> Ints:
    """Blocks × horizons: the rows that reach just that far."""
    arrays = reader.read(partition.part)
    block = split.block_of(arrays, partition.first_row).astype(np.int64)
    cell = block * (horizons + 1) + np.minimum(periods_ahead(arrays, calendar), horizons)
    return np.bincount(cell, minlength=split.block_count * (horizons + 1)).reshape(split.block_count, -1)
