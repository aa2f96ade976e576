"""The methods paragraph. Each sentence follows from what this run did."""

from typing import Any

from orthopanel.report.formatting import counted, exact_percent, listing, names, number, quoted
from orthopanel.report.sections.event_study import event_study_method
from orthopanel.report.sections.promotions import describe_split
from orthopanel.report.sections.rivals import describe_pairs
from orthopanel.report.treatments import Row, is_event_study
from orthopanel.results import Results

_LINEAR = ("lasso", "glmnet", "ols")
_SCIKIT = {
    "random_forest": "a random forest",
    "boosting": "gradient-boosted trees",
    "neural_network": "a neural network",
}


def methods_paragraph(results: Results) -> str:
    summary = results.summary
    sentences = [
        _model(summary),
        *(event_study_method(summary) if is_event_study(summary) else _cross_fitting(results)),
        averaging(summary),
        _clustering(summary),
        _corrections(summary),
        _time_dependence(summary),
        f"Intervals are at the {exact_percent(summary['level'])} level. Simultaneous bands and step-down "
        f"adjusted p-values come from {summary['config']['inference']['draws']:,} draws of a Gaussian "
        "multiplier bootstrap.",
    ]
    return " ".join(filter(None, sentences))


def _cross_fitting(results: Results) -> list[str]:
    summary = results.summary
    return [
        describe_split(results),
        _controls(summary),
        describe_folds(results),
        _learner(summary),
        _unit_effects(summary),
        _time_effects(summary),
        _log_link(summary),
        _second_stage(summary),
        _debiasing(summary),
        _horizons(summary),
        describe_pairs(results),
        _repeats(summary),
    ]


def _model(summary: Row) -> str:
    modifiers = [
        *(f"{quoted(name)} ({counted(size, 'level')})" for name, size in summary["groups"].items()),
        *(f"{quoted(name)} (linearly)" for name in summary["continuous_modifiers"]),
    ]
    weight = summary["config"]["data"]["weight"]
    method = "orthogonal, cross-fitted method of Semenova, Goldman, Chernozhukov and Taddy"
    dependence = f"allowed to depend on {listing(modifiers)}" if modifiers else "taken to be constant"
    if is_event_study(summary):
        method = "imputation method of Borusyak, Jaravel and Spiess"
        dependence = "allowed to differ in every row"
    return (
        f"The effect of {names(summary['treatments'])} on {quoted(summary['outcome'])} was estimated with "
        f"orthopanel {summary['orthopanel']}, by the {method}, from {sample(summary)}"
        + (f", weighted by {quoted(weight)}. " if weight else ". ")
        + f"It was {dependence}."
    )


def _second_stage(summary: Row) -> str:
    fit, settings = summary["second_stage"], summary["config"]["second_stage"]
    size, grouped = counted(fit["coefficients"], "coefficient"), fit["estimator"] == "group_lasso"
    if instruments := summary["config"]["model"].get("instruments"):
        return (
            f"The second stage ({size}) instrumented the treatment’s held-out residuals with those of "
            f"{names(instruments)}, and was solved exactly. Robust sets are Anderson and Rubin’s."
        )
    text = "The second stage regressed the outcome’s held-out residuals on "
    if not summary["groups"] and not summary["continuous_modifiers"]:
        text += "the treatment’s"
    elif grouped:
        text += "those of the treatment, of the modifiers and of their products"
    else:
        text += "the treatment’s and their products with the modifiers"
    if fit["estimator"] == "ols":
        return f"{text} ({size}) by least squares."
    text += f" ({size}) by the {'group ' if grouped else ''}Lasso"
    if fit["penalty"] == 0:
        return f"{text}, which with no penalty to apply is least squares."
    text += f", with {_penalty_rule(settings['penalty'])}"
    text += "" if settings["standardize"] else " on unstandardised columns"
    text += "" if settings["penalize_all"] else " and the baseline unpenalised"
    text += f". It kept {fit['selected']:,} of them at λ = {number(fit['penalty'])}{_in_first_round(summary)}"
    return text + (", and refitted what it kept by least squares." if settings["refit"] else ".")


