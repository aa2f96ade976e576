"""The methods paragraph states what each run did. Its facts are checked against the summary."""

import re
from functools import cache

import pytest

import orthopanel
from orthopanel.report import render_report
from report.runs import FORMAT_1, files, fit, panel, run, section

# Each changes the method, and so must change what is said of it.
SETTINGS = [
    {},
    {"first_stage": {"learner": "ols"}},
    {"first_stage": {"penalty": "cv"}},
    {"first_stage": {"penalty": {"constant": 0.75}}},
    {"first_stage": {"penalize_all": True}},
    {"data": {"lags": {"y": 1}}},
    {"data": {"lags": {"y": 3}}, "folds": {"count": 10}},
    {"data": {"weight": "w"}},
    {"model": {"unit_effects": "sparse"}},
    {"model": {"unit_effects": "none"}},
    {"model": {"unit_effects": "fixed"}},
    {"model": {"window": 8}},
    {"model": {"local_trends": True}},
    {"model": {"group_history": False}},
    {"model": {"time_effects": ["top"]}},
    {"model": {"time_effects": True}},
    {"model": {"outcome_controls": "x"}},
    {"model": {"group_slopes": False}},
    {"model": {"heterogeneity": []}},
    {"folds": {"scheme": "random", "count": 3}},
    {"folds": {"scheme": "unit"}, "model": {"unit_effects": "none"}},
    {"folds": {"repeats": 3, "count": 6}},
    {"second_stage": {"estimator": "ols"}},
    {"second_stage": {"penalty": {"value": 0.025}}},
    {"second_stage": {"estimator": "group_lasso"}},
    {"debias": {"method": "ridge"}},
    {"debias": {"method": "inverse"}},
    {"debias": {"symmetrize": True, "rescale": False}},
    {"inference": {"average_by": "w"}},
    {"inference": {"time_dependence": False}},
    {"inference": {"cluster": "none"}},
    {"inference": {"cluster": "unit"}},
    {"inference": {"cluster": ["unit", "time"]}},
    {"inference": {"cluster": "region", "level": 0.995, "draws": 200}},
    {"inference": {"small_sample": False}},
]
KINDS = ["sample", "logit", "cross-section", "one series", "horizons", "counts", "instrument"]
CASES = [*range(len(SETTINGS)), *KINDS, "format 1", "short"]


@cache
def described(case):
    """A run's summary, and its methods paragraph."""
    if case in KINDS:
        return run(case).summary, section(files(case), "methods")
    if case == "format 1":
        results = orthopanel.load(FORMAT_1)
    else:
        results = fit(panel(units=200, periods=3)) if case == "short" else fit(**SETTINGS[case])
    return results.summary, section(render_report(results), "methods")


def methods_used(summary):
    """The name of each technique, and whether the run used it."""
    config = summary["config"]
    first, second, model = config["first_stage"], config["second_stage"], config["model"]
    is_penalised = second["estimator"] != "ols" and not model.get("instruments")
    inverse = summary["debias"]["method"] if is_penalised else None
    return {
        "CLIME": inverse == "clime",
        "ridge": inverse == "ridge",
        "exact inverse": inverse == "inverse",
        "symmetrised": config["debias"]["symmetrize"],
        "rescaled": inverse in ("clime", "ridge") and config["debias"]["rescale"],
        "group Lasso": second["estimator"] == "group_lasso",
        "cross-validated": "cv" in (first["penalty"], second["penalty"]),
        "logistic": first["treatment_link"] == "logit",
        "Poisson": model.get("outcome_link") == "log",
        "instrumented": model.get("instruments"),
        "local projections": model.get("horizons"),
        "neighbour": summary["folds"]["scheme"] == "nlo",
        "at random": summary["folds"]["scheme"] != "nlo",
        "Whole units": summary["folds"]["scheme"] == "unit",
        "sparse": summary["unit_effects"] == "sparse",
        "fixed effect": summary["unit_effects"] == "fixed",
        "No unit effects": summary["unit_effects"] == "none",
        "its own level": summary["unit_effects"] == "local",
        "window": isinstance(summary.get("window"), int),
        "chosen from the data": isinstance(summary.get("window"), int) and summary["window_chosen"],
        "trend": summary.get("local_trends"),
        "previous period": summary.get("group_history"),
        "no period effects": summary["time"] and not model["time_effects"],
        "cross-section.": not summary["time"] or model["time_effects"] is True,
        "weighted by ‘": config["data"]["weight"] or config["inference"].get("average_by"),
        "not clustered": not summary["cluster"]["by"],
        "Student": config["inference"]["small_sample"],
        "over time was measured": summary["time"] and summary["diagnostics"].get("time_dependence"),
    }


