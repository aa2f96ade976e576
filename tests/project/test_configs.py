"""The shipped configs. tests/golden runs each of them."""

import orthopanel
from small_panels import ROOT


def test_the_docs_name_every_one():
    docs = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [
        path.name for path in (ROOT / "configs").glob("*.yaml") if f"configs/{path.name}" not in docs
    ] == []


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
