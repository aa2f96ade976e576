import json
import re
from pathlib import Path

import polars as pl
import pytest

import orthopanel
from orthopanel_cli.display.progress import LineProgress
from orthopanel_cli.messages import Messages

# Three clusters are too few, which is always warned of.
WARNS = ("--set", "data.derive.third=week % 3", "--set", "inference.cluster=third")


def test_results_go_to_standard_output_and_progress_to_standard_error(cli, project):
    ran = cli("run", "sales.yaml")
    assert ran.code == 0
    best = orthopanel.load("runs/sales").records()[2]
    numbers = r" +".join(f"{best[key]:.3f}" for key in ("estimate", "std_error"))
    assert re.search(rf"Best +400 +{numbers} .* {best['lasso']:.3f} +{best['ols']:.3f}\n", ran.out)
    assert re.search(r"^gap +\d", ran.out, re.MULTILINE)
    assert "Effects differ" in ran.out
    assert "800 read, 800 used, 0 dropped" in ran.out
    assert ran.out.endswith("Results: runs/sales\n")
    assert len(re.findall(r"^\[\d/7\] \w+ +\d+\.\d\d s$", ran.err, re.MULTILINE)) == 7
    assert "[1/7]" not in ran.out


def test_stages_are_reused_unless_forced(cli, project):
    stopped = cli("run", "sales.yaml", "--until", "folds")
    assert "Stopped after folds" in stopped.out
    assert not Path("runs/sales/effects.csv").exists()
    assert cli("run", "sales.yaml").err.count("reused") == 2
    assert "reused" not in cli("run", "sales.yaml", "--force").err


def test_dropped_rows_are_counted_by_reason(cli, project):
    out = cli("run", "sales.yaml", "--set", "data.lags.y=1").out
    assert "800 read, 780 used, 20 dropped" in out
    assert "20 dropped: lag before" in out


def test_quiet_keeps_only_warnings_and_results(cli, project):
    loud, quiet = (cli("run", "sales.yaml", *WARNS, *flags) for flags in ([], ["--quiet"]))
    assert quiet.out == loud.out
    warnings = [line for line in loud.err.splitlines() if line.startswith("warning: ")]
    assert warnings
    assert quiet.err.splitlines() == warnings


def test_strict_fails_on_warnings_even_when_everything_is_reused(cli, project):
    first, second = (cli("run", "sales.yaml", "--strict", *WARNS) for _ in range(2))
    assert (first.code, second.code) == (3, 3)
    assert second.err.count("reused") == 8
    assert "Acme" in first.out
    assert Path("runs/sales/effects.csv").exists()
    assert cli("run", "sales.yaml", "--strict").code == 0


@pytest.mark.parametrize(
    ("extra", "code", "last"),
    [
        (WARNS, 0, "warning"),
        (("--no-such-flag",), 2, "error"),
        (("--set", "model.outcom=y", "--set", "folds.count=x"), 2, "error"),
        (("--set", "data.path=absent.csv"), 3, "error"),
    ],
)
def test_json_log_has_only_json_lines(cli, project, extra, code, last):
    ran = cli("run", "sales.yaml", *extra, "--log-format", "json")
    events = [json.loads(line) for line in ran.err.splitlines()]
    assert (ran.code, events[-1]["level"]) == (code, last)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("run",), 2, "Missing argument"),
        (("rnu",), 2, "No such command"),
        (("run", "absent.yaml"), 2, "absent.yaml"),
        (("run", "sales.yaml", "--until", "flods"), 2, "Did you mean 'folds'"),
        (("run", "sales.yaml", "--set", "data.where=price > 99"), 3, "row"),
        (("run", "sales.yaml", "--output", "sales.yaml/run"), 4, "sales.yaml"),
        (("check", "sales.yaml", "--set", "model.outcome=yy"), 2, "Did you mean 'y'"),
    ],
)
def test_known_failures_give_a_message_and_their_code(cli, project, arguments, code, message):
    ran = cli(*arguments)
    assert (ran.code, ran.out) == (code, "")
    assert message in ran.err
    assert "Traceback" not in ran.err


def test_only_a_bug_shows_a_traceback(cli, project, monkeypatch):
    monkeypatch.setattr("orthopanel.pipeline.runner.run_config", lambda *_: 1 / 0)
    text, logged = cli("run", "sales.yaml"), cli("run", "sales.yaml", "--log-format=json")
    assert (text.code, logged.code) == (1, 1)
    assert "Traceback" in text.err
    assert "ZeroDivisionError" in json.loads(logged.err)["message"]


def test_plain_progress_is_throttled(capsys):
    now = [0]
    progress = LineProgress(Messages(), lambda: now[0])
    progress.start("debias")
    for now[0] in range(12):
        progress.advance("columns", now[0], 12)
    assert re.findall(r"(\d+) of 12", capsys.readouterr().err) == ["5", "10"]


def test_check_sizes_the_problem_and_writes_nothing(cli, project):
    ran = cli("check", "sales.yaml", "--set", "folds.count=5")
    assert ran.code == 0
    for text in ("20 units, 40 periods", "2 coefficients", "5 blocks of time", "Memory"):
        assert text in ran.out
    assert json.loads(cli("check", "sales.yaml", "--format", "json").out)["rows_used"] == 800
    assert sorted(path.name for path in project.iterdir()) == ["sales.parquet", "sales.yaml"]


def test_hostile_group_names_stay_text(cli, project, sales):
    sales(["Acme", "Best", "[red]x", "\x1b[2J", "=1+1"]).write_parquet("sales.parquet")
    out = cli("run", "sales.yaml").out
    assert "[red]x" in out
    assert r"\x1b[2J" in out
    assert "\x1b" not in out
    assert "'=1+1" in pl.read_csv("runs/sales/effects.csv")["group"]


def test_schema_version_and_help(cli):
    assert json.loads(cli("schema").out)["required"] == ["model"]
    assert cli("--version").out == f"orthopanel {orthopanel.__version__}\n"
    for command in ("run", "check", "init", "show", "predict", "simulate", "calibrate", "schema"):
        assert re.search(rf"Examples?:\n +orthopanel {command} ", cli(command, "--help").out)
