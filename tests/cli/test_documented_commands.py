import re
from pathlib import Path

import polars as pl
import typer

from orthopanel_cli.app import app

DOCS = Path(__file__).parents[2] / "docs"


def blocks(language):
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_tutorial_works_word_for_word(tmp_path, shell):
    ran = shell("\n".join(blocks("sh")))
    assert ran.returncode == 0, ran.stderr
    assert (tmp_path / "runs/orthopanel/report.html").is_file()
    assert pl.read_csv(tmp_path / "elasticities.csv")["flag"].null_count() == 2
    assert set(pl.read_csv(tmp_path / "prices.csv")["action"]) == {"raise", "cut", "hold", "test"}
    assert (tmp_path / "prices.html").is_file() and "Verdict       Pass" in ran.stdout
    printed = ran.stdout + ran.stderr + (tmp_path / "orthopanel.yaml").read_text()
    quoted = "".join(blocks("(?:text|yaml)"))
    assert not set(re.findall(r"[A-Za-z_]+", quoted)) - set(re.findall(r"[A-Za-z_]+", printed))
    for name, estimate in re.findall(r"^ *(overall|Grocery|Produce) +\S+ +(\S+)", quoted, re.MULTILINE):
        effects = pl.read_parquet(tmp_path / "runs/orthopanel/effects.parquet")
        found = effects.filter(group=name.replace("overall", "all"))["estimate"].item()
        assert abs(found - float(estimate)) < 0.02


def test_the_reference_names_every_flag():
    text = (DOCS / "commands.md").read_text(encoding="utf-8")
    sections = {part.split("\n")[0]: part for part in text.split("\n## ")}
    for name, command in typer.main.get_command(app).commands.items():
        flags = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"--[a-z-]+", sections[name])), name
