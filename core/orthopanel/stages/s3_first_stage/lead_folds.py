"""The outcome's equation again for each horizon, with the later outcome and treatment as its targets."""

from dataclasses import replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats, Ints, add_up
from orthopanel.design.leads import LeadDictionary, periods_ahead
from orthopanel.design.reader import Partition, Reader
from orthopanel.design.splits import Split
from orthopanel.errors import DataError
from orthopanel.stages.s3_first_stage.linear_folds import cross_products, fit_folds
from orthopanel.stages.s3_first_stage.problem import Problem


def fit_leads(problem: Problem, split: Split) -> list[Floats]:
    """For each horizon from one: (the treatment's, the outcome's) × folds × columns."""
    assert problem.panel.timeline is not None
    calendar, horizons = problem.panel.timeline.numbers, problem.config.model.horizons
    _require_rows(problem, split, calendar, horizons)
    coefficients = []
    for horizon in range(1, horizons + 1):
        later = replace(problem, dictionary=LeadDictionary.of(problem.dictionary, horizon, calendar))
        sums = cross_products(later, split, local=problem.dictionary.windows is not None)
        models = fit_folds(later, split, sums.blocks).values()
        coefficients.append(np.array([[model.coefficients for model in each] for each in models]))
    return coefficients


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
