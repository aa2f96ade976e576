"""The outcome's equation again for each horizon, with the later outcome and treatment as its targets."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, add_up
from orthopanel.design.blocks import BlockSums, BlockTotal, keeps_rows
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.leads import at_horizon, periods_ahead, with_later_targets
from orthopanel.design.reader import Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.design.sums import ColumnSums, block_sums, finish_sums
from orthopanel.errors import DataError
from orthopanel.runtime.machine import give_back_memory
from orthopanel.stages.s3_first_stage.linear_folds import fit_folds
from orthopanel.stages.s3_first_stage.problem import FirstStageInputs

# Horizons share a pass over the rows while their sums fit in this share of the memory limit.
_SHARE_FOR_SUMS = 0.05
# However small a total is, about this much of its parts may wait to be added.
_LEAST_BYTES = 64e6


def fit_leads(problem: FirstStageInputs, split: Split, columns: ColumnSums) -> list[Floats]:
    """For each horizon from one: (each treatment's, the outcome's) × folds × columns.

    The `columns` of all rows set the size of rounding at every horizon, which spares summing them again.
    """
    panel, dictionary = problem.panel, problem.dictionary
    assert panel.timeline is not None
    calendar, horizons = panel.timeline.numbers, problem.config.model.horizons
    _require_rows(problem, split, calendar, horizons)
    of_treatment = [each.target for each in dictionary.design.treatments[: len(dictionary.targets)]]
    columns = ColumnSums(
        [sparse.hstack([each, each[:, of_treatment]], format="csr") for each in columns.powers]
    )
    problem, fitted = replace(problem, dictionary=with_later_targets(dictionary)), []
    of_one = max(dictionary.first_stage_bytes, _LEAST_BYTES)
    at_once = max(int(_SHARE_FOR_SUMS * problem.workspace.memory_limit / of_one), 1)
    for first in range(1, horizons + 1, at_once):
        fitted += _fit_horizons(problem, split, columns, calendar, range(first, horizons + 1)[:at_once])
    return fitted


def _fit_horizons(
    problem: FirstStageInputs, split: Split, columns: ColumnSums, calendar: Ints, horizons: range
) -> list[Floats]:
    """From one pass over the rows."""
    panel, later, workspace = problem.panel, problem.dictionary, problem.workspace
    give_back_memory(workspace.memory_limit)
    keep_rows = keeps_rows(later.design.layout, panel.rows, split.block_count)
    sum_part = partial(_sum_part, later, split, calendar, horizons, keep_rows)
    totals, fitted = {horizon: BlockTotal() for horizon in horizons}, []
    for part in workspace.map(f"up to horizon {horizons[-1]}", sum_part, panel.partitions):
        for horizon, sums in part.items():
            totals[horizon].add(sums)
    for horizon in horizons:
        sums = finish_sums(totals.pop(horizon).value(), columns, later.design, later.windows is not None)
        models = fit_folds(problem, split, sums).values()
        fitted.append(np.array([[model.coefficients for model in each] for each in models]))
    return fitted


def _sum_part(
    later: Dictionary, split: Split, calendar: Ints, horizons: range, keep_rows: bool, partition: Partition
) -> dict[int, BlockSums]:
    """For each of these horizons that some row reaches."""
    arrays, layout = later.read(partition.part), later.design.layout
    rows, sums = arrays.with_numbers(at_horizon(later, arrays, 0)).rows(layout), {}
    block, ahead = split.block_of(arrays, partition.first_row), periods_ahead(arrays, calendar)
    for horizon in horizons:
        reach = np.flatnonzero(ahead >= horizon)
        if len(reach) == 0:
            break
        layout.refill(rows, arrays.numbers, at_horizon(later, arrays, horizon))
        own = arrays.without_columns().take(reach)
        spells = later.windows.spells(own) if later.windows else None
        sums[horizon] = block_sums(
            layout, rows.take(reach), own.weight, block[reach], split.block_count, spells, None, keep_rows
        )
    return sums


def _require_rows(problem: FirstStageInputs, split: Split, calendar: Ints, horizons: int) -> None:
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
