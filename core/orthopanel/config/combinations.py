"""Settings that are each valid but cannot work together."""

from collections.abc import Iterator

from orthopanel.config.event_study import conflicts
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
    if model.event_study and not (data.unit and data.time):
        yield "model.event_study follows units over time. Set data.unit and data.time."
    if model.event_study and (found := conflicts(config)):
        yield "\n".join(
            f"model.event_study does not work with {setting}, since {reason}. Remove that setting."
            for setting, reason in found.items()
        )
    if 0 < len(model.instruments) < len(model.treatment):
        yield f"model.instruments needs at least as many columns as model.treatment ({len(model.treatment)})."
    if data.aggregate and not (data.unit or data.time):
        yield "data.aggregate makes one row for each unit and period. Set data.unit, data.time or both."
    if data.time is None:
        for key, wanted in (
            ("data.aggregate.period", data.aggregate and data.aggregate.period),
            ("data.aggregate.fill", data.aggregate and data.aggregate.fill),
            ("folds.scheme: nlo", config.folds.scheme == "nlo"),
            ("model.time_effects", model.asks_for_time_effects),
            ("model.window", isinstance(model.window, int)),
            ("model.local_trends", model.local_trends is True),
            ("model.group_history", model.group_history is True),
            ("model.horizons", model.horizons),
            ("model.cross_prices", model.cross_prices),
            ("inference.cluster: time", cluster == "time"),
        ):
            if wanted:
                yield f"{key} needs a time column. Set data.time."
    if not data.unit:
        for key, wanted in (
            ("folds.scheme: unit", config.folds.scheme == "unit"),
            ("model.time_effects", model.asks_for_time_effects),
            ("inference.cluster: unit", cluster == "unit"),
            ("model.cross_prices", model.cross_prices),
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
        if model.asks_for_time_effects and model.unit_effects != "local":
            yield (
                "first_stage.treatment_link: logit does not work with model.time_effects unless "
                "model.unit_effects is local. Use that, or treatment_link: identity."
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
    for name, names in config.inference.joint_tests.items():
        for unknown in (each for each in names if each not in config.inference.contrasts):
            yield f"inference.joint_tests.{name}: '{unknown}' is not in inference.contrasts."


def _unsupported(config: Config) -> Iterator[str]:
    """What instruments, horizons, the log link and cross prices cannot be combined with."""
    model, first, second = config.model, config.first_stage, config.second_stage
    instruments, horizons, log_link = every = "model.instruments", "model.horizons", "model.outcome_link: log"
    is_on = {instruments: model.instruments, horizons: model.horizons, log_link: model.outcome_link == "log"}
    exact = "since its moment is solved exactly"
    has_penalty = second.penalty != "plugin" or second.penalize_all
    lacks_units = model.unit_effects == "none" and model.asks_for_time_effects
    cluster = config.inference.cluster
    is_on[cross := "model.cross_prices"] = bool(model.cross_prices)
    has_mean = any(f"{name}_others" in model.treatment for name in config.data.others_mean)
    for features, setting, is_there in (
        ([cross], "model.instruments, since every rival's price would need one", is_on[instruments]),
        ([cross], "a mean of the others as a treatment, which it replaces", has_mean),
        ([*every, cross], "first_stage.treatment_link: logit", first.treatment_link == "logit"),
        ([*every, cross], "second_stage.estimator: group_lasso", second.estimator == "group_lasso"),
        ([instruments, horizons], log_link, is_on[log_link]),
        # Both need unit effects that take no training rows.
        ([horizons, log_link], "model.unit_effects: sparse", model.unit_effects == "sparse"),
        # The folds take one Newton step from a log-linear mean, which is too few to reach a curved one.
        ([log_link], f"first_stage.learner: {first.learner}", first.learner in SCIKIT_LEARNERS),
        ([instruments], f"a penalty under second_stage, {exact}", has_penalty),
        ([instruments], f"settings under debias, {exact}", not config.debias.may_be_exact),
        ([horizons], "folds.scheme: random", config.folds.scheme == "random"),
        ([horizons], "inference.cluster: none, since a unit's horizons overlap", cluster == "none"),
        ([horizons], "model.time_effects under model.unit_effects: none", lacks_units),
    ):
        yield from (f"{each} does not work with {setting}." for each in features if is_there and is_on[each])
