"""The methods paragraph's sentences on the controls, the folds and the first stage."""

from typing import Any

from orthopanel.report.formatting import listing, names
from orthopanel.report.settings import has_own_lags, is_format_1
from orthopanel.report.treatments import Row
from orthopanel.results import Results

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
    elsewhere |= set(model.get("instruments", []))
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
    if summary.get("group_history"):
        pool = (
            "the unit’s group (or in all units, where groups are too small)"
            if summary["groups"]
            else "all units"
        )
        parts.append(f"the previous period’s mean outcome and treatment in {pool}")
    if slopes := summary["first_stage"]["group_slope_columns"]:
        parts.append(f"{slopes:,} columns that let the controls’ slopes differ by group")
    return (
        f"The candidate controls were: {'; and '.join(parts)}." if parts else "There were no control columns."
    )


def folds(results: Results) -> str:
    layout = results.summary["folds"]
    count = layout["count"]
    return {
        "nlo": f"The periods were cut into {count} consecutive blocks, and each block was predicted from the "
        f"others, leaving out {_neighbours(results)}.",
        "random": f"The rows were split at random into {count} folds, each predicted from the others.",
        "unit": f"Whole units were split at random into {count} folds, each predicted from the others.",
    }[layout["scheme"]]


def _neighbours(results: Results) -> str:
    if any(fold.get("half_training_folds") for fold in results.folds.to_dicts()):
        return "the nearer half of each neighbour"
    blocks = set(range(results.summary["folds"]["count"]))
    reach = max(
        abs(block - fold)
        for fold, training in results.folds.select("fold", "training_folds").iter_rows()
        for block in blocks.difference(training)
    )
    if reach <= 1:
        return "its immediate neighbours"
    return f"as many neighbours as the lags could reach, up to {reach} on each side"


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
        if settings["penalty"] == "plugin" and not is_format_1(summary):
            sentences.append(
                "Controls that it left out were put back where an F test found that they mattered together."
            )
        if not settings["penalize_all"]:
            free = ["the baseline effect"]
            free += ["the previous period’s means"] if summary.get("group_history") else []
            free += ["the lags of outcome or treatment"] if has_own_lags(summary) else []
            sentences.append(f"It left {listing(free)} unpenalised.")
    if name not in _LINEAR:
        sentences.append(f"What those fits left was then predicted with {tool}.")
    sentences.append(
        "The outcome equation was fitted on the actual treatment and evaluated at the predicted one."
    )
    return " ".join(sentences)


def unit_effects(summary: Row) -> str:
    kind, is_linear = summary["unit_effects"], summary["first_stage"]["linear_part"]
    in_logit = is_linear and summary["config"]["first_stage"]["treatment_link"] == "logit"
    if kind == "none":
        return "No unit effects were fitted."
    if kind == "sparse":
        how = "penalised with the controls" if is_linear else "training means, set to zero where small"
        return f"Unit effects were sparse ({how})."
    if kind == "fixed":
        text = "Each unit had a fixed effect, estimated from the fold’s training rows"
        return text + (" (penalised inside the logit)." if in_logit else ".")
    text = _local_effects(summary)
    if in_logit:
        text += " Unit effects were penalised inside the logit, and local ones removed from its residual."
    return text


def _local_effects(summary: Row) -> str:
    subject = "The series" if summary["units"] == 1 else "Each unit"
    what = "level and linear trend" if summary["local_trends"] else "level"
    if summary["window"] == "all":
        span = " for the whole sample period" if summary["time"] else ""
        return f"{subject} had its own {what}{span}, estimated from all of its rows."
    source = "chosen from the data" if summary["window_chosen"] else "set in advance"
    return (
        f"Time was cut into equal windows of at least {summary['window']:,} periods, a length {source}. "
        f"{subject} had its own {what} in each window, estimated from all of its rows there."
    )


def time_effects(summary: Row) -> str:
    setting = summary["config"]["model"]["time_effects"]
    if not setting:
        return "There were no period effects." if summary["time"] else ""
    if isinstance(setting, list):
        cell = "level" if len(setting) == 1 else "combination"
        return f"Each period had an effect for each {cell} of {names(setting)}, taken from those rows."
    return "Each period’s effect was taken from its own cross-section."
