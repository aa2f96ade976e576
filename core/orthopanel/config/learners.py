"""The scikit-learn learners a config can name, and their defaults."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from orthopanel.config.models import SCIKIT_LEARNERS, FirstStage
from orthopanel.errors import ConfigError, did_you_mean, missing_extra

# Any object with scikit-learn's fit and predict.
Estimator = Any

# These err toward overfitting: noise in the two equations is independent and costs only width, while
# what both miss is bias.
DEFAULTS: dict[str, dict[str, Any]] = {
    "random_forest": {"n_estimators": 100, "min_samples_leaf": 5, "max_features": 0.5},
    "boosting": {"max_iter": 150, "max_leaf_nodes": 6, "early_stopping": False},
    "neural_network": {
        "hidden_layer_sizes": (32, 16),
        "solver": "lbfgs",
        "alpha": 10.0,
        "tol": 4e-3,
        "max_iter": 2000,
    },
}


def require_learner(settings: FirstStage) -> None:
    """Fail before any work if the learner's package is missing or its parameters are unknown."""
    if settings.learner == "glmnet" and not _is_installed("glmnet"):
        raise missing_extra("glmnet", "first_stage.learner: glmnet")
    if settings.learner in SCIKIT_LEARNERS:
        if not _is_installed("sklearn"):
            raise missing_extra("ml", f"first_stage.learner: {settings.learner}")
        named_estimator(settings, classifier=False, seed=0)


def named_estimator(settings: FirstStage, classifier: bool, seed: int) -> Estimator:
    from sklearn import ensemble, neural_network

    estimator = {
        "random_forest": (ensemble.RandomForestRegressor, ensemble.RandomForestClassifier),
        "boosting": (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier),
        "neural_network": (neural_network.MLPRegressor, neural_network.MLPClassifier),
    }[settings.learner][classifier]()
    known = estimator.get_params()
    for name in settings.params:
        if name not in known:
            raise ConfigError(
                f"first_stage.params: {type(estimator).__name__} has no parameter "
                f"'{name}'.{did_you_mean(name, known)}"
            )
    return estimator.set_params(**{"random_state": seed, **DEFAULTS[settings.learner], **settings.params})


def given_estimators(learner: Estimator | Mapping[str, Estimator]) -> dict[str, Estimator]:
    """One estimator for both equations, or a mapping with one for each."""
    if not _is_installed("sklearn"):
        raise missing_extra("ml", "A scikit-learn learner")
    pair = dict(learner) if isinstance(learner, Mapping) else {"treatment": learner, "outcome": learner}
    usable = all(
        hasattr(each, "fit") and hasattr(each, "predict") and not isinstance(each, type)
        for each in pair.values()
    )
    if set(pair) != {"treatment", "outcome"} or not usable:
        raise ConfigError(
            "The learner must be a scikit-learn estimator, or {'treatment': estimator, 'outcome': estimator}."
        )
    return pair


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except (ImportError, ValueError):
        return False
