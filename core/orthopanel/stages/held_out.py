"""The first stage with scikit-learn estimators. They leave predictions behind, never pickled models."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.config.models import Config
from orthopanel.design.reader import Arrays
from orthopanel.errors import ConfigError
from orthopanel.learners.estimators import Estimator, named_estimator
from orthopanel.learners.scikit import HeldOut, Task, predict_held_out
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.first_stage_tables import FitRecord
from orthopanel.stages.folds import Folds, locate
from orthopanel.stages.panel import Panel
from orthopanel.workspace import Part, Workspace


def predict_with_estimators(
    panel: Panel,
    folds: Folds,
    repeat: int,
    dictionary: Dictionary,
    whole: Arrays,
    config: Config,
    estimators: Mapping[str, Estimator] | None,
    workspace: Workspace,
) -> tuple[list[Part], Floats | None, list[list[FitRecord]]]:
    """Each partition's predictions, the unit effects, and a record of each fold's fits."""
    split = folds.rounds[repeat].split
    # The estimators see every control, also those that a linear fit's unit effects would absorb.
    extra = panel.reader(panel.roles.numeric, panel.roles.categorical)
    pieces = [extra.read(part) for part in panel.parts]
    numbers = {name: np.concatenate([piece.numbers[name] for piece in pieces]) for name in extra.numeric}
    codes = {name: np.concatenate([piece.codes[name] for piece in pieces]) for name in extra.groupings}
    whole = Arrays(whole.unit, whole.period, whole.weight, whole.numbers | numbers, codes)
    tasks = [
        _task(target.name, "treatment", panel, folds, dictionary, config, estimators)
        for target in dictionary.targets
    ]
    tasks.append(_task(panel.roles.outcome, "outcome", panel, folds, dictionary, config, estimators))
    size = 24.0 * panel.rows * max(task.width for task in tasks) * workspace.local.workers
    workspace.require_memory(
        size, "The learner's table of features", "Use fewer controls, or learner: lasso."
    )

    block = split.block_of(whole, 0)
    jobs = [(task, fold) for fold in range(split.count) for task in tasks]
    fit = partial(_fit, arrays=whole, block=block, trains=split.trains, units=panel.unit_count)
    # Caught here, once: catching warnings is not safe inside threads.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = list(workspace.map("learners", fit, jobs, where="here"))
    complained = any(each.category.__name__ == "ConvergenceWarning" for each in caught)
    for text in dict.fromkeys(
        str(each.message) for each in caught if each.category.__name__ != "ConvergenceWarning"
    ):
        workspace.progress.announce(f"The learner warned: {text}")
    # Where no fit ran to its limit, the warning cannot be pinned on any one of them.
    traceable = not all(result.stopped_by_itself for result in results)
    predictions = np.zeros((len(tasks), whole.count))
    effects = None if folds.unit_effects == "none" else np.zeros((len(tasks), split.count, panel.unit_count))
    records: list[list[FitRecord]] = [[] for _ in range(split.count)]
    for position, result in enumerate(results):
        fold, equation = divmod(position, len(tasks))
        predictions[equation, block == fold] = result.predictions
        if effects is not None:
            effects[equation, fold] = result.unit_effects
        records[fold].append((None, None, None, not complained or (traceable and result.stopped_by_itself)))
    table = pl.DataFrame({task.target: values for task, values in zip(tasks, predictions, strict=True)})
    parts = [
        workspace.shelf.put(
            f"predictions-{repeat}-{each.number:05d}", table.slice(each.first_row, each.part.rows)
        )
        for each in locate(panel)
    ]
    return parts, effects, records


def _fit(job: tuple[Task, int], arrays: Arrays, block: Ints, trains: Flags, units: int) -> HeldOut:
    task, fold = job
    return predict_held_out(task, arrays, trains[fold][block], block == fold, units)


def _task(
    target: str,
    equation: str,
    panel: Panel,
    folds: Folds,
    dictionary: Dictionary,
    config: Config,
    estimators: Mapping[str, Estimator] | None,
) -> Task:
    settings, roles = config.first_stage, panel.roles
    controls = [
        c.columns for c in roles.controls if (c.in_treatment if equation == "treatment" else c.in_outcome)
    ]
    if dictionary.expanded:
        controls = [
            columns
            for columns in controls
            if columns not in ([n] for n in (*roles.heterogeneity, *roles.hierarchy))
        ]
    # The learner finds interactions with categories itself.
    numeric = [[name for name in columns if name in panel.spreads] for columns in controls]
    classify = equation == "treatment" and settings.treatment_link == "logit"
    if estimators and classify and not hasattr(estimators[equation], "predict_proba"):
        raise ConfigError("first_stage.treatment_link: logit needs a treatment learner with predict_proba.")
    return Task(
        target=target,
        numeric=[list(names) for names in dict.fromkeys(map(tuple, numeric)) if names],
        categorical={
            n: panel.groupings[n].size for columns in controls for n in columns if n in panel.groupings
        },
        estimator=estimators[equation]
        if estimators
        else named_estimator(settings, classify, config.folds.seed),
        standardize=not estimators and settings.learner == "neural_network",
        unit_effects=folds.unit_effects,
        time_effects=config.model.time_effects,
    )
