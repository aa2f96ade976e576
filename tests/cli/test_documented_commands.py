import re
from pathlib import Path

import polars as pl
import pytest
import typer

from orthopanel.config.yaml_format import parse_yaml
from orthopanel_cli.app import app

DOCS = Path(__file__).parents[2] / "docs"


def blocks(language):
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def figures(text, label):
    """The numbers in the first line that starts with the label."""
    line = re.search(rf"^{label}  .*", text, re.MULTILINE)[0]
    return [float(each.replace(",", "")) for each in re.findall(r"[-+]?\d[\d,.]*", line)]


def test_the_tutorial_works_word_for_word(tmp_path, shell):
    ran = shell("\n".join(blocks("sh")))
    assert ran.returncode == 0, ran.stderr
    assert (tmp_path / "runs/shop/report.html").is_file() and (tmp_path / "prices.html").is_file()
    assert pl.read_csv(tmp_path / "elasticities.csv")["flag"].null_count() == 2
    assert pl.read_csv(tmp_path / "grocery_new.csv").height == 1302
    grocer = dict(pl.read_csv(tmp_path / "effects.csv").select("group", "estimate").iter_rows())
    assert (grocer["Grocery"], grocer["Produce"]) == pytest.approx((-2.1, -0.4), abs=0.05)
    assert parse_yaml(*blocks("yaml"), "") == parse_yaml((tmp_path / "shop.yaml").read_text(), "")
    quoted = "".join(blocks("text"))
    assert not set(re.findall(r"[A-Za-z_]+", quoted)) - set(re.findall(r"[A-Za-z_]+", ran.stdout))
    for label in ("Regular price changes", "Promotions", "Profit", "Revenue", "Actions", "The test"):
        assert figures(quoted, label) == pytest.approx(figures(ran.stdout, label), rel=0.05, abs=0.02)
    effects = pl.read_parquet(tmp_path / "runs/shop/effects.parquet")
    for treatment, table in re.findall(
        r"^Effect of (\w+).*?\n(.*?)\n(?:\n|\Z)", blocks("text")[0], re.M | re.S
    ):
        for name, estimate in re.findall(r"^ *(\w.*?)  +(-\d\S+)", table, re.MULTILINE):
            found = effects.filter(treatment=treatment, group=name.replace("overall", "all"))
            assert found["estimate"].item() == pytest.approx(float(estimate), abs=0.02)


def test_the_reference_names_every_flag():
    text = (DOCS / "commands.md").read_text(encoding="utf-8")
    sections = {part.split("\n")[0]: part for part in text.split("\n## ")}
    for name, command in typer.main.get_command(app).commands.items():
        options = [
            option
            for each in getattr(command, "commands", {name: command}).values()
            for option in each.params
        ]
        flags = {flag for option in options for flag in option.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"--[a-z-]+", sections[name])), name
