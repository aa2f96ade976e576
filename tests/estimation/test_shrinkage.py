from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import orthopanel
from orthopanel import ConfigError
from orthopanel.effects.robust_intervals import robust_critical_value
from orthopanel.effects.shrinkage import true_moments
from orthopanel.report import render_report
from orthopanel.simulation.items import draw_items
from orthopanel_cli.display.findings import findings
from small_panels import ROOT, fit, make_panel, validation_data

SHRUNK = ["shrunk", "shrunk_low", "shrunk_high"]


def test_the_published_critical_values():
    for kurtosis, published in ((np.inf, 7.216351), (3, 4.619513)):
        found = robust_critical_value(np.array([4.0, 0.0]), kurtosis, 0.95)
        np.testing.assert_allclose(found, [published, 1.959964], atol=1e-6)


@pytest.mark.parametrize(("moment", "kurtosis", "level"), [(0.3, 2, 0.9), (2, 10, 0.99), (50, 4, 0.95)])
def test_a_linear_program_finds_no_worse_distribution(moment, kurtosis, level):
    (critical,) = robust_critical_value(np.array([float(moment)]), kurtosis, level)
    bias = np.linspace(0, critical + 10, 4000)
    miss = special.ndtr(-critical - bias) + special.ndtr(bias - critical)
    worst = optimize.linprog(
        -miss, [bias**4 / moment**2], [kurtosis], [np.ones(4000), bias**2 / moment], [1, 1]
    )
    assert -worst.fun == pytest.approx(1 - level, rel=1e-3)


def test_commuting_zones_match_the_ebci_package():
    zones = pl.read_parquet(validation_data("ebci_cz.parquet")).drop_nulls("theta25")
    estimate, stayers, error = (zones[name].to_numpy() for name in ("theta25", "stayer25", "se25"))
    deviation = estimate - np.polyval(np.polyfit(stayers, estimate, 1, w=1 / error), stayers)
    second, kurtosis = true_moments(deviation, error**2, 1 / error**2)
    half = robust_critical_value(error**2 / second, kurtosis, 0.9) * second / (second + error**2) * error
    assert second == pytest.approx(0.006243867, abs=1e-9) and half.mean() == pytest.approx(
        0.1952409, abs=1e-6
    )


@cache
def many_items(shared):
    panel = draw_items(np.random.default_rng(0), 600, 78, shared)
    # One item's price never moves.
    frame = panel.frame.with_columns(p=pl.when(item="i00007").then(0.0).otherwise("p"))
    results = orthopanel.fit(frame, panel.config | {"inference": {"draws": 500}})
    return results, results.effects.join(panel.true_effects, on=["by", "group"], maintain_order="left")


@pytest.mark.parametrize("shared", [False, True])
def test_shrinking_halves_the_squared_error_and_covers(shared):
    items = many_items(shared)[1].filter(by="item").drop_nulls("estimate")
    errors = {name: ((items[name] - items["truth"]) ** 2).mean() for name in ("estimate", "shrunk")}
    assert errors["shrunk"] < 0.5 * errors["estimate"]
    assert 0.93 <= items["truth"].is_between(items["shrunk_low"], items["shrunk_high"]).mean() < 0.995


def test_an_item_without_an_estimate_gets_its_siblings_and_few_groups_get_none():
    effects = many_items(False)[1]
    stuck, siblings = (
        effects.filter(group="c000 / i00007"),
        effects.filter(pl.col("group").str.starts_with("c000 /")),
    )
    assert stuck["estimate"].item() is None
    assert stuck["shrunk"].item() == pytest.approx(siblings["shrunk"].mean(), abs=0.02)
    assert (stuck["shrunk_high"] - stuck["shrunk_low"]).item() > (
        siblings["shrunk_high"] - siblings["shrunk_low"]
    ).median()
    assert effects.filter(pl.col("by") != "item").select(SHRUNK).count().row(0) == (0, 0, 0)


def test_predict_gives_them_when_asked():
    results, effects = many_items(False)
    rows = pl.DataFrame(
        {"category": ["c001", "c000", "c000", "new"], "item": ["i00060", "i00007", "new", "new"]}
    )
    assert "shrunk" not in orthopanel.predict(results, rows).columns
    found = orthopanel.predict(results, rows, shrunk=True).select(SHRUNK).rows()
    expected = [
        effects.filter(group=name).select(SHRUNK).row(0) for name in ("c001 / i00060", "c000 / i00007")
    ]
    assert found == [*expected, (None,) * 3, (None,) * 3]
    for model, message in (({}, "over 20 groups"), ({"heterogeneity": ["group", "z"]}, "one grouping")):
        with pytest.raises(ConfigError, match=message):
            orthopanel.predict(fit(make_panel(), model=model), make_panel(), shrunk=True)


def test_the_report_and_the_terminal_show_the_extremes_and_the_tree():
    results, effects = many_items(False)
    ranked = (
        effects.filter(pl.col("warnings").is_null(), by="item").drop_nulls("estimate").sort("shrunk")["group"]
    )
    page, terminal = render_report(results)["report.html"], "\n".join(findings(results, ROOT))
    for text in (page, terminal):
        assert ranked[0] in text and ranked[-1] in text and "Shrunk" in text
    assert 'id="tree-table"' in page and page.count("<tr") < 450 and len(terminal.splitlines()) < 50
    assert "lowest and highest reliable of 600 groups" in terminal
