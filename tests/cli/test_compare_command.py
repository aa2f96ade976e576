"""`orthopanel compare` and `orthopanel.compare`."""

import io
import json
import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from small_panels import ROOT, effect, fit, make_panel, settings

STORED = ROOT / "tests" / "stored_runs"
ODD = "=50% R&D_\n"


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    """From one run to the next, b's effect changes by 1, d goes, a group comes, and a control is left out."""
    folder, panel = tmp_path_factory.mktemp("weeks"), make_panel()
    later = panel.with_columns(y=pl.col("y") + pl.col("p") * (pl.col("group") == "b")).with_columns(
        pl.col("group").replace("d", ODD)
    )
    for name, frame, controls in (("last", panel, ["x", "z"]), ("this", later, ["x"])):
        frame.write_parquet(folder / f"{name}.parquet")
        config = settings(data={"path": folder / f"{name}.parquet"}, model={"controls": controls})
        orthopanel.run(config | {"report": False}, output=folder / name / "run")
    return folder / "last" / "run", folder / "this" / "run"


def test_it_names_what_moved_came_and_went_and_the_settings(weeks):
    comparison = orthopanel.compare(*weeks)
    (changes,), (before, after) = comparison.changes, (effect(orthopanel.load(each), "b") for each in weeks)
    assert (changes["run"], changes["against"], changes["compared"]) == ("this/run", "last/run", 4)
    assert [each["group"] for each in changes["moved"]] == ["b", "all"]
    assert changes["moved"][0]["move"] == (after["estimate"] - before["estimate"]) / before["std_error"]
    assert [[each["group"] for each in changes[kind]] for kind in ("came", "went")] == [[ODD], ["d"]]
    assert comparison.settings["model.controls"] == [["x", "z"], ["x"]]
    assert "data.path" in comparison.settings and "output" not in comparison.settings
    assert "Went: 1: group=d" in repr(comparison)


def test_every_format_holds_the_same_numbers(cli, weeks):
    named = ("--name", "old", "--name", "new_one")
    shown = {
        each: cli("compare", *weeks, *named, "--format", each) for each in ("table", "csv", "latex", "json")
    }
    assert {ran.code for ran in shown.values()} == {0}
    comparison, row = (
        orthopanel.compare(weeks, names=["old", "new_one"]),
        effect(orthopanel.load(weeks[1]), "b"),
    )
    assert json.loads(shown["json"].out) == comparison.summary
    table = pl.read_csv(io.StringIO(shown["csv"].out))
    assert_frame_equal(table.drop("group"), comparison.effects.drop("group"), check_exact=True)
    assert table.filter(group="b")["estimate_new_one"].item() == row["estimate"]
    assert table["group"][-1] == f"'{ODD}"
    estimate, error = f"{row['estimate']:.3f}", f"({row['std_error']:.3f})"
    assert f"{estimate} {error}" in shown["table"].out
    assert re.search(r"model\.controls +x, z +x\n", shown["table"].out)
    lines = shown["latex"].out.splitlines()
    place = next(number for number, line in enumerate(lines) if line.startswith(r"\quad \quad b &"))
    assert lines[place].endswith(rf"$-${estimate[1:]} \\") and lines[place + 1].endswith(rf"{error} \\")
    assert r"=50\% R\&D\_\textbackslash{}n" in shown["latex"].out and r"new\_one" in shown["latex"].out
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines if line.endswith(r"\\")} == {2}


def test_a_run_does_not_differ_from_itself(cli, weeks):
    ran = cli("compare", weeks[0], weeks[0])
    assert "run (2) against run (1)" in ran.out and "0 of 5 effects" in ran.out
    assert "The settings are the same." in ran.out


@pytest.mark.parametrize("output_format", ["table", "csv", "latex", "json"])
def test_stored_runs_of_every_format_compare(cli, output_format):
    folders = [STORED / name / "run" for name in ("format-1", "format-2", "format-2-leaves")]
    ran = cli("compare", *folders, "--format", output_format)
    assert ran.code == 0 and "warning: format-2/run: Fewer than 8 effective clusters" in ran.err
    for folder in folders:
        assert f"{abs(orthopanel.load(folder).effects['estimate'][0]):.5f}"[:4] in ran.out


def test_a_setting_that_an_old_run_lacks_differs_only_from_one_that_was_set():
    differ = orthopanel.compare(STORED / "format-1" / "run", STORED / "format-2" / "run").settings
    assert differ["model.window"] == [None, 8] and differ["model.unit_effects"] == ["fixed", "local"]
    assert not {"model.horizons", "data.join", "data.read.date_cells"} & set(differ)


def test_specifications_may_differ_in_treatments_trees_and_outcomes():
    panel = make_panel().with_columns(
        top=pl.col("group").is_in(["a", "b"]).cast(pl.String), twice=2 * pl.col("y")
    )
    tree = {"heterogeneity": [], "hierarchy": ["top", "group"], "treatment": ["z", "p"], "controls": ["x"]}
    runs = {
        "flat": fit(panel),
        "tree": fit(panel, model=tree),
        "twice": fit(panel, model={"outcome": "twice"}),
    }
    comparison = orthopanel.compare(runs)
    table, changes = comparison.effects, comparison.changes[0]
    assert table["treatment"].to_list() == ["p"] * 7 + ["z"] * 7
    of_tree = runs["tree"].effects.filter(treatment="p", group="true / b")["estimate"].item()
    assert table.filter(treatment="p", group="b")["estimate_tree"].item() == of_tree
    assert table.filter(treatment="z")["estimate_flat"].null_count() == 7
    assert (changes["compared"], changes["came"], changes["went"]) == (5, [], [])
    assert [note["code"] for note in comparison.summary["notes"]] == ["outcomes_differ"]
    assert set(orthopanel.compare(runs, by="top").effects["by"]) == {"overall", "top"}


def test_of_thousands_of_groups_the_table_shows_those_that_moved_most(cli, tmp_path):
    unit, week = np.divmod(np.arange(2000 * 24), 24)
    p, noise = np.random.default_rng(0).normal(size=(2, unit.size))
    for name, jump in (("last", 0), ("this", 5)):
        y = (jump * (unit == 1234) - 1) * p + noise
        pl.DataFrame({"unit": unit, "week": week, "p": p, "y": y}).write_parquet(tmp_path / "panel.parquet")
        config = {
            "data": {"path": "panel.parquet", "unit": "unit", "time": "week"},
            "model": {"outcome": "y", "treatment": "p", "hierarchy": ["unit"], "unit_effects": "none"},
            "inference": {"draws": 100},
        }
        orthopanel.run(config | {"report": False}, output=name)
    lines = cli("compare", "last", "this").out.splitlines()
    assert len(lines) < 40 and lines[3].split()[0] == "1234" and "other 1,990" in "".join(lines)
    assert "standard error: unit=1234 (+" in "".join(lines)
    assert len(cli("compare", "last", "this", "--all").out.splitlines()) > 2000


def test_wrong_usage_is_refused(cli, weeks, tmp_path):
    for arguments, code, message in (
        ([weeks[0]], 2, "two runs or more"),
        ([*weeks, "--name", "one"], 2, "a different name for each"),
        ([*weeks, "--by", "gruop"], 2, "Did you mean 'group'?"),
        ([weeks[0], "absent"], 2, "absent is not a folder"),
        ([weeks[0], tmp_path], 3, "holds no finished run"),
    ):
        ran = cli("compare", *arguments)
        assert (ran.code, ran.out) == (code, "") and message in ran.err
    with pytest.raises(orthopanel.ConfigError, match="results or run folders"):
        orthopanel.compare(weeks[0], make_panel())
