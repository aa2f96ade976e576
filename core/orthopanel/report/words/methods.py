"""The methods paragraph. Each sentence follows from what this run did."""

from orthopanel.report.formatting import counted, exact_percent, listing, names, number, quoted
from orthopanel.report.settings import is_format_1
from orthopanel.report.treatments import Row
from orthopanel.report.words import findings, first_stage
from orthopanel.results import Results


def methods_paragraph(results: Results) -> str:
    summary = results.summary
    sentences = [
        _model(summary),
        first_stage.controls(summary),
        first_stage.folds(results),
        first_stage.learner(summary),
        first_stage.unit_effects(summary),
        first_stage.time_effects(summary),
        _log_link(summary),
        _second_stage(summary),
        _debiasing(summary),
        _horizons(summary),
        _repeats(summary),
        findings.averaging(summary),
        _clustering(summary),
        _corrections(summary),
        _time_dependence(summary),
        f"Intervals are at the {exact_percent(summary['level'])} level. Simultaneous bands and step-down "
        f"adjusted p-values come from {summary['config']['inference']['draws']:,} draws of a Gaussian "
        "multiplier bootstrap.",
    ]
    return " ".join(filter(None, sentences))


def _model(summary: Row) -> str:
    modifiers = [
        *(f"{quoted(name)} ({counted(size, 'level')})" for name, size in summary["groups"].items()),
        *(f"{quoted(name)} (linearly)" for name in summary["continuous_modifiers"]),
    ]
    weight = summary["config"]["data"]["weight"]
    return (
        f"The effect of {names(summary['treatments'])} on {quoted(summary['outcome'])} was estimated with "
        f"orthopanel {summary['orthopanel']}, by the orthogonal, cross-fitted method of Semenova, Goldman, "
        f"Chernozhukov and Taddy, from {findings.sample(summary)}"
        + (f", weighted by {quoted(weight)}. " if weight else ". ")
        + (
            f"It was allowed to depend on {listing(modifiers)}."
            if modifiers
            else "It was taken to be constant."
        )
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
    text += f", with {first_stage.penalty_rule(settings['penalty'])}"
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
    return (
        f"Responses up to {counted(horizons, 'period')} ahead come from local projections of the outcome "
        "and of the treatment, by which the response to a one-period change was solved for."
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
    return f"Standard errors are clustered {'two ways, ' if len(ways) == 2 else ''}by {listing(ways)}."


def _corrections(summary: Row) -> str:
    if not summary["config"]["inference"]["small_sample"]:
        return "They are the plain sandwich, with normal quantiles and no small-sample correction."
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
    if is_format_1(summary) or not summary["time"]:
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
