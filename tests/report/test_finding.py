import re

import pytest

from orthopanel.config.log_scales import Logs, find_logs
from orthopanel.report import render_report
from report.runs import files, fit, parsed, run, section, table


def finding(kind):
    return section(files(kind), "finding")


def test_log_on_log_is_stated_in_percent():
    size = re.search(r"On average, a 1% rise in ‘price’ lowers ‘sales’ by about ([\d.]+)%", finding("logs"))[
        1
    ]
    assert float(size) == pytest.approx(-run("logs").effects["estimate"][0], abs=0.005)


def test_other_effects_are_stated_in_the_columns_units():
    overall = run("groups").effects.row(0, named=True)
    text = finding("groups")
    size = re.search(r"a rise of 1 in ‘p’ lowers ‘y’ by (\d\.\d+)", text)[1]
    interval = re.search(r"95% confidence interval of (\S+) to (\S+)\.", text).groups()
    expected = [-overall["estimate"], overall["ci_low"], overall["ci_high"]]
    assert list(map(parsed, [size, *interval])) == pytest.approx(expected, abs=0.005)
    assert f"explained {overall['robustness_value']:.1%}" in text
    assert "elasticity" not in files("groups")["report.html"].lower()


@pytest.mark.parametrize(
    ("derive", "others", "expected"),
    [
        ({"log_y": "ln(q)", "log_p": ' LN( "unit price" ) '}, [], Logs("q", "unit price")),
        ({"log_y": "log10(q)", "log_p": "log10(revenue / q)"}, [], Logs("q", "revenue / q")),
        ({"log_y": "ln(q)", "log_p": "ln(p)", "rival": "ln(other)"}, ["rival"], Logs("q", "p")),
        ({"log_y": "(ln(q))", "log_p": "ln(`p` / (n * 1e3))"}, [], Logs("q", "p / (n * 1e3)")),
        ({"log_y": "ln(q)", "log_p": "ln(p)", "promo": "kind = 'p'"}, ["promo"], Logs("q", "p")),
        ({"log_y": "ln(q)", "log_p": "ln(p // n)"}, [], None),
        ({"log_y": "ln(q)", "log_p": "ln(p"}, [], None),
        ({}, [], None),
        ({"log_y": "ln(q)"}, [], None),
        ({"log_y": "ln(q + 1)", "log_p": "ln(p)"}, [], None),
        ({"log_y": "ln(q)", "log_p": "log10(p)"}, [], None),
        ({"log_y": "ln(q)", "log_p": "ln(p) * ln(p)"}, [], None),
        ({"log_y": "100 * ln(q)", "log_p": "ln(p)"}, [], None),
        ({"log_y": "ln(q)", "log_p": "ln(p)", "square": "pow(log_p, 2)"}, ["square"], None),
    ],
)
def test_only_the_config_can_show_log_on_log(derive, others, expected):
    config = {"data": {"derive": derive}, "model": {"outcome": "log_y", "treatment": ["log_p", *others]}}
    assert find_logs(config, "log_p") == expected


@pytest.mark.parametrize(
    ("kind", "said", "unsaid"),
    [
        ("groups", "Of 4 groups, 4 stand out from the overall effect: 3 above it and 1 below it", "no clear"),
        ("equal effects", "no clear evidence that the effect differs by ‘group’", "stand out"),
        ("no heterogeneity", "One common effect", "evidence"),
        ("one group", "could not be tested", "evidence"),
        ("no effect", "cannot tell the effect from zero", "On average"),
        ("no errors", "How sure that is cannot be said", "confidence interval"),
        ("nothing known", "The overall effect of ‘p’ cannot be estimated", "hidden factor"),
        ("logit", "switching ‘treated’ from 0 to 1 raises ‘y_treated’", "a rise of 1"),
        ("many modifiers", "positive direction with higher ‘x’.", "negative direction"),
        ("two treatments", "read their effects together", "held fixed"),
        ("many treatments", "34 more treatments", "read their effects together"),
    ],
)
def test_the_finding_says_what_the_run_supports(kind, said, unsaid):
    assert said in finding(kind)
    assert unsaid not in finding(kind)


def test_groups_stand_out_by_their_adjusted_p_value_at_the_runs_level():
    differences = run("equal effects").differences
    smallest = differences.sort("p_adjusted").row(0, named=True)
    assert smallest["p_value"] < smallest["p_adjusted"] - 0.02

    def report_at(alpha):
        return render_report(fit(model={"outcome": "y_flat"}, inference={"level": 1 - alpha}))

    assert "no clear evidence" in section(report_at(smallest["p_adjusted"] - 0.01), "finding")
    alpha = smallest["p_adjusted"] + 0.001
    shown = {row["Group"] for row in table(report_at(alpha), "standouts-0")}
    assert shown == set(differences.filter(differences["p_adjusted"] < alpha)["group"])


def test_every_warning_is_in_the_opening_and_every_note_on_the_page():
    results = run("unknown group")
    assert results.warnings
    assert results.summary["notes"]
    for warning in results.warnings:
        assert warning["message"] in finding("unknown group")
    for note in results.summary["notes"]:
        assert note["message"] in section(files("unknown group"), "rows")


def test_sensitivity_follows_its_settings():
    settings = {"outcome_share": 0.1, "treatment_share": 0.025, "correlation": 0.5}
    results = fit(inference={"sensitivity": settings})
    report, overall = render_report(results), results.effects.row(0, named=True)
    text = "10% of the outcome’s unexplained variance and 2.5% of the treatment’s, with a correlation of 0.5"
    assert text in section(report, "sensitivity")
    bounds = map(parsed, table(report, "sensitivity-table")[0]["Bounds"].split(" to "))
    assert list(bounds) == pytest.approx([overall["bound_low"], overall["bound_high"]], abs=0.005)
