"""The first stage with scikit-learn estimators. They leave predictions behind, never pickled models."""

import warnings
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from orthopanel._base.arrays import Floats
from orthopanel.config.learners import named_estimator
from orthopanel.design.layout import Rows
from orthopanel.design.reader import Arrays, concatenate
from orthopanel.errors import ConfigError
from orthopanel.stages.s3_first_stage.learners.direct import Means, predict_directly
from orthopanel.stages.s3_first_stage.learners.refining import refine
from orthopanel.stages.s3_first_stage.learners.scikit import Learnt, Task
from orthopanel.stages.s3_first_stage.problem import FittedRound, Problem


def fit_estimators(
    problem: Problem, repeat: int, linear: FittedRound
) -> tuple[FittedRound, list[tuple[str, int]]]:
    """The round with the estimators' held-out predictions; and the equations and folds that did not converge.

    Without coefficients in `linear`, the estimators work alone.
    """
    panel, folds, workspace, whole = problem.panel, problem.folds, problem.workspace, problem.whole
    assert whole is not None
    split, alone = folds.rounds[repeat].split, not linear.coefficients
    # The estimators see every control, also those that a linear fit's unit effects would absorb.
    everything = panel.reader(panel.roles.numeric, panel.roles.categorical)
    arrays = concatenate([everything.read(part) for part in panel.parts]).with_numbers(whole.numbers)
    treatments = [
        _task(problem, each.name, "treatment", alone) for each in problem.dictionary.design.treatments
    ]
    outcome = _task(problem, panel.roles.outcome, "outcome", alone)
    tasks = {task.target: task for task in (*treatments, outcome)}
    size = 24.0 * panel.rows * max(task.width for task in tasks.values()) * workspace.local.workers
    workspace.require_memory(
        size, "The learner's table of features", "Use fewer controls, or learner: lasso."
    )
    block, own_fold = split.block_of(arrays, 0), split.fold_of(arrays, 0)
    rows = whole.rows(problem.dictionary.design.layout)

    spells = problem.dictionary.windows.spells(arrays) if problem.dictionary.windows else None

    def means_of(fold: int) -> Means:
        training = split.trains[fold][block]
        return Means(
            arrays,
            training,
            panel.unit_count,
            folds.unit_effects,
            bool(problem.config.model.time_effects),
            spells,
        )

    def fit_fold(fold: int) -> dict[str, Learnt]:
        means = means_of(fold)
        # OpenMP's limit belongs to the thread that sets it.
        with threadpool_limits(max(1, workspace.local.workers // split.count), user_api="openmp"):
            if alone:
                learnt = {name: predict_directly(task, means) for name, task in tasks.items()}
            else:
                learnt = refine(
                    treatments, outcome, means, _linear_residuals(problem, linear, whole, rows, fold)
                )
        return {
            name: replace(each, predictions=each.predictions[own_fold == fold])
            for name, each in learnt.items()
        }

    # Caught here, once: catching warnings is not safe inside threads.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = list(workspace.map("learners", fit_fold, range(split.count), where="here"))
    others = [str(each.message) for each in caught if each.category.__name__ != "ConvergenceWarning"]
    for text in dict.fromkeys(others):
        workspace.progress.announce(f"The learner warned: {text}")
    fits = [(name, fold) for name in tasks for fold in range(split.count)]
    # Where no fit ran to its limit, a warning about convergence cannot be pinned on any one of them.
    suspects = [(name, fold) for name, fold in fits if fitted[fold][name].ran_to_its_limit] or fits

    predictions = {name: np.zeros(arrays.count) for name in tasks}
    for name, fold in fits:
        predictions[name][own_fold == fold] = fitted[fold][name].predictions
    table = pl.DataFrame([pl.Series(name, values) for name, values in predictions.items()])
    parts = [
        workspace.store.put(
            f"predictions-{repeat}-{each.number:05d}", table.slice(each.first_row, each.part.rows)
        )
        for each in panel.partitions
    ]
    effects = linear.unit_effects
    if alone and folds.unit_effects != "none":
        every = [means_of(fold) for fold in range(split.count)]
        effects = {
            name: np.array([means.of_units(arrays.numbers[name]) for means in every]) for name in tasks
        }
    return replace(linear, unit_effects=effects, predictions=parts), suspects if len(others) < len(
        caught
    ) else []


def _linear_residuals(
    problem: Problem, linear: FittedRound, arrays: Arrays, rows: Rows, fold: int
) -> dict[str, Floats]:
    """Of all rows under one fold's equations. The outcome's is at the actual treatment."""
    design, logit = problem.dictionary.design, problem.config.first_stage.treatment_link == "logit"
    residuals = {}
    for equation in design.equations:
        name = equation.name
        index = design.layout.predict(rows, linear.coefficients[name][fold])
        if name in linear.unit_effects:
            index += linear.unit_effects[name][fold][arrays.unit]
        residuals[name] = arrays.numbers[name] - equation.prediction(
            index, logit and equation is not design.outcome
        )
    windows = problem.dictionary.windows
    spells = windows and windows.spells(arrays)
    return {name: spells.within(each) for name, each in residuals.items()} if spells else residuals


def _task(problem: Problem, target: str, role: Literal["treatment", "outcome"], alone: bool) -> Task:
    panel, settings, given = problem.panel, problem.config.first_stage, problem.estimators
    offered = [
        c for c in panel.roles.controls if not (problem.dictionary.expanded and panel.roles.is_modifier(c))
    ]
    controls = [c.columns for c in offered if (c.in_treatment if role == "treatment" else c.in_outcome)]
    if not alone:
        # Their levels have no mean left, so the training rows' mean would give the held-out rows' away.
        design = problem.dictionary.design
        removed = [set(design.layout.factors[term.factor].names) for term in design.removed_controls]
        controls = [columns for columns in controls if set(columns) not in removed]
    # The learner finds interactions with categories itself.
    numeric = [[name for name in columns if name in panel.spreads] for columns in controls]
    numeric += [[history.name] for history in problem.dictionary.histories]
    classify = alone and role == "treatment" and settings.treatment_link == "logit"
    if given and classify and not hasattr(given[role], "predict_proba"):
        raise ConfigError("first_stage.treatment_link: logit needs a treatment learner with predict_proba.")
    return Task(
        target=target,
        numeric=[list(names) for names in dict.fromkeys(map(tuple, numeric)) if names],
        categorical={
            n: panel.groupings[n].size for columns in controls for n in columns if n in panel.groupings
        },
        estimator=given[role] if given else named_estimator(settings, classify, problem.config.folds.seed),
        seed=problem.config.folds.seed,
        standardize=not given and settings.learner == "neural_network",
    )
