import pytest

import orthopanel
from orthopanel.report import render_report
from report.runs import FORMAT_1, files, fit, panel, run, section

# Settings, then what the paragraph says of them, and what it says by default but must now drop.
CASES = [
    ({"first_stage": {"learner": "ols"}}, "treatment and outcome by least squares", "It left the baseline"),
    ({"first_stage": {"penalty": "cv"}}, "Lasso, with a cross-validated penalty.", "then refitted"),
    ({"first_stage": {"penalty": {"constant": 0.5}}}, "formula with constant 0.5", "then refitted"),
    ({"first_stage": {"penalize_all": True}}, "then refitted", "It left the baseline"),
    ({"data": {"lags": {"y": 1}}}, "the lags of outcome or treatment unpenalised", "means unpenalised"),
    ({"data": {"weight": "w"}}, "weighted by ‘w’", "(0 to 23). It"),
    ({"model": {"unit_effects": "sparse"}}, "Unit effects were sparse", "its own level"),
    ({"model": {"unit_effects": "none"}}, "No unit effects", "its own level"),
    ({"model": {"unit_effects": "fixed"}}, "a fixed effect, estimated from the fold’s", "local effects"),
    ({"model": {"window": 8}}, "at least 8 periods, a length set in advance", "whole sample period"),
    ({"model": {"local_trends": True}}, "its own level and linear trend", "its own level for"),
    ({"model": {"group_history": False}}, "baseline effect unpenalised", "previous period’s"),
    ({"model": {"time_effects": ["top"]}}, "an effect for each level of ‘top’", "no period effects"),
    ({"inference": {"average_by": "w"}}, "averaged over rows, weighted by ‘w’", "each counted once"),
    ({"inference": {"time_dependence": False}}, "No further allowance", "over time was measured"),
    ({"data": {"lags": {"y": 3}}, "folds": {"count": 10}}, "up to 2 on each side", "immediate neighbours"),
    ({"model": {"time_effects": True}}, "Each period’s effect", "no period effects"),
    ({"model": {"outcome_controls": "x"}}, "‘x’ for the outcome", "‘group’; and the previous"),
    ({"model": {"group_slopes": False}}, "where groups are too small).", "slopes differ by group"),
    ({"model": {"heterogeneity": []}}, "no penalty to apply", "It kept"),
    ({"folds": {"scheme": "random", "count": 3}}, "rows were split at random into 3 folds", "neighbours"),
    (
        {"folds": {"scheme": "unit"}, "model": {"unit_effects": "none"}},
        "Whole units were split",
        "neighbours",
    ),
    ({"folds": {"repeats": 3, "count": 6}}, "Cross-fitting was done 3 times", "10 consecutive"),
    ({"second_stage": {"estimator": "ols"}}, "none was applied", "were debiased"),
    ({"second_stage": {"penalty": {"value": 0.02}}}, "a fixed penalty of 0.02", "refitted what it kept"),
    ({"second_stage": {"estimator": "group_lasso"}}, "by the group Lasso", "‘z’ and ‘group’"),
    ({"debias": {"method": "ridge"}}, "a ridge inverse", "CLIME"),
    ({"debias": {"method": "inverse"}}, "the exact inverse", "CLIME"),
    ({"debias": {"symmetrize": True, "rescale": False}}, "symmetrised CLIME", "rescaled"),
    ({"inference": {"cluster": "none"}}, "not clustered", "clustered by"),
    ({"inference": {"cluster": "unit"}}, "clustered by ‘unit’ (48 clusters)", "‘time’ (24 clusters)"),
    (
        {"inference": {"cluster": ["unit", "time"]}},
        "two ways, by ‘unit’ (48 clusters) and",
        "clustered by ‘time’",
    ),
    ({"inference": {"cluster": "region"}}, "‘region’ (16 clusters)", "‘time’ (24 clusters)"),
    ({"inference": {"small_sample": False}}, "no small-sample correction", "Student"),
    ({"inference": {"level": 0.995, "draws": 200}}, "99.5% level", "500 draws"),
]


@pytest.mark.parametrize(("settings", "said", "dropped"), CASES, ids=[str(case[0]) for case in CASES])
def test_the_paragraph_follows_each_setting(settings, said, dropped):
    text = section(render_report(fit(**settings)), "methods")
    assert said in text
    assert dropped in section(files("groups"), "methods")
    assert dropped not in text


def test_the_paragraph_quotes_the_runs_own_numbers():
    summary, text = run("sample").summary, section(files("sample"), "methods")
    assert f"{summary['rows_used']:,} rows on 1,302 units over 50 periods (3 to 52)" in text
    assert f"kept {summary['second_stage']['selected']} of them" in text
    assert f"multiplied by up to {summary['diagnostics']['variance_correction']:.3f}," in text
    assert f"a further {summary['diagnostics']['time_dependence']:.3f}." in text
    assert f"at least {summary['window']} periods, a length chosen from the data" in text


def test_a_run_of_format_1_is_described_as_it_was_made():
    report = render_report(orthopanel.load(FORMAT_1))
    text = section(report, "methods")
    assert "Each unit had a fixed effect, estimated from the fold’s training rows" in text
    assert "any dependence between folds" in text
    for later in ("window", "local", "previous period", "dependence over time", "F test"):
        assert later not in text
    assert "cannot be predicted from its earlier ones" in section(report, "checks")
    assert "Warnings" not in section(report, "effects")


def test_a_short_panel_has_folds_of_units_and_keeps_its_unit_effects():
    text = section(render_report(fit(panel(units=200, periods=3))), "methods")
    assert "Whole units were split" in text and "Each unit had its own level" in text


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("logit", "the treatment by a logistic Lasso"),
        ("logit", "penalised inside the logit"),
        ("cross-section", "1,152 rows of a cross-section."),
        ("cross-section", "No unit effects were fitted."),
        ("one series", "300 rows of one series"),
        ("one series", "The series had its own level"),
    ],
)
def test_the_paragraph_follows_the_kind_of_data(kind, said):
    assert said in section(files(kind), "methods")


def test_scikit_learners_are_named_and_get_no_lasso_wording_when_alone():
    trees = pytest.importorskip(
        "sklearn.tree", reason="scikit-learn is missing: pip install 'orthopanel[ml]'"
    )
    settings = {"learner": "random_forest", "params": {"n_estimators": 2}}
    on_top = section(render_report(fit(first_stage=settings)), "methods")
    assert (
        "by the Lasso" in on_top and "What those fits left was then predicted with a random forest" in on_top
    )
    forest = fit(first_stage=settings | {"linear_part": False})
    supplied = fit(learner=trees.DecisionTreeRegressor(max_depth=2))
    for results, name in ((forest, "a random forest"), (supplied, "the supplied DecisionTreeRegressor")):
        text = section(render_report(results), "methods")
        assert f"The first stage predicted treatment and outcome with {name}. Each unit" in text