def _debiasing(summary: Row) -> str:
    if summary["config"]["model"].get("instruments"):
        return ""
    if summary["second_stage"]["estimator"] == "ols":
        return "Least squares needs no debiasing, and none was applied."
    fit, settings = summary["debias"], summary["config"]["debias"]
    if fit["method"] == "inverse":
        return "The estimates were debiased with the exact inverse of the residuals’ covariance matrix."
    inverse = (
        "ridge" if fit["method"] == "ridge" else "symmetrised CLIME" if settings["symmetrize"] else "CLIME"
    )
    return (
        f"The estimates were debiased with a {inverse} inverse of the residuals’ "
        f"{'correlation' if settings['standardize'] else 'covariance'} matrix (penalty "
        f"{number(fit['penalty'])})"
        + (", rescaled to remove each coefficient’s own shrinkage." if settings["rescale"] else ".")
    )


def _log_link(summary: Row) -> str:
    if summary["config"]["model"].get("outcome_link") != "log":
        return ""
    return (
        "The outcome’s mean was exponential, and was fitted by Poisson quasi-likelihood with its zeros. "
        "Both stages then worked on its linearisation, weighted by the fitted mean, which gives the "
        "orthogonal score."
    )


def _horizons(summary: Row) -> str:
    if not (horizons := summary["config"]["model"].get("horizons")):
        return ""
    holds = any(note["code"] == "held_controls" for note in summary["notes"])
    return (
        f"Responses up to {counted(horizons, 'period')} ahead come from local projections of the outcome "
        "and of the treatment, by which the response to a one-period change was solved for"
        f"{', with later controls held fixed' if holds else ''}."
    )


def _repeats(summary: Row) -> str:
    layout = summary["folds"]
    if layout["repeats"] == 1:
        return ""
    how = (
        "with the blocks’ edges moved where the lags allow" if layout["scheme"] == "nlo" else "on new splits"
    )
    return (
        f"Cross-fitting was done {layout['repeats']} times, {how}; the estimates were averaged, "
        "and their spread was added to the variance."
    )


def _clustering(summary: Row) -> str:
    cluster = summary["cluster"]
    if not cluster["by"]:
        return "Standard errors are robust to heteroskedasticity, and not clustered."
    ways = [
        f"{quoted(by)} ({n:,} clusters)" for by, n in zip(cluster["by"], cluster["clusters"], strict=True)
    ]
    if cluster["setting"] == "auto":
        return f"Each standard error is the larger of those clustered by {ways[0]} and by {ways[1]}."
    return f"Standard errors are clustered {'two ways, ' if len(ways) == 2 else ''}by {listing(ways)}."


def _corrections(summary: Row) -> str:
    if not summary["config"]["inference"]["small_sample"]:
        return "They are the plain sandwich, with normal quantiles and no small-sample correction."
    if is_event_study(summary):
        return (
            "Each variance was divided by the share of it that residuals keep, and used with Student’s t "
            "quantiles for its effective number of clusters."
        )
    factor = f"{summary['diagnostics']['variance_correction']:.3f}{_in_first_round(summary)}"
    is_local = summary["unit_effects"] == "local"
    source = "from the local effects" if is_local else "between folds"
    return (
        f"Variances were multiplied by up to {factor}, for degrees of freedom and for any dependence "
        f"{source} that the sandwich misses. They were then corrected for each estimate’s effective "
        f"number of {'clusters' if summary['cluster']['by'] else 'rows'}, and used with Student’s t "
        "quantiles."
    )


