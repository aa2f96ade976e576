"""What `model.event_study` needs of the other settings."""

from orthopanel.config.models import SCIKIT_LEARNERS, Config

_ONE_LEVEL = "it compares each unit with its own level over all of its untreated periods"
_LEAST_SQUARES = "it fits all untreated rows by least squares, with no folds"
_WHOLE_UNITS = "it needs one level of clusters that hold whole units, whose rows share an error"
_ANY = ()
# Each key, the values of it that cannot work, and why.
_REFUSED: list[tuple[str, tuple[object, ...], str]] = [
    ("model.instruments", _ANY, "it takes the dates of adoption as given"),
    ("model.cross_prices", _ANY, "it follows the adoption of one treatment"),
    ("model.horizons", _ANY, "its own table has the effect at every time since adoption"),
    ("model.outcome_link", ("log",), "it compares means, of a count itself or of a derived logarithm"),
    ("model.unit_effects", ("sparse", "none"), _ONE_LEVEL),
    ("model.local_trends", (True,), _ONE_LEVEL),
    ("model.time_effects", (False,), "any common trend would pass for an effect"),
    ("model.group_history", (True,), "that history would hold part of the effect"),
    ("model.group_slopes", (True,), "it takes only the controls that are named, such as x:group"),
    ("model.treatment_controls", _ANY, "it has no equation for the treatment"),
    ("first_stage.learner", ("glmnet", *SCIKIT_LEARNERS), _LEAST_SQUARES),
    ("first_stage.treatment_link", ("logit",), "it has no equation for the treatment"),
    ("second_stage.estimator", ("group_lasso",), _LEAST_SQUARES),
    ("second_stage.penalty", ("cv",), _LEAST_SQUARES),
    ("inference.average_by", _ANY, "it averages treated rows by data.weight"),
    ("inference.cluster", ("none", "time"), _WHOLE_UNITS),
]
# Settings that the design takes, whatever their default. Stating them changes nothing.
_TAKEN: dict[str, dict[str, object]] = {
    "model": {"window": "all", "local_trends": False, "group_history": False, "group_slopes": False},
    "first_stage": {"learner": "ols"},
    "second_stage": {"estimator": "ols"},
}


def with_event_design(config: Config) -> Config:
    """The config, with the settings that an event study takes in place of their defaults."""
    if not config.model.event_study:
        return config
    return config.model_copy(
        update={name: getattr(config, name).model_copy(update=taken) for name, taken in _TAKEN.items()}
    )


def conflicts(config: Config) -> dict[str, str]:
    """Each setting that an event study cannot work with, and why."""
    settings, cluster = config.model_dump(), config.inference.cluster
    found = {}
    for key, values, reason in _REFUSED:
        section, name = key.split(".")
        value = settings[section][name]
        if values is _ANY and value:
            found[key] = reason
        elif value in values:
            found[f"{key}: {str(value).lower()}"] = reason
    if isinstance(config.model.window, int):
        found[f"model.window: {config.model.window}"] = _ONE_LEVEL
    if isinstance(cluster, list) and (len(cluster) > 1 or cluster == [config.data.time]):
        found[f"inference.cluster: [{', '.join(cluster)}]"] = _WHOLE_UNITS
    if len(config.model.treatment) > 1:
        found["a second model.treatment"] = "it follows the adoption of one"
    for name in filter(config.data.lags.get, (config.model.outcome, *config.model.treatment)):
        found[f"data.lags.{name}"] = "after adoption, that lag would hold part of the effect"
    return found
