import io
import json
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel.results import TABLES

ROOT = Path(__file__).parents[2]


def test_json_and_csv_keep_every_digit(cli, finished):
    effects = orthopanel.load(finished).effects
    assert json.loads(cli("show", finished, "--format", "json").out) == effects.to_dicts()
    text = cli("show", finished, "--format", "csv").out
    assert_frame_equal(pl.read_csv(io.StringIO(text), schema=effects.schema), effects, check_exact=True)


@pytest.mark.parametrize("table", [*TABLES, "residuals"])
def test_every_table_shows_in_every_format(cli, finished, table):
    height = orthopanel.load(finished).item(table).height
    shown = {
        name: cli("show", finished, "--table", table, "--format", name)
        for name in ("table", "csv", "json", "markdown", "latex")
    }
    assert {ran.code for ran in shown.values()} == {0}
    assert len(json.loads(shown["json"].out)) == height
    for name, frame_lines in (("csv", 1), ("markdown", 2), ("latex", 6)):
        assert shown[name].out.count("\n") == height + frame_lines
    assert shown["table"].out.count("\n") > height


def test_rows_and_columns_can_be_chosen(cli, finished):
    ran = cli("show", finished, "--by", "brand", "--columns", "group,rows", "--format", "csv")
    assert ran.out == "group,rows\nAcme,400\nBest,400\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--by", "brnad"), "Did you mean 'brand'"),
        (("--table", "coefs"), "coefficients"),
        (("--table", "folds", "--by", "brand"), "has no groups"),
        (("--columns", "estimat"), "Did you mean 'estimate'"),
        (("--format", "xml"), "markdown"),
    ],
)
def test_wrong_choices_are_refused(cli, finished, flags, message):
    ran = cli("show", finished, *flags)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


def test_a_folder_without_a_run_is_refused(cli):
    assert (cli("show", "absent").code, cli("show", ".").code) == (2, 3)


def test_a_rows_warnings_reach_every_format(cli):
    config = ROOT / "configs" / "minimal.yaml"
    # In these windows, Nutrition has just under eight effective clusters.
    window = ("--set", "model.window=12")
    ran = cli("run", config, "--set", "report=false", *window)
    assert "Nutrition [a]" in ran.out and "Warnings: [a] few_clusters" in ran.out
    for out in (ran.out, cli("check", config, *window).out):
        assert "Local, windows of 12 periods" in out
    assert "Nutrition [a]" in cli("show", "runs/minimal").out
    for name, code in (("csv", "few_clusters"), ("markdown", "few_clusters"), ("latex", r"few\_clusters")):
        lines = cli("show", "runs/minimal", "--format", name).out.splitlines()
        assert ["Nutrition" in line for line in lines if code in line] == [True]
    assert "warnings" not in cli("show", "runs/minimal", "--by", "overall", "--format", "markdown").out


@pytest.mark.parametrize("name", ["table", "csv", "json", "markdown", "latex"])
def test_a_run_of_format_1_shows_without_warnings(cli, name):
    ran = cli("show", ROOT / "tests" / "stored_runs" / "format-1" / "run", "--format", name)
    assert ran.code == 0 and "overall" in ran.out and "warnings" not in ran.out.lower()