def figures_of(summary):
    """The numbers that a reader needs to repeat the run."""
    config, folds = summary["config"], summary["folds"]
    yield from (summary["rows_used"], folds["count"], summary["second_stage"]["coefficients"])
    yield from (100 * summary["level"], config["inference"]["draws"], *summary["groups"].values())
    yield from summary["cluster"]["clusters"] if summary["cluster"]["by"] else ()
    yield from (each for each in (summary.get("window"), folds["repeats"]) if each not in (None, "all", 1))
    for stage in ("first_stage", "second_stage"):
        yield from config[stage]["penalty"].values() if isinstance(config[stage]["penalty"], dict) else ()
    if summary["time"] and summary["units"] > 1:
        yield from (summary["units"], summary["periods"])
    if config["second_stage"]["estimator"] != "ols" and summary["second_stage"]["penalty"]:
        yield summary["second_stage"]["selected"]
    if config["inference"]["small_sample"]:
        yield round(summary["diagnostics"]["variance_correction"], 3)
    if (factor := summary["diagnostics"].get("time_dependence") or 1) != 1:
        yield round(factor, 3)


@pytest.mark.parametrize("case", CASES, ids=[*map(str, SETTINGS), *CASES[len(SETTINGS) :]])
def test_it_names_the_methods_columns_and_figures_of_the_run(case):
    summary, text = described(case)
    assert [name for name, is_used in methods_used(summary).items() if (name in text) != bool(is_used)] == []

    numbers = {float(each.replace(",", "")) for each in re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", text)}
    assert set(figures_of(summary)) <= numbers

    config, model = summary["config"], summary["config"]["model"]
    columns = {summary["outcome"], *summary["treatments"], *summary["groups"], *summary["cluster"]["by"]}
    columns |= {*model["controls"], *model["outcome_controls"], *model.get("instruments", [])}
    columns |= {config["data"]["weight"], config["inference"].get("average_by")} - {None}
    columns |= {*summary["continuous_modifiers"]}
    columns |= set(model["time_effects"]) if isinstance(model["time_effects"], list) else set()
    columns |= {f"{name}_lag{lag}" for name, lags in config["data"]["lags"].items() for lag in lags}
    assert set(re.findall("‘(.*?)’", text)) == columns


def test_no_two_settings_are_described_in_the_same_words():
    wordings = [re.sub(r"\d[\d.,]*", "#", described(case)[1]) for case in range(len(SETTINGS))]
    assert [each for each, text in zip(SETTINGS, wordings, strict=True) if wordings.count(text) > 1] == []


def test_a_run_of_format_1_is_not_credited_with_later_features():
    report = render_report(orthopanel.load(FORMAT_1))
    assert "F test" in described(0)[1] and "F test" not in section(report, "methods")
    assert "same lag" in section(files("groups"), "checks") and "same lag" not in section(report, "checks")
    assert "Warnings" not in section(report, "effects")


def test_scikit_learners_are_named_and_the_lasso_only_if_it_was_fitted():
    trees = pytest.importorskip(
        "sklearn.tree", reason="scikit-learn is missing: pip install 'orthopanel[ml]'"
    )
    forest, ols = {"learner": "random_forest", "params": {"n_estimators": 2}}, {"estimator": "ols"}
    for results, name, has_lasso in (
        (fit(first_stage=forest, second_stage=ols), "random forest", True),
        (fit(first_stage=forest | {"linear_part": False}, second_stage=ols), "random forest", False),
        (fit(learner=trees.DecisionTreeRegressor(max_depth=2), second_stage=ols), "DecisionTree", False),
    ):
        text = section(render_report(results), "methods")
        assert name in text and ("Lasso" in text) == has_lasso
