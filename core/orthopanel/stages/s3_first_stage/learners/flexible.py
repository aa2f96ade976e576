"""The first stage with scikit-learn estimators, alone or on top of the linear equations.

They leave held-out predictions behind, never pickled models.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from orthopanel._base.arrays import Flags, Floats
from orthopanel.config.learners import named_estimator
from orthopanel.design.layout import Rows
from orthopanel.design.reader import TIME_CELL, Arrays, concatenate
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.errors import ConfigError, DataError
from orthopanel.runtime.workspace import Part
from orthopanel.stages.s3_first_stage.inputs import FirstStageInputs, FoldModel, FoldModels
from orthopanel.stages.s3_first_stage.learners.scikit import LearningTask, Learnt, learn


@dataclass(frozen=True)
class Means:
    """Unit and time effects as plain means of a column, for one fold."""

    arrays: Arrays
    training: Flags
    units: int
    effects: UnitEffects
    time_effects: bool

    def of_rows(self, values: Floats) -> Floats:
        """Each row's unit effect, in the values less their time effects."""
        return self.effects.of_rows(self.arrays, values - self.of_periods(values), self.training, self.units)

    def of_units(self, values: Floats) -> Floats:
        """Each unit's effect over its training rows, in the values less their time effects."""
        return self.effects.of_units(self.arrays, values - self.of_periods(values), self.training, self.units)

    def of_periods(self, values: Floats) -> Floats:
        """Each row's time effect: the mean over its own time cell."""
        if not self.time_effects:
            return np.zeros(len(values))
        cell = self.arrays.codes[TIME_CELL]
        return self.arrays.means_by(cell, int(cell.max()) + 1, values)[cell]

    def fitted(self, values: Floats) -> Floats:
        """Each row's unit effect plus its time effect."""
        effects = self.of_rows(values)
        return effects + self.of_periods(values - effects)


def predict_directly(task: LearningTask, means: Means) -> Learnt:
    """Predict a target in every row with the estimator alone, as plain double machine learning does.

    The prediction is the target's unit and time `means`, plus a function fitted to what they leave. Its
    features are the controls, and the controls less their own means. It never sees a unit's identity.
    """
    arrays = means.arrays
    target, numbers = arrays.numbers[task.target], task.numbers(arrays)
    if means.effects.exist or means.time_effects:
        numbers += [values - means.fitted(values) for values in numbers]
    if not task.classifies:
        offset = means.fitted(target)
        learnt = learn(task, arrays, numbers, target - offset, means.training)
        return Learnt(offset + learnt.predictions, learnt.ran_to_its_limit)
    if not np.isin(target, (0.0, 1.0)).all():
        raise DataError(f"A classifier cannot predict '{task.target}', which has values other than 0 and 1.")
    # Nothing can be subtracted from a class, so the unit's mean becomes a feature.
    numbers += [means.of_rows(target)] if means.effects.exist else []
    return learn(task, arrays, numbers, target, means.training)


def learn_remainder(task: LearningTask, means: Means, left: Floats) -> Learnt:
    """Fit the estimator to `left`, the residuals of a linear fit, and predict them in every row.

    Trees and networks approximate straight lines and unit effects poorly, and their errors in the two
    equations go together, which biases the effect. After a linear fit they need learn only the curvature.
    """
    learnt = learn(task, means.arrays, task.numbers(means.arrays), left, means.training)
    if means.effects.assumes_few:
        return learnt
    # The linear stage's unit effects hold each unit's mean curvature, which would now count twice.
    return replace(learnt, predictions=learnt.predictions - means.of_rows(learnt.predictions))