def _time_dependence(summary: Row) -> str:
    if is_format_1(summary) or not summary["time"] or is_event_study(summary):
        return ""
    factor = summary["diagnostics"]["time_dependence"]
    if factor is None:
        return "No further allowance was made for dependence over time."
    if factor == 1:
        return "Dependence over time was measured for each estimate, and raised no effect’s variance."
    return (
        "Dependence over time was measured for each estimate, and multiplied the effects’ variances by up "
        f"to a further {factor:.3f}."
    )


def _in_first_round(summary: Row) -> str:
    return " in the first round" if summary["folds"]["repeats"] > 1 else ""


def averaging(summary: Row) -> str:
    """What an effect is an average of."""
    config, sentences = summary["config"], []
    if is_event_study(summary):
        weight = config["data"]["weight"]
        weighting = f"weighted by {quoted(weight)}" if weight else "each counted once"
        return f"An effect is an average over treated rows, {weighting}."
    if summary["units"] > 1:
        sentences.append(
            "A fitted effect is an average over the units that share it, in which each counts by how much "
            "its treatment varies beyond what the first stage predicts."
        )
    if summary["groups"] or summary["continuous_modifiers"]:
        weight = config["inference"].get("average_by") or config["data"]["weight"]
        weighting = f"weighted by {quoted(weight)}" if weight else "each counted once"
        sentences.append(
            f"The fitted effects are averaged over rows, {weighting}, to give the overall effect"
            + (" and each group’s." if summary["groups"] else ".")
        )
    return " ".join(sentences)


def sample(summary: Row) -> str:
    rows, units, time = summary["rows_used"], summary["units"], summary["time"]
    text = counted(rows, "row")
    if time is None:
        return f"{text} of a cross-section" + (f", in {units:,} units" if 1 < units < rows else "")
    periods = f"{counted(summary['periods'], 'period')} ({time['first']} to {time['last']})"
    return (
        f"{text} of one series over {periods}" if units == 1 else f"{text} on {units:,} units over {periods}"
    )


def _penalty_rule(penalty: Any) -> str:
    if isinstance(penalty, str):
        return {"plugin": "the data-driven plug-in penalty", "cv": "a cross-validated penalty"}[penalty]
    if "constant" in penalty:
        return f"the paper’s penalty formula with constant {penalty['constant']:g}"
    return f"a fixed penalty of {penalty['value']:g}"


def _controls(summary: Row) -> str:
    data, model = summary["config"]["data"], summary["config"]["model"]
    implied = [f"{name}_lag{lag}" for name, lags in data["lags"].items() for lag in lags]
    implied += [f"{name}_mean" for name in data["unit_means"]]
    implied += data["promotions"]["flags"] if data.get("promotions") else []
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


def describe_folds(results: Results) -> str:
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


def _learner(summary: Row) -> str:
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
        text = f"The first stage fitted {fitted}, with {_penalty_rule(settings['penalty'])}"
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


def _unit_effects(summary: Row) -> str:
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
    cut = f"equal windows of at least {summary['window']:,} periods"
    if summary.get("anchor_windows"):
        cut = f"windows of {summary['window']:,} periods, counted from the data’s first"
    return (
        f"Time was cut into {cut}, a length {source}. "
        f"{subject} had its own {what} in each window, estimated from all of its rows there."
    )


def _time_effects(summary: Row) -> str:
    setting = summary["config"]["model"]["time_effects"]
    chosen = " A pilot regression decided this." if summary.get("time_effects_chosen") else ""
    if not setting:
        return f"There were no period effects.{chosen}" if summary["time"] else ""
    if isinstance(setting, list):
        cell = "level" if len(setting) == 1 else "combination"
        return f"Each period had an effect for each {cell} of {names(setting)}, taken from those rows."
    return f"Each period’s effect was taken from its own cross-section.{chosen}"


def is_format_1(summary: Row) -> bool:
    """Such a run knew no local effects, group history, joint tests or dependence over time."""
    return "window" not in summary


def has_own_lags(summary: Row) -> bool:
    own = {summary["outcome"], *summary["treatments"]}
    return any(lags for column, lags in summary["config"]["data"]["lags"].items() if column in own)
