"""From raw files to a run, and on to new rows."""

import json
import shutil

import polars as pl
import pytest
import yaml

import orthopanel
from orthopanel.apply.table_files import check_destination
from orthopanel.config.loading import load_config
from orthopanel.errors import ConfigError, DataError
from orthopanel.pipeline.checking import check_config
from orthopanel_cli.display.findings import findings
from sale_lines import ELASTICITY, PRODUCTS, make_lines, weekly
from small_panels import assert_rows_add_up, assert_same_results, effect

LINES = make_lines()
PANEL = {
    "unit": ["store", "upc"],
    "time": "sold_at",
    "derive": {"y": "ln(units)", "p": "ln(price)"},
    "labels": {"upc": "description"},
}
RAW = {
    "path": "sales.parquet",
    "join": [{"path": "products.csv", "by": "upc"}],
    "aggregate": {
        "period": "week",
        "where": "quantity > 0",
        "columns": {"units": "sum(quantity)", "price": "median(unit_price)"},
    },
}
SETTINGS = {
    "model": {"outcome": "y", "treatment": "p", "hierarchy": ["category", "upc"]},
    "inference": {"draws": 500},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    LINES.write_parquet(folder / "sales.parquet")
    PRODUCTS.write_csv(folder / "products.csv")
    (folder / "sales.yaml").write_text(yaml.safe_dump({"data": RAW | PANEL, **SETTINGS}, sort_keys=False))
    return orthopanel.run(folder / "sales.yaml", output=folder / "run")


@pytest.fixture
def config(finished, tmp_path):
    for name in ("sales.parquet", "products.csv", "sales.yaml"):
        shutil.copy(finished.folder.parent / name, tmp_path)
    return tmp_path / "sales.yaml"


def run(config, *overrides):
    return orthopanel.run(config, output=config.parent / "run", overrides=["report=false", *overrides])


def test_it_equals_the_panel_built_in_polars(finished):
    panel = weekly(LINES).join(PRODUCTS, on="upc")
    assert_same_results(finished, orthopanel.fit(panel, {"data": PANEL, **SETTINGS}))
    for category, truth in ELASTICITY.items():
        assert effect(finished, category)["estimate"] == pytest.approx(truth, abs=0.25)
    assert_rows_add_up(finished)
    lines = finished.summary["lines"]
    assert (lines["read"], lines["rows_made"]) == (LINES.height, panel.height)
    assert finished.summary["rows_read"] == panel.height and finished.summary["joins"][0]["unmatched"] == 0


def test_a_frame_and_a_small_memory_give_the_same(finished, config):
    data = RAW | PANEL | {"path": None, "join": {"path": config.parent / "products.csv", "by": "upc"}}
    assert_same_results(orthopanel.fit(LINES.to_pandas(), {"data": data, **SETTINGS}), finished)
    assert_same_results(run(config, "execution.memory_limit=5MB"), finished)
    assert not list(config.parent.rglob("*.spill"))
    checked = check_config(load_config(config, ["execution.memory_limit=5MB"]))
    assert checked["lines"] == finished.summary["lines"]


def test_names_stand_beside_codes(finished):
    assert (
        effect(finished, "jam / 102")["label"] == "Product <1>" and effect(finished, "jam")["label"] is None
    )
    assert "jam / 102,Product <1>," in (finished.folder / "effects.csv").read_text()
    assert "Product <4>" in finished.coefficients["label"] and "Product <4>" in finished.differences["label"]
    page, terminal = (
        (finished.folder / "report.html").read_text(),
        "\n".join(findings(finished, finished.folder)),
    )
    assert page.count("jam / 102 Product &lt;1&gt;") >= 3 and "Product <1>" not in page
    assert "jam / 102 Product <1>" in terminal
    for text in (page, terminal):
        assert f"{LINES.height:,} read" in text and "products.csv" in text


def test_a_code_with_several_names_shows_its_commonest():
    name = pl.when(pl.col("sold_at").dt.day() < 3).then(pl.lit("damaged")).otherwise("description")
    lines = LINES.join(PRODUCTS, on="upc").with_columns(description=name)
    columns = {"units": "sum(quantity)", "price": "sum(quantity * unit_price) / sum(quantity)"}
    data = PANEL | {
        "aggregate": RAW["aggregate"] | {"columns": columns},
        "labels": {"upc": "description", "store": "upc"},
    }
    results = orthopanel.fit(lines, {"data": data, **SETTINGS})
    assert effect(results, "jam / 102")["label"] == "Product <1>"
    assert {"several_names", "labels_unused", "unit_value_price"} <= {
        note["code"] for note in results.summary["notes"]
    }


def test_every_file_is_part_of_the_key(config, monkeypatch):
    first = run(config).records()
    manifest = json.loads((config.parent / "run" / "manifest.json").read_text())
    assert [each["path"].rpartition("/")[2] for each in manifest["inputs"]] == [
        "sales.parquet",
        "products.csv",
    ]
    with monkeypatch.context() as patch:
        # A change to a later stage does not sum the lines again.
        patch.delattr("orthopanel.data.prepare.aggregating.aggregate_lines")
        assert run(config, "inference.level=0.9").records() != first
    PRODUCTS.with_columns(pl.col("category").replace("oil", "jam")).write_csv(config.parent / "products.csv")
    assert run(config).summary["groups"]["category"] == 2
    with pytest.raises(ConfigError, match="would be read as data"):
        run(config, f"data.join=[{{path: '{config.parent}', by: upc}}]")


def test_predict_applies_the_same_joins(finished):
    rows = orthopanel.predict(finished, pl.DataFrame({"upc": [102, 999]}))
    assert rows["category"].to_list() == ["jam", None]
    assert rows["estimate"][0] == pytest.approx(effect(finished, "jam / 102")["estimate"])
    assert rows["flag"][1] is not None
    # A new product brings its own category.
    own = orthopanel.predict(finished, pl.DataFrame({"upc": [999], "category": ["tea"]}))
    assert own["estimate"][0] == pytest.approx(effect(finished, "tea")["estimate"])
    with pytest.raises(DataError, match=r"data\.join\[1\] would need 'upc'"):
        orthopanel.predict(finished, pl.DataFrame({"store": [1]}))


def test_the_resolved_config_gives_the_same_numbers(finished, tmp_path):
    again = orthopanel.run(finished.folder / "config.yaml", output=tmp_path, overrides=["report=false"])
    assert_same_results(again, finished)


def test_predict_does_not_write_over_a_joined_table(finished):
    with pytest.raises(ConfigError, match="a table that the run joins"):
        check_destination(
            finished.folder.parent / "products.csv",
            str(finished.folder.parent / "sales.parquet"),
            finished,
            finished.folder,
        )
