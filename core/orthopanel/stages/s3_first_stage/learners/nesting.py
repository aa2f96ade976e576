"""Gets a seed and the rows' weights to the estimators inside a pipeline, a search or an ensemble."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from orthopanel.config.learners import Estimator
from orthopanel.errors import ConfigError

# NumPy's older generator, which scikit-learn uses, takes seeds below this.
_SEEDS = 2**32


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