def refine(
    tasks: list[LearningTask], means: Means, left: dict[str, Floats], is_later: bool
) -> dict[str, Learnt]:
    """Learn, for one fold, what to add to each equation's linear prediction. `left` has its residuals.

    The outcome's task comes last. The others are its treatments, unless the targets are those of a later
    horizon (`is_later`).
    """
    arrays, training, outcome = means.arrays, means.training, tasks[-1]
    left = {name: each - means.of_periods(each) for name, each in left.items()}
    learnt = {task.target: learn_remainder(task, means, left[task.target]) for task in tasks[:-1]}
    if is_later:
        return learnt | {outcome.target: learn_remainder(outcome, means, left[outcome.target])}
    explained = np.array([each.predictions for each in learnt.values()])
    of_treatments, of_outcome = np.array([left[name] for name in learnt]), left[outcome.target]
    # The curvature biased the linear outcome equation's effect. The refined treatment residuals are free of
    # it, so as instruments they measure that bias; left in, it would put the treatment's noise in the target.
    instruments = arrays.weighted(of_treatments - explained)[:, training]
    jacobian = instruments @ of_treatments[:, training].T
    bias = np.linalg.lstsq(jacobian, instruments @ of_outcome[training], rcond=1e-10)[0]
    rest = learn_remainder(outcome, means, of_outcome - bias @ of_treatments)
    return learnt | {outcome.target: replace(rest, predictions=rest.predictions + bias @ explained)}


