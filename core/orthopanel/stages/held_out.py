"""The first stage with scikit-learn estimators. They leave predictions behind, never pickled models."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from orthopanel.arrays import Flags, Floats
from orthopanel.config.models import Config
from orthopanel.design.layout import Rows
from orthopanel.design.reader import Arrays, concatenate
from orthopanel.errors import ConfigError
from orthopanel.learners.direct import Means, predict_directly
from orthopanel.learners.estimators import Estimator, named_estimator
from orthopanel.learners.refining import refine
from orthopanel.learners.scikit import Learnt, Task
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds, locate
from orthopanel.stages.panel import Panel
from orthopanel.workspace import Part, Workspace


@dataclass(frozen=True)
class LinearStage:
    """Equations × folds × columns, and equations × folds × units."""

    coefficients: Floats
    unit_effects: Floats | None
    logit: bool


@dataclass(frozen=True)
class Predicted:
    # For each partition, held-out predictions; on top of a linear stage, what to add to its predictions.
    parts: list[Part]
    unit_effects: Floats | None
    # Folds × equations.
    converged: Flags


def predict_with_estimators(
    panel: Panel,
    folds: Folds,
    repeat: int,
    dictionary: Dictionary,
    whole: Arrays,
    linear: LinearStage | None,
    config: Config,
    estimators: Mapping[str, Estimator] | None,
    workspace: Workspace,
) -> Predicted:
    split = folds.rounds[repeat].split
    # The estimators see every control, also those that a linear fit's unit effects would absorb.
    everything = panel.reader(panel.roles.numeric, panel.roles.categorical)
    arrays = concatenate([everything.read(part) for part in panel.parts]).with_numbers(whole.numbers)
    equations = [
        *((target.name, "treatment") for target in dictionary.targets),
        (panel.roles.outcome, "outcome"),
    ]
    tasks = [
        _task(*equation, panel, linear is None, dictionary, config, estimators) for equation in equations
    ]
    size = 24.0 * panel.rows * max(task.width for task in tasks) * workspace.local.workers
    workspace.require_memory(
        size, "The learner's table of features", "Use fewer controls, or learner: lasso."
    )
    block, rows = split.block_of(arrays, 0), whole.rows(dictionary.design.layout)

    def fit_fold_within_threads(fold: int) -> tuple[list[Learnt], list[Floats | None]]:
        # OpenMP's limit belongs to the thread that sets it.
        with threadpool_limits(max(1, workspace.local.workers // split.count), user_api="openmp"):
            return fit_fold(fold)

    def fit_fold(fold: int) -> tuple[list[Learnt], list[Floats | None]]:
        training = split.trains[fold][block]
        means = Means(arrays, training, panel.unit_count, folds.unit_effects, config.model.time_effects)
        effects = [means.of_units(arrays.numbers[task.target]) for task in tasks] if linear is None else []
        if linear is None:
            learnt = [predict_directly(task, means) for task in tasks]
        else:
            learnt = refine(tasks, means, np.array(_linear_residuals(linear, dictionary, whole, rows, fold)))
        return [Learnt(each.predictions[block == fold], each.ran_to_its_limit) for each in learnt], effects

    # Caught here, once: catching warnings is not safe inside threads.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = list(workspace.map("learners", fit_fold_within_threads, range(split.count), where="here"))
    for text in dict.fromkeys(
        str(each.message) for each in caught if each.category.__name__ != "ConvergenceWarning"
    ):
        workspace.progress.announce(f"The learner warned: {text}")
    converged = np.ones((split.count, len(tasks)), dtype=bool)
    if any(each.category.__name__ == "ConvergenceWarning" for each in caught):
        at_limit = np.array([[each.ran_to_its_limit for each in learnt] for learnt, _ in fitted])
        # Where no fit ran to its limit, the warning cannot be pinned on any one of them.
        converged = ~at_limit if at_limit.any() else ~converged

    predictions = np.zeros((len(tasks), arrays.count))
    for fold, (learnt, _) in enumerate(fitted):
        predictions[:, block == fold] = [each.predictions for each in learnt]
    table = pl.DataFrame({task.target: values for task, values in zip(tasks, predictions, strict=True)})
    parts = [
        workspace.shelf.put(
            f"predictions-{repeat}-{each.number:05d}", table.slice(each.first_row, each.part.rows)
        )
        for each in locate(panel)
    ]
    unit_effects = None if linear is None else linear.unit_effects
    if linear is None and folds.unit_effects != "none":
        unit_effects = np.array([effects for _, effects in fitted]).transpose(1, 0, 2)
    return Predicted(parts, unit_effects, converged)


def _linear_residuals(
    linear: LinearStage, dictionary: Dictionary, arrays: Arrays, rows: Rows, fold: int
) -> list[Floats]:
    """Of all rows under one fold's equations. The outcome's is at the actual treatment."""
    design, residuals = dictionary.design, []
    for position, equation in enumerate([*design.treatments, design.outcome]):
        index = design.layout.predict(rows, linear.coefficients[position, fold])
        if linear.unit_effects is not None:
            index += linear.unit_effects[position, fold][arrays.unit]
        is_probability = linear.logit and equation is not design.outcome
        residuals.append(arrays.numbers[equation.name] - equation.prediction(index, is_probability))
    return residuals


def _task(
    target: str,
    equation: str,
    panel: Panel,
    direct: bool,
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
    classify = direct and equation == "treatment" and settings.treatment_link == "logit"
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
    )
