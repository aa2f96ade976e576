"""The evidence, the test against −1, lasting effects and instruments."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from orthopanel_cli.display.findings import findings
from report.runs import files, parsed, run, section, table, words


def test_the_evidence_holds_every_row_and_lies_along_the_estimate():
    results = run("groups")
    for row in results.effects[1:].iter_rows(named=True):
        bins = results.evidence.filter(by=row["by"], group=row["group"])
        slope = np.polyfit(bins["treatment_residual"], bins["outcome_residual"], 1, w=bins["rows"].sqrt())[0]
        assert bins["rows"].sum() == row["rows"]
        assert slope == pytest.approx(row["estimate"], abs=row["std_error"])
    assert "charts/evidence.svg" in files("groups")


def test_the_range_is_of_prices_and_not_of_their_logarithms():
    shown = table(files("logs"), "range-table")[0]
    effects = run("logs").effects
    assert parsed(shown["Highest"]) == pytest.approx(np.exp(effects["treatment_high"][0]), rel=0.01)
    assert effects["treatment_high"][0] == effects["treatment_high"][1:].max()


def test_only_a_price_elasticity_is_tested_against_minus_one():
    effects = run("sample").effects
    statistic = ((effects["estimate"] + 1) / effects["std_error"]).abs()
    expected = 2 * stats.t.sf(statistic, effects["effective_clusters"] - 1)
    assert effects["p_minus_one"].to_numpy() == pytest.approx(expected)
    verdicts = dict(effects.select("group", "demand").iter_rows())
    assert [verdicts[name] for name in ("Grocery", "Produce", "Seafood-Pckgd")] == [
        "elastic",
        "inelastic",
        None,
    ]
    assert "a price rise lowers revenue" in words(files("sample")["report.html"])
    assert "demand" not in run("groups").effects.columns


def test_lasting_effects_are_shown_at_the_last_horizon():
    last = run("horizons").responses.filter(kind="lasting", horizon=2)
    shown = [parsed(row["After 2 periods"]) for row in table(files("horizons"), "lasting-table")]
    assert shown == pytest.approx(last["estimate"].to_list(), abs=0.01)
    assert "charts/responses.svg" in files("horizons") and section(files("groups"), "responses") is None


def test_instruments_are_shown_with_their_strength_and_any_unbounded_set():
    shown, effects = table(files("instrument"), "instruments-table"), run("instrument").effects
    for title, column in (("Uninstrumented", "uninstrumented"), ("First-stage F", "first_stage_f")):
        assert [parsed(row[title]) for row in shown] == pytest.approx(effects[column].to_list(), rel=0.02)
    unbounded = run("weak instrument").effects.select(pl.col("robust_low").is_infinite()).to_series()
    sets = [row["Robust 95% set"] for row in table(files("weak instrument"), "instruments-table")]
    assert unbounded.any() and [text.startswith("any value") for text in sets] == unbounded.to_list()


def test_each_treatment_has_its_own_lasting_effects():
    results, report = run("horizons, two treatments"), files("horizons, two treatments")
    last = results.responses.filter(kind="lasting", horizon=2)
    shown = table(report, "lasting-table")
    assert [row["Treatment"] for row in shown] == last["treatment"].to_list() == ["p"] * 5 + ["x"] * 5
    assert [parsed(row["After 2 periods"]) for row in shown] == pytest.approx(
        last["estimate"].to_list(), abs=0.02
    )
    stated = re.findall(r"2 periods later the effect is (\S+)", section(report, "finding"))
    assert list(map(parsed, stated)) == [parsed(row["After 2 periods"]) for row in shown[::5]]
    assert report["charts/responses-p.svg"] != report["charts/responses-x.svg"]
    printed = [line for line in findings(results, Path("run")) if line.startswith("Lasting effect")]
    assert [line.split(" of ")[1] for line in printed] == ["p on y", "x on y"]


def test_each_treatment_has_its_own_rows_among_the_instruments():
    effects = run("instruments, two treatments").effects
    shown = table(files("instruments, two treatments"), "instruments-table")
    assert [row["Treatment"] for row in shown] == effects["treatment"].to_list()
    assert [parsed(row["Instrumented"]) for row in shown] == pytest.approx(
        effects["estimate"].to_list(), abs=0.02
    )


@pytest.mark.parametrize(
    ("name", "heading"), [("sample", "Wrong signs"), ("groups", "Signs against the overall")]
)
def test_the_estimators_are_compared_by_distinct_values_and_signs(name, heading):
    results, shown = run(name), {row["Estimator"]: row for row in table(files(name), "estimators-table")}
    groups = results.effects.filter(by=shown["Lasso"]["Column"]).drop_nulls("estimate")
    assert results.effects["estimate"][0] < 0
    for estimator, column in {"Lasso": "lasso", "Debiased": "estimate", "OLS": "ols"}.items():
        expected = [groups.height, groups[column].round(7).n_unique(), (groups[column] > 0).sum()]
        assert [int(shown[estimator][each]) for each in ("Groups", "Distinct values", heading)] == expected
    assert int(shown["Lasso"]["Distinct values"]) < groups.height
