"""Held-out predictions of one column by a scikit-learn estimator.

The learner never sees a unit's identity. Unit and period means, taken over training rows, are removed
from the target, and each numeric control is offered both as it is and less its own means.
"""

from dataclasses import dataclass

import numpy as np

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.design.reader import Arrays
from orthopanel.errors import ConfigError, DataError
from orthopanel.learners.estimators import Estimator
from orthopanel.solvers.penalties import plugin_penalty

# Above this many levels, a categorical column enters as its levels' mean target instead of as dummies.
MOST_DUMMIES = 64


@dataclass(frozen=True)
class Task:
    target: str
    # Each numeric feature is a product of columns.
    numeric: list[list[str]]
    categorical: dict[str, int]
    estimator: Estimator
    standardize: bool
    unit_effects: str
    time_effects: bool

    @property
    def width(self) -> int:
        dummies = sum(size if size <= MOST_DUMMIES else 1 for size in self.categorical.values())
        return 2 * len(self.numeric) + dummies + 1


@dataclass(frozen=True)
class HeldOut:
    predictions: Floats
    unit_effects: Floats | None
    stopped_by_itself: bool


def predict_held_out(task: Task, arrays: Arrays, training: Flags, held_out: Flags, units: int) -> HeldOut:
    from sklearn.base import clone, is_classifier

    weight = np.ones(arrays.count) if arrays.weight is None else arrays.weight
    target = arrays.numbers[task.target]
    classifier = hasattr(task.estimator, "__sklearn_tags__") and is_classifier(task.estimator)
    if classifier and not np.isin(target, (0.0, 1.0)).all():
        raise DataError(f"A classifier cannot predict '{task.target}', which has values other than 0 and 1.")
    means = _Means(arrays, weight, training, units, task)
    effects = means.unit_effects(target)
    offset = np.zeros(arrays.count) if classifier else means.fitted(target, effects)
    features = _features(task, arrays, means, target - offset)
    if classifier and effects is not None:
        features.append(effects[arrays.unit])
    response = (target - offset)[training]
    if not features or np.ptp(response) == 0:
        return HeldOut(offset[held_out] + np.average(response, weights=weight[training]), effects, True)
    matrix = np.column_stack(features)
    centre, scale = 0.0, 1.0
    if task.standardize:
        spread = matrix[training].std(axis=0)
        matrix = (matrix - matrix[training].mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        if not classifier:
            centre, scale = response.mean(), response.std()
    estimator = clone(task.estimator, safe=False)
    weighting = {} if arrays.weight is None else {"sample_weight": weight[training]}
    try:
        estimator.fit(matrix[training], (response - centre) / scale, **weighting)
    except (ValueError, TypeError) as failure:
        cause = str(failure).strip().splitlines()[0]
        error = ConfigError if "parameter" in cause or "argument" in cause else DataError
        raise error(
            f"first_stage: {type(estimator).__name__} could not be fitted to '{task.target}': {cause}"
        ) from None
    if classifier and hasattr(estimator, "predict_proba"):
        predictions = estimator.predict_proba(matrix[held_out])[:, 1]
    else:
        predictions = np.ravel(estimator.predict(matrix[held_out])) * scale + centre
    if not np.isfinite(predictions).all():
        raise DataError(
            f"first_stage: {type(estimator).__name__} predicted NaN or infinity for '{task.target}'."
        )
    stopped_by_itself = _iterations(estimator) < (getattr(estimator, "max_iter", None) or np.inf)
    return HeldOut(offset[held_out] + predictions, effects, stopped_by_itself)


def _iterations(estimator: Estimator) -> int:
    done = getattr(estimator, "n_iter_", None)
    return 0 if done is None else int(np.max(done))


@dataclass(frozen=True)
class _Means:
    arrays: Arrays
    weight: Floats
    training: Flags
    units: int
    task: Task

    def by(self, codes: Ints, size: int, values: Floats, among: Flags | slice, prior: float = 0.0) -> Floats:
        weight = self.weight[among]
        totals = np.bincount(codes[among], weight, size) + prior
        sums = np.bincount(codes[among], weight * values[among], size)
        return np.divide(sums, totals, out=np.zeros(size), where=totals > 0)

    def period_effects(self, values: Floats) -> Floats:
        """Each period's mean over its own cross-section."""
        period = self.arrays.period
        return self.by(period, int(period.max()) + 1, values, slice(None))[period]

    def unit_effects(self, values: Floats) -> Floats | None:
        if self.task.unit_effects == "none":
            return None
        unit, training = self.arrays.unit, self.training
        if self.task.time_effects:
            values = values - self.period_effects(values)
        values = values - np.average(values[training], weights=self.weight[training])
        effects = self.by(unit, self.units, values, training)
        if self.task.unit_effects == "sparse":
            rows, count = np.bincount(unit[training], minlength=self.units), int(training.sum())
            noise = float(np.std((values - effects[unit])[training]))
            effects[np.abs(effects) * np.sqrt(rows / count) <= plugin_penalty(noise, count, self.units)] = 0.0
        return effects

    def fitted(self, values: Floats, effects: Floats | None) -> Floats:
        fitted = np.zeros(len(values)) if effects is None else effects[self.arrays.unit]
        return fitted + self.period_effects(values - fitted) if self.task.time_effects else fitted


def _features(task: Task, arrays: Arrays, means: _Means, response: Floats) -> list[Floats]:
    features = [np.prod([arrays.numbers[name] for name in names], axis=0) for names in task.numeric]
    if task.unit_effects != "none" or task.time_effects:
        features += [values - means.fitted(values, means.unit_effects(values)) for values in features]
    for name, size in task.categorical.items():
        codes = arrays.codes[name]
        if size <= MOST_DUMMIES:
            features += [(codes == level).astype(float) for level in range(size)]
        else:
            centred = response - response[means.training].mean()
            features.append(means.by(codes, size, centred, means.training, prior=10.0)[codes])
    return features
