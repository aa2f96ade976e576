"""Every shipped config runs."""

import pytest

import orthopanel
from small_panels import ROOT, assert_rows_add_up


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_it_runs_and_finds_that_lower_prices_sell_more(path, tmp_path):
    results = orthopanel.run(path, output=tmp_path, overrides=["execution.threads=1"])
    assert_rows_add_up(results)
    overall = results.effects.row(0, named=True)
    assert overall["ci_low"] > 0 if overall["treatment"] == "price_cut" else overall["ci_high"] < 0
    assert "not_converged" not in {warning["code"] for warning in results.warnings}
    assert f"configs/{path.name}" in "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))


def test_the_application_runs_one_level_deeper(tmp_path):
    deeper = [
        "model.hierarchy=[department, category, type]",
        'model.treatment_controls=["log_price_lag1:type"]',
    ]
    results = orthopanel.run(ROOT / "configs" / "application.yaml", output=tmp_path, overrides=deeper)
    assert results.effects["by"].unique(maintain_order=True).to_list() == [
        "overall",
        "department",
        "category",
        "type",
    ]
    assert "Grocery / Soft Drinks" in results.summary["left_out"]["category"]
