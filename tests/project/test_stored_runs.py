"""Run folders written by released versions. Never regenerate one: later versions must open it."""

import json
import shutil

import polars as pl
import pytest

import orthopanel
from orthopanel.report import render_report
from orthopanel.results import TABLES
from orthopanel.store.manifest import FORMAT_VERSION
from small_panels import ROOT, assert_rows_add_up

STORED = ROOT / "tests" / "stored_runs"
FOLDERS = sorted(STORED.glob("format-?"))


def test_there_is_one_for_every_format_version():
    versions = [
        json.loads((folder / "run" / "manifest.json").read_text())["format_version"] for folder in FOLDERS
    ]
    assert versions == list(range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_it_opens_whole(folder):
    results = orthopanel.load(folder / "run")
    assert_rows_add_up(results)
    lacking = ["main_effects", "responses", "event_study", "cross_effects", "nest_effects"]
    lacking += [*(["evidence"] if folder.name == "format-1" else []), "ladder"]
    assert [name for name in TABLES if results.item(name).is_empty()] == lacking
    exported = pl.read_csv(folder / "run" / "effects.csv")
    assert results.effects["estimate"].to_list() == pytest.approx(exported["estimate"].to_list())
    assert "report.html" in render_report(results)

    expected = pl.read_csv(folder / "predicted.csv")
    predicted = orthopanel.predict(results, expected.select("top", "group", "w"))
    # Format 1 was written when intervals ignored a slope's degrees of freedom.
    corrected = ["ci_low", "ci_high"] if folder.name == "format-1" else []
    pl.testing.assert_frame_equal(predicted.drop(corrected), expected.drop(corrected), rel_tol=1e-9)
    widening = (predicted["ci_high"] - predicted["ci_low"]) / (expected["ci_high"] - expected["ci_low"])
    assert widening.is_between(1 - 1e-9, 1.02).all()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_its_resolved_config_still_runs_and_may_replace_it(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    before = orthopanel.load(copy / "run").effects
    overrides = [f"data.path={copy / 'panel.parquet'}"]
    after = orthopanel.run(copy / "run" / "config.yaml", output=copy / "run", overrides=overrides).effects
    assert set(before.columns) <= set(after.columns)
    assert ((after["estimate"] - before["estimate"]).abs() < before["std_error"]).all()


def test_a_run_that_was_stored_leaf_by_leaf_with_horizons_gives_its_prices():
    folder = STORED / "format-2-leaves"
    results, expected = orthopanel.load(folder / "run"), pl.read_csv(folder / "priced.csv")
    assert results.item("effect_model").covariances is None
    assert [name for name in TABLES if results.item(name).is_empty()] == [
        "contrasts",
        "main_effects",
        "curves",
        "event_study",
        "cross_effects",
        "nest_effects",
        "ladder",
    ]
    assert "charts/responses.svg" in render_report(results)

    today = expected.select("category", "item", "price", "units")
    prices = orthopanel.price(results, today, price="price", units="units", change=0.05)
    assert prices.frame["units_change_low"].to_list() == pytest.approx(expected["units_change_low"].to_list())
    assert prices.summary["units_change"] == pytest.approx(json.loads((folder / "total.json").read_text()))
    shrunk = orthopanel.predict(results, today, shrunk=True)["shrunk"]
    assert shrunk.to_list() == results.effects.filter(by="item")["shrunk"].to_list()
