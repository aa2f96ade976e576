"""The methods paragraph's sentences on the controls, the folds and the first stage."""

from typing import Any

from orthopanel.report.formatting import names
from orthopanel.report.treatments import Row

_LINEAR = ("lasso", "glmnet", "ols")
_SCIKIT = {
    "random_forest": "a random forest",
    "boosting": "gradient-boosted trees",
    "neural_network": "a neural network",
}


def penalty_rule(penalty: Any) -> str:
    if isinstance(penalty, str):
        return {"plugin": "the data-driven plug-in penalty", "cv": "a cross-validated penalty"}[penalty]
    if "constant" in penalty:
        return f"the paper’s penalty formula with constant {penalty['constant']:g}"
    return f"a fixed penalty of {penalty['value']:g}"


def controls(summary: Row) -> str:
    data, model = summary["config"]["data"], summary["config"]["model"]
    implied = [f"{name}_lag{lag}" for name, lags in data["lags"].items() for lag in lags]
    implied += [f"{name}_mean" for name in data["unit_means"]]
    elsewhere = {*model["treatment"], *model["treatment_controls"], *model["outcome_controls"]}
    shared = [*model["controls"], *(name for name in implied if name not in elsewhere)]
    if summary["second_stage"]["estimator"] != "group_lasso":
        shared += [*summary["groups"], *summary["continuous_modifiers"]]
    parts = [
        f"{names(list(dict.fromkeys(columns)))}{where}"
        for columns, where in (
            (shared, ""),
            (model["treatment_controls"], " for the treatment"),
            (model["outcome_controls"], " for the outcome"),
        )
        if columns
    ]
    if slopes := summary["first_stage"]["group_slope_columns"]:
        parts.append(f"{slopes:,} columns that let the controls’ slopes differ by group")
    return (
        f"The candidate controls were: {'; and '.join(parts)}." if parts else "There were no control columns."
    )


def folds(summary: Row) -> str:
    layout = summary["folds"]
    count = layout["count"]
    return {
        "nlo": f"The periods were cut into {count} consecutive blocks, and each block was predicted from the "
        "others, leaving out its immediate neighbours.",
        "random": f"The rows were split at random into {count} folds, each predicted from the others.",
        "unit": f"Whole units were split at random into {count} folds, each predicted from the others.",
    }[layout["scheme"]]


def learner(summary: Row) -> str:
    name, settings = summary["first_stage"]["learner"], summary["config"]["first_stage"]
    logit = settings["treatment_link"] == "logit"
    targets = "treatment and outcome"
    if summary["second_stage"]["estimator"] == "group_lasso" and (
        summary["groups"] or summary["continuous_modifiers"]
    ):
        targets = "the treatment, the modifiers, their products and the outcome"
    tool = _SCIKIT.get(name, f"the supplied {name}")
    if not summary["first_stage"]["linear_part"]:
        ending = ", the treatment as a probability." if logit else "."
        return f"The first stage predicted {targets} with {tool}{ending}"
    if name == "ols":
        sentences = [f"The first stage fitted {targets} by least squares."]
    else:
        fitted = f"{targets} by the Lasso" + (" (solved by glmnet)" if name == "glmnet" else "")
        if logit:
            fitted = "the treatment by a logistic Lasso and the outcome by the Lasso"
        text = f"The first stage fitted {fitted}, with {penalty_rule(settings['penalty'])}"
        text += "" if settings["standardize"] else " on unstandardised columns"
        if settings["refit"]:
            text += ", then refitted the selected columns by least squares"
            text += " for the outcome, and under a much smaller penalty in the logit" if logit else ""
        sentences = [text + "."]
        if not settings["penalize_all"]:
            own = {summary["outcome"], *summary["treatments"]}
            lagged = any(lags for column, lags in summary["config"]["data"]["lags"].items() if column in own)
            extra = " and the lags of outcome or treatment" if lagged else ""
            sentences.append(f"It left the baseline effect{extra} unpenalised.")
    if name not in _LINEAR:
        sentences.append(f"What those fits left was then predicted with {tool}.")
    sentences.append(
        "The outcome equation was fitted on the actual treatment and evaluated at the predicted one."
    )
    return " ".join(sentences)


def unit_and_time_effects(summary: Row, has_unit_effects: bool) -> str:
    config, is_linear = summary["config"], summary["first_stage"]["linear_part"]
    logit = config["first_stage"]["treatment_link"] == "logit"
    if not has_unit_effects:
        text = "No unit effects were fitted"
    elif summary["unit_effects"] == "sparse":
        how = "penalised with the controls" if is_linear else "training means, set to zero where small"
        text = f"Unit effects were sparse ({how})"
    else:
        text = "Each unit had a fixed effect, estimated from the fold’s training rows"
        text += " (penalised inside the logit)" if logit and is_linear else ""
    if config["model"]["time_effects"]:
        return f"{text}, and each period’s effect was taken from its own cross-section."
    return f"{text}, and there were no period effects." if summary["time"] else f"{text}."