def fit_estimators(
    inputs: FirstStageInputs, repeat: int, linear: FoldModels
) -> tuple[FoldModels, list[Part]]:
    """Fits an estimator for each equation and fold: after the `linear` models, or alone if they are empty.

    Returns the models, marked where an estimator did not converge, and each partition's held-out predictions.
    """
    panel, dictionary, workspace, whole = inputs.panel, inputs.dictionary, inputs.workspace, inputs.whole
    assert whole is not None
    split, design, effects = inputs.folds.rounds[repeat].split, dictionary.design, dictionary.unit_effects
    # The estimators see every control, also those that a linear fit's unit effects would absorb.
    everything = panel.reader(panel.roles.numeric, panel.roles.categorical)
    arrays = concatenate([everything.read(part) for part in panel.parts]).take(inputs.reach)
    arrays = replace(arrays.with_numbers(whole.numbers), weight=whole.weight)
    tasks = [_task(inputs, each.name, "treatment") for each in design.treatments]
    tasks.append(_task(inputs, design.outcome.name, "outcome"))
    size = 24.0 * panel.rows * max(task.width for task in tasks) * workspace.local.workers
    workspace.require_memory(
        size, "The learner's table of features", "Use fewer controls, or learner: lasso."
    )
    block, own_fold, rows = split.block_of(arrays, 0), split.fold_of(arrays, 0), whole.rows(design.layout)
    predictions = {name: np.zeros(arrays.count) for name in linear}
    unexplained = {name: np.zeros(arrays.count) for name in linear}

    def means_of(fold: int) -> Means:
        return Means(arrays, split.trains[fold][block], panel.unit_count, effects, inputs.folds.time_effects)

    def fit_fold(fold: int) -> dict[str, bool]:
        """Fills in the fold's own rows. Returns whether each equation's estimator ran to its limit."""
        means, own, left = means_of(fold), own_fold == fold, arrays.numbers
        # OpenMP's limit belongs to the thread that sets it.
        with threadpool_limits(max(1, workspace.local.workers // split.count), user_api="openmp"):
            if inputs.is_linear:
                left = _linear_residuals(
                    inputs, {name: each[fold] for name, each in linear.items()}, whole, rows
                )
                learnt = refine(tasks, means, left, is_later=inputs.horizon > 0)
            else:
                learnt = {task.target: predict_directly(task, means) for task in tasks}
        for name, each in learnt.items():
            predictions[name][own] = each.predictions[own]
            unexplained[name][own] = left[name][own] - each.predictions[own]
        return {name: each.ran_to_its_limit for name, each in learnt.items()}

    # Caught here, once: catching warnings is not safe inside threads.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        at_limit = list(workspace.map("learners", fit_fold, range(split.count), where="here"))
    others = [str(each.message) for each in caught if each.category.__name__ != "ConvergenceWarning"]
    for text in dict.fromkeys(others):
        workspace.progress.announce(f"The learner warned: {text}")
    # Where no fit ran to its limit, a warning about convergence cannot be pinned on any one of them.
    suspects_all = not any(any(each.values()) for each in at_limit)

    def finished(name: str, fold: int, model: FoldModel) -> FoldModel:
        if len(others) < len(caught) and (suspects_all or at_limit[fold][name]):
            model = replace(model, record=model.record._replace(converged=False))
        # These are only reported, since the predictions hold them already.
        if effects.exist and not inputs.is_linear and not inputs.horizon:
            model = replace(model, unit_effects=means_of(fold).of_units(arrays.numbers[name]))
        return model

    if inputs.reach is not None:
        for name, values in predictions.items():
            predictions[name] = np.zeros(panel.rows)
            # Stage 4 removes the time effects of the held-out residuals only in the period itself.
            predictions[name][inputs.reach] = values + means_of(0).of_periods(unexplained[name])
    table, prefix = pl.DataFrame(predictions), f"horizon-{inputs.horizon}-" if inputs.horizon else ""
    parts = [
        workspace.store.put(
            f"{prefix}predictions-{repeat}-{each.number:05d}", table.slice(each.first_row, each.part.rows)
        )
        for each in panel.partitions
    ]
    return {name: [finished(name, *pair) for pair in enumerate(each)] for name, each in linear.items()}, parts


def _linear_residuals(
    inputs: FirstStageInputs, models: dict[str, FoldModel], arrays: Arrays, rows: Rows
) -> dict[str, Floats]:
    """Each target less one fold's linear prediction, in all rows. The outcome's is at P, not p̂."""
    design, logit = inputs.dictionary.design, inputs.config.first_stage.treatment_link == "logit"
    residuals = {}
    for equation, model in zip(design.equations, models.values(), strict=True):
        assert model.coefficients is not None
        index = design.layout.predict(rows, model.coefficients)
        if model.unit_effects is not None:
            index += model.unit_effects[arrays.unit]
        left = arrays.numbers[equation.name] - equation.prediction(
            index, logit and equation is not design.outcome
        )
        residuals[equation.name] = inputs.dictionary.unit_effects.remove(arrays, left)
    return residuals


def _task(inputs: FirstStageInputs, target: str, role: Literal["treatment", "outcome"]) -> LearningTask:
    """Choose the estimator and the features for one target. A later treatment has the outcome's controls."""
    panel, settings, given, alone = (
        inputs.panel,
        inputs.config.first_stage,
        inputs.estimators,
        not inputs.is_linear,
    )
    like_outcome = role == "outcome" or inputs.horizon > 0
    offered = [
        c for c in panel.roles.controls if not (inputs.dictionary.expanded and panel.roles.is_modifier(c))
    ]
    controls = [c.columns for c in offered if (c.in_outcome if like_outcome else c.in_treatment)]
    if not alone:
        # Their levels have no mean left, so the training rows' mean would give the held-out rows' away.
        design = inputs.dictionary.design
        removed = [set(design.layout.factors[term.factor].names) for term in design.removed_controls]
        controls = [columns for columns in controls if set(columns) not in removed]
    # The learner finds interactions with categories itself.
    numeric = [[name for name in columns if name in panel.spreads] for columns in controls]
    numeric += [[each.name] for each in inputs.dictionary.made_controls]
    classify = alone and role == "treatment" and settings.treatment_link == "logit"
    if given and classify and not hasattr(given[role], "predict_proba"):
        raise ConfigError("first_stage.treatment_link: logit needs a treatment learner with predict_proba.")
    return LearningTask(
        target=target,
        numeric=[list(names) for names in dict.fromkeys(map(tuple, numeric)) if names],
        categorical={
            n: panel.groupings[n].size for columns in controls for n in columns if n in panel.groupings
        },
        estimator=given[role] if given else named_estimator(settings, classify, inputs.config.folds.seed),
        seed=inputs.config.folds.seed,
        standardize=not given and settings.learner == "neural_network",
    )
