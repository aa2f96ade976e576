"""What `model.event_study` needs of the other settings."""

from orthopanel.config.models import Config

_ONE_LEVEL = "it compares each unit with its own level over all of its untreated periods"
_LEAST_SQUARES = "it fits all untreated rows by least squares, with no folds and no penalty"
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
    data, model, cluster = config.data, config.model, config.inference.cluster
    lagged = [name for name in (model.outcome, *model.treatment) if data.lags.get(name)]
    is_one_level = cluster in ("auto", "unit") or (
        isinstance(cluster, list) and len(cluster) == 1 and cluster != [data.time]
    )
    checks = [
        (len(model.treatment) > 1, "a second model.treatment", "it follows the adoption of one"),
        *(
            (True, f"data.lags.{name}", "after adoption, that lag would hold part of the effect")
            for name in lagged
        ),
        (model.instruments, "model.instruments", "it takes the dates of adoption as given"),
        (model.horizons, "model.horizons", "its own table has the effect at every time since adoption"),
        (
            model.outcome_link == "log",
            "model.outcome_link: log",
            "it compares means, of the count itself or of a logarithm from data.derive",
        ),
        (model.unit_effects in ("sparse", "none"), f"model.unit_effects: {model.unit_effects}", _ONE_LEVEL),
        (isinstance(model.window, int), f"model.window: {model.window}", _ONE_LEVEL),
        (model.local_trends is True, "model.local_trends: true", _ONE_LEVEL),
        (
            model.time_effects is False,
            "model.time_effects: false",
            "any common trend would pass for an effect",
        ),
        (
            model.group_history is True,
            "model.group_history: true",
            "that history would hold part of the effect",
        ),
        (
            model.group_slopes is True,
            "model.group_slopes: true",
            "it takes only named controls, such as x:group",
        ),
        (model.treatment_controls, "model.treatment_controls", "it has no equation for the treatment"),
        (config.inference.average_by, "inference.average_by", "it averages treated rows by data.weight"),
        (
            not is_one_level,
            f"inference.cluster: {cluster if isinstance(cluster, str) else ', '.join(cluster)}",
            "its clusters must hold whole units, whose rows share the error of one level",
        ),
    ]
    # A run's own config.yaml states `refit`.
    for name in ("folds", "first_stage", "second_stage", "debias"):
        for key, value in getattr(config, name).model_dump(exclude_defaults=True).items():
            is_used = key not in ("refit", "seed") and value != _TAKEN.get(name, {}).get(key)
            checks.append((is_used, f"{name}.{key}", _LEAST_SQUARES))
    return {setting: reason for is_there, setting, reason in checks if is_there}
