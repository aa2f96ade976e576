"""From a plan to corrected prices, on the command line."""

import json
from pathlib import Path

import polars as pl
import pytest

from experiments.chains import CONFIG, WEEKS, by_hand, draw_chain, history, under

PLAN = ("experiment", "plan", "shop.yaml", "--by", "store", "--periods", WEEKS, "--output")
READ = ("experiment", "read", "shop.yaml", "plan.csv", "--output")
SALES = draw_chain()


@pytest.fixture(autouse=True)
def shop(cli):
    history(SALES).write_csv("sales.csv")
    Path("shop.yaml").write_text(json.dumps(CONFIG | {"data": CONFIG["data"] | {"path": "sales.csv"}}))


def test_a_test_is_planned_read_and_used(cli):
    assert cli("run", "shop.yaml").code == 0
    promised = json.loads(cli(*PLAN, "plan.csv", "--format", "json").out)["expected_std_error"]
    assert f"Expect a standard error of {promised:.2f}" in cli(*PLAN, "plan.csv").out
    early = cli(*READ, "test.json")
    assert early.code == 3 and "Read the test once they include it" in early.err
    assert not list(Path().glob("test.*"))

    under(pl.read_csv("plan.csv"), SALES).write_csv("sales.csv")
    printed = json.loads(cli(*READ, "test.json", "--format", "json").out)
    assert printed == json.loads(Path("test.json").read_text())
    assert printed["elasticity"]["estimate"] == pytest.approx(-1.5, abs=3 * promised)
    assert "more than chance explains" in cli(*READ, "test.json").out
    page = Path("test.html").read_text()
    assert "Each arm’s prices and sales" in page and "The model’s forecast" in page

    priced = cli("price", "runs/shop", "--cost", "cost", "--experiment", "test.json", "--output", "new.csv")
    assert priced.code == 0 and "corrected by a price test" in priced.out
    assert pl.read_csv("new.csv")["elasticity"].mean() == pytest.approx(-1.5, abs=3 * promised)


def test_neither_command_replaces_an_input_or_a_strangers_page(cli):
    under(by_hand(), SALES).write_csv("sales.csv")
    by_hand().write_csv("plan.csv")
    Path("notes.html").write_text("<p>Mine</p>")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cli(*PLAN, "sales.csv").code != 0
    assert cli(*READ, "notes.json").code == 4
    assert cli(*READ, "plan.csv").code == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
