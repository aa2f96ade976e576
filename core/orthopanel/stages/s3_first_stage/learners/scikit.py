"""Fits a scikit-learn estimator to one column, and predicts every row."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel.config.learners import Estimator
from orthopanel.design.reader import Arrays
from orthopanel.errors import ConfigError, DataError

# Above this many levels, a categorical column enters as its levels' mean target instead of as dummies.
MOST_DUMMIES = 64
# A level's mean target is drawn toward the overall one as if by this many rows.
_PRIOR_ROWS = 10.0
# NumPy's older generator, which scikit-learn uses, takes seeds below this.
_SEEDS = 2**32


@dataclass(frozen=True)
class LearningTask:
    """One column to predict, its features, and the estimator to do it."""

    target: str
    # Each numeric feature is a product of columns.
    numeric: list[list[str]]
    categorical: dict[str, int]
    estimator: Estimator
    seed: int
    standardize: bool

    @property
    def width(self) -> int:
        """The most features there can be."""
        dummies = sum(size if size <= MOST_DUMMIES else 1 for size in self.categorical.values())
        return 2 * len(self.numeric) + dummies + 1

    @property
    def classifies(self) -> bool:
        """Whether the estimator is a classifier."""
        from sklearn.base import is_classifier

        return hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator)

    def numbers(self, arrays: Arrays) -> list[Floats]:
        """The numeric features' values."""
        return [np.prod([arrays.numbers[name] for name in names], axis=0) for names in self.numeric]


@dataclass(frozen=True)
class Learnt:
    """Predictions for every row, and whether the estimator used all of its iterations."""

    predictions: Floats
    ran_to_its_limit: bool


def learn(
    task: LearningTask, arrays: Arrays, numbers: list[Floats], response: Floats, training: Flags
) -> Learnt:
    """Ê[response | features] for every row, from a fresh copy fitted on the training rows."""
    from sklearn import config_context

    weight, known = arrays.weighted(np.ones(arrays.count))[training], response[training]
    features = [*numbers, *_categorical_features(task, arrays, response, training)]
    if not features or np.ptp(known) == 0:
        return Learnt(np.full(arrays.count, np.average(known, weights=weight)), False)
    matrix, centre, scale = np.column_stack(features), 0.0, 1.0
    if task.standardize:
        spread = matrix[training].std(axis=0)
        matrix = (matrix - matrix[training].mean(axis=0)) / np.where(spread > 0, spread, 1.0)
        if not task.classifies:
            centre, scale = known.mean(), known.std()
    estimator, name = seeded_copy(task.estimator, task.seed), type(task.estimator).__name__
    weights = {} if arrays.weight is None else {weight_argument(estimator): weight}
    try:
        # Routing is a setting of the caller's thread alone, and refuses weights that name their step.
        with config_context(enable_metadata_routing=False):
            estimator.fit(matrix[training], (known - centre) / scale, **weights)
        if task.classifies and hasattr(estimator, "predict_proba"):
            predictions = estimator.predict_proba(matrix)[:, 1]
        else:
            predictions = np.ravel(estimator.predict(matrix)) * scale + centre
    except (ValueError, TypeError) as failure:
        cause = str(failure).strip().partition("\n")[0]
        error = ConfigError if "parameter" in cause or "argument" in cause else DataError
        raise error(f"first_stage: {name} could not be fitted to '{task.target}': {cause}") from None
    if not np.isfinite(predictions).all():
        raise DataError(f"first_stage: {name} predicted NaN or infinity for '{task.target}'.")
    iterations, limit = getattr(estimator, "n_iter_", None), getattr(estimator, "max_iter", None)
    return Learnt(
        predictions, iterations is not None and limit is not None and bool(np.max(iterations) >= limit > 0)
    )


def _categorical_features(
    task: LearningTask, arrays: Arrays, response: Floats, training: Flags
) -> list[Floats]:
    features = []
    for name, size in task.categorical.items():
        codes = arrays.codes[name]
        if size <= MOST_DUMMIES:
            features += [(codes == level).astype(float) for level in range(size)]
        else:
            centred = response[training] - response[training].mean()
            rows = np.bincount(codes[training], minlength=size)
            features.append((np.bincount(codes[training], centred, size) / (rows + _PRIOR_ROWS))[codes])
    return features


def seeded_copy(estimator: Estimator, seed: int) -> Estimator:
    """An unfitted copy. Each part without a seed gets its own, or an ensemble's members would be twins."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    unseeded = [part for part in _parts(copy) if getattr(part, "random_state", 0) is None]
    for position, part in enumerate(unseeded):
        part.random_state = (seed + position) % _SEEDS
    return copy


def _parts(value: Any) -> Iterator[Any]:
    """`value` and all that its parameters hold, such as steps, splitters and a search's candidates."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)


def weight_argument(estimator: Estimator) -> str:
    """The keyword of `fit` that takes weights to the estimator that makes the predictions."""
    from sklearn.pipeline import Pipeline

    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{weight_argument(last)}"
    arguments = inspect.signature(estimator.fit).parameters
    if "sample_weight" in arguments:
        return "sample_weight"
    if any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
        # A search, or a transformed target, hands its keywords on to what it wraps.
        wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
        return "sample_weight" if wrapped is None else weight_argument(wrapped)
    raise ConfigError(
        f"first_stage: {type(estimator).__name__} takes no weights. Remove data.weight, or choose a learner "
        "whose fit has sample_weight."
    )
