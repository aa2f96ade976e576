"""The first stage with scikit-learn estimators, alone or on top of the linear equations.

They leave held-out predictions behind, never pickled models.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.config.learners import named_estimator
from orthopanel.design.layout import Rows
from orthopanel.design.reader import TIME_CELL, Arrays, concatenate
from orthopanel.design.windows import Spells
from orthopanel.errors import ConfigError, DataError
from orthopanel.solvers.penalties import plugin_penalty
from orthopanel.stages.s3_first_stage.learners.scikit import LearningTask, Learnt, learn
from orthopanel.stages.s3_first_stage.problem import FirstStageInputs, FittedRound


@dataclass(frozen=True)
class Means:
    arrays: Arrays
    training: Flags
    units: int
    unit_effects: str
    time_effects: bool
    # Only under local effects.
    spells: Spells | None

    def of_rows(self, values: Floats) -> Floats | None:
        """Each row's unit effect: its spell's mean, or its unit's over the training rows."""
        if self.spells:
            values = values - self.of_periods(values)
            return values - self.spells.within(values)
        return None if self.unit_effects == "none" else self.of_units(values)[self.arrays.unit]

    def of_units(self, values: Floats) -> Floats:
        """Each unit's mean over its training rows, less the period's and the overall mean."""
        unit, training = self.arrays.unit, self.training
        values = values - self.of_periods(values)
        values = values - self._by(np.zeros(len(unit), dtype=np.int64), 1, values, training)[0]
        effects = self._by(unit, self.units, values, training)
        if self.unit_effects == "sparse":
            rows, count = np.bincount(unit[training], minlength=self.units), int(training.sum())
            noise = float(np.std((values - effects[unit])[training]))
            effects[np.abs(effects) * np.sqrt(rows / count) <= plugin_penalty(noise, count, self.units)] = 0.0
        return effects

    def of_periods(self, values: Floats) -> Floats:
        """For each row, the mean over its own time cell."""
        if not self.time_effects:
            return np.zeros(len(values))
        period = self.arrays.codes[TIME_CELL]
        return self._by(period, int(period.max()) + 1, values, slice(None))[period]

    def fitted(self, values: Floats) -> Floats:
        """For each row, its unit's effect plus its period's."""
        effects = self.of_rows(values)
        fitted = np.zeros(len(values)) if effects is None else effects
        return fitted + self.of_periods(values - fitted)

    def _by(self, codes: Ints, size: int, values: Floats, among: Flags | slice) -> Floats:
        totals = np.bincount(codes[among], self.arrays.weighted(np.ones(len(values)))[among], size)
        sums = np.bincount(codes[among], self.arrays.weighted(values)[among], size)
        return np.divide(sums, totals, out=np.zeros(size), where=totals > 0)


def predict_directly(task: LearningTask, means: Means) -> Learnt:
    """means + f(X, X − its means), where f is fitted to the target less its means."""
    arrays = means.arrays
    target, numbers = arrays.numbers[task.target], task.numbers(arrays)
    if means.unit_effects != "none" or means.time_effects:
        numbers += [values - means.fitted(values) for values in numbers]
    if not task.classifies:
        offset = means.fitted(target)
        learnt = learn(task, arrays, numbers, target - offset, means.training)
        return Learnt(offset + learnt.predictions, learnt.ran_to_its_limit)
    if not np.isin(target, (0.0, 1.0)).all():
        raise DataError(f"A classifier cannot predict '{task.target}', which has values other than 0 and 1.")
    # Nothing can be subtracted from a class, so the unit's mean becomes a feature.
    effects = means.of_rows(target)
    return learn(task, arrays, numbers + ([] if effects is None else [effects]), target, means.training)


def refine(
    treatments: list[LearningTask], outcome: LearningTask, means: Means, left: dict[str, Floats]
) -> dict[str, Learnt]:
    """What to add to each equation's linear prediction, given what that prediction `left`."""
    arrays, training = means.arrays, means.training
    left = {name: each - means.of_periods(each) for name, each in left.items()}

    def fit(task: LearningTask, response: Floats) -> Learnt:
        learnt = learn(task, arrays, task.numbers(arrays), response, training)
        # The linear stage's unit effects hold each unit's mean curvature, which is now counted twice.
        excess = None if means.unit_effects == "sparse" else means.of_rows(learnt.predictions)
        return learnt if excess is None else replace(learnt, predictions=learnt.predictions - excess)

    learnt = {task.target: fit(task, left[task.target]) for task in treatments}
    explained = np.array([each.predictions for each in learnt.values()])
    of_treatments, of_outcome = np.array([left[name] for name in learnt]), left[outcome.target]
    # The curvature biased the linear outcome equation's effect. The refined treatment residuals are free of
    # it, so as instruments they measure that bias; left in, it would put the treatment's noise in the target.
    instruments = arrays.weighted(of_treatments - explained)[:, training]
    jacobian = instruments @ of_treatments[:, training].T
    bias = np.linalg.lstsq(jacobian, instruments @ of_outcome[training], rcond=1e-10)[0]
    rest = fit(outcome, of_outcome - bias @ of_treatments)
    return learnt | {outcome.target: replace(rest, predictions=rest.predictions + bias @ explained)}


def fit_estimators(
    problem: FirstStageInputs, repeat: int, linear: FittedRound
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
    problem: FirstStageInputs, linear: FittedRound, arrays: Arrays, rows: Rows, fold: int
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


def _task(
    problem: FirstStageInputs, target: str, role: Literal["treatment", "outcome"], alone: bool
) -> LearningTask:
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
    return LearningTask(
        target=target,
        numeric=[list(names) for names in dict.fromkeys(map(tuple, numeric)) if names],
        categorical={
            n: panel.groupings[n].size for columns in controls for n in columns if n in panel.groupings
        },
        estimator=given[role] if given else named_estimator(settings, classify, problem.config.folds.seed),
        seed=problem.config.folds.seed,
        standardize=not given and settings.learner == "neural_network",
    )
