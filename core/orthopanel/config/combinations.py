"""Settings that are each valid but cannot work together."""

from collections.abc import Iterator

from orthopanel.config.log_scales import is_logarithm
from orthopanel.config.models import SCIKIT_LEARNERS, Config
from orthopanel.errors import ConfigError


def check_combinations(config: Config) -> None:
    for problem in _problems(config):
        raise ConfigError(problem)


def _problems(config: Config) -> Iterator[str]:
    data, model, first, cluster = config.data, config.model, config.first_stage, config.inference.cluster
    lists = {
        "data.unit and data.time": [*data.unit, *([data.time] if data.time else [])],
        "model.outcome and model.treatment": [model.outcome, *model.treatment],
        "model.instruments, model.outcome and model.treatment": [
            *model.instruments,
            model.outcome,
            *model.treatment,
        ],
        "model.heterogeneity and model.hierarchy": [*model.heterogeneity, *model.hierarchy],
        "model.time_effects and data.time": [*model.time_effect_columns, *([data.time] if data.time else [])],
        "data.unit_means": data.unit_means,
        "inference.cluster": cluster if isinstance(cluster, list) else [],
    }
    for keys, names in lists.items():
        if len(set(names)) < len(names):
            repeated = next(name for position, name in enumerate(names) if name in names[:position])
            yield f"'{repeated}' appears twice in {keys}. Name each column once."
    if data.aggregate and not (data.unit or data.time):
        yield "data.aggregate makes one row for each unit and period. Set data.unit, data.time or both."
    if data.time is None:
        for key, wanted in (
            ("data.aggregate.period", data.aggregate and data.aggregate.period),
            ("data.aggregate.fill", data.aggregate and data.aggregate.fill),
            ("folds.scheme: nlo", config.folds.scheme == "nlo"),
            ("model.time_effects", model.time_effects),
            ("model.window", isinstance(model.window, int)),
            ("model.local_trends", model.local_trends is True),
            ("model.group_history", model.group_history is True),
            ("model.horizons", model.horizons),
            ("inference.cluster: time", cluster == "time"),
        ):
            if wanted:
                yield f"{key} needs a time column. Set data.time."
    if not data.unit:
        for key, wanted in (
            ("folds.scheme: unit", config.folds.scheme == "unit"),
            ("model.time_effects", model.time_effects),
            ("inference.cluster: unit", cluster == "unit"),
        ):
            if wanted:
                yield f"{key} needs several units. Set data.unit."
    if data.time is not None and config.folds.scheme in ("auto", "nlo") and config.folds.count < 4:
        yield (
            f"folds.count: {config.folds.count} leaves a middle block nothing to train on once its "
            "neighbours are left out. Use 4 or more."
        )
    for key, wanted in (("window", model.window != "auto"), ("local_trends", model.local_trends is True)):
        if wanted and model.unit_effects != "local":
            yield f"model.{key} needs model.unit_effects: local, not {model.unit_effects}."
    if first.treatment_link == "logit":
        if first.learner in ("ols", "glmnet"):
            yield f"first_stage.treatment_link: logit does not work with learner: {first.learner}. Use lasso."
        if model.time_effects:
            yield (
                "first_stage.treatment_link: logit does not work with model.time_effects, which are "
                "additive. Use treatment_link: identity."
            )
        if config.second_stage.estimator == "group_lasso":
            yield (
                "first_stage.treatment_link: logit does not work with the group Lasso, which residualises "
                "products of the treatment. Use treatment_link: identity."
            )
    if first.learner == "ols" and model.unit_effects == "sparse":
        yield "model.unit_effects: sparse needs a penalty, and first_stage.learner: ols has none. Use local."
    if first.params and first.learner not in SCIKIT_LEARNERS:
        yield f"first_stage.params is for {', '.join(SCIKIT_LEARNERS)}, not for learner: {first.learner}."
    for key, stage in (("first_stage", first), ("second_stage", config.second_stage)):
        if stage.penalty == "plugin" and not stage.standardize:
            yield f"{key}.standardize: false needs another penalty than plugin, which sets its own loadings."
    if config.second_stage.estimator == "group_lasso" and model.group_slopes is True:
        yield (
            "model.group_slopes: true does not work with the group Lasso, which keeps groups out of the "
            "controls."
        )
    if config.debias.symmetrize and config.debias.method != "clime":
        yield "debias.symmetrize applies to debias.method: clime only."
    if config.execution.scheduler and config.execution.backend != "dask":
        yield "execution.scheduler needs execution.backend: dask."
    yield from _unsupported(config)
    if model.outcome_link == "log" and is_logarithm(data.derive.get(model.outcome, "")):
        yield (
            f"model.outcome_link: log takes the logarithm itself, and '{model.outcome}' is one already. "
            "Name the count or amount as model.outcome."
        )
    for name, contrast in config.inference.contrasts.items():
        if contrast.treatment not in (None, *model.treatment):
            yield f"inference.contrasts.{name}.treatment: '{contrast.treatment}' is not in model.treatment."


def _unsupported(config: Config) -> Iterator[str]:
    """What instruments, horizons and the log link cannot be combined with."""
    model, first, second = config.model, config.first_stage, config.second_stage
    cluster = config.inference.cluster
    of_all = {
        "first_stage.treatment_link: logit": first.treatment_link == "logit",
        "second_stage.estimator: group_lasso": second.estimator == "group_lasso",
    }
    # Both need unit effects that take no training rows.
    of_refits = {"model.unit_effects: sparse": model.unit_effects == "sparse"}
    # The folds take one Newton step from a log-linear mean, which is too few to reach a curved one.
    of_log_link = {f"first_stage.learner: {first.learner}": first.learner in SCIKIT_LEARNERS}
    # Both work on each group's sums by cluster, for one treatment.
    of_ratios = {
        "several treatments": len(model.treatment) > 1,
        "model.outcome_link: log": model.outcome_link == "log",
        "two columns in inference.cluster": isinstance(cluster, list) and len(cluster) > 1,
    }
    of_instruments = {
        "a penalty under second_stage, since its moment is solved exactly": second.penalty != "plugin"
        or second.penalize_all,
        "settings under debias, since its moment is solved exactly": not config.debias.may_be_exact,
    }
    of_horizons = {
        "more than one grouping or hierarchy": len(model.heterogeneity) + bool(model.hierarchy) > 1,
        "folds.scheme: random": config.folds.scheme == "random",
        "inference.cluster: none, since a unit's horizons overlap": cluster == "none",
        "model.time_effects under model.unit_effects: none": model.unit_effects == "none"
        and bool(model.time_effects),
    }
    for feature, is_on, obstacles in (
        ("model.instruments", model.instruments, of_all | of_ratios | of_instruments),
        ("model.horizons", model.horizons, of_all | of_refits | of_ratios | of_horizons),
        ("model.outcome_link: log", model.outcome_link == "log", of_all | of_log_link | of_refits),
    ):
        yield from (
            f"{feature} does not work with {name}."
            for name, is_there in obstacles.items()
            if is_on and is_there
        )
