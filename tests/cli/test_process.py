"""What only a real process shows: signals, streams, terminals and imports."""

import json
import os
import re
import signal
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest

from batch.victims import PATIENCE, run_command, signal_at_rename
from orthopanel.config.loading import load_config
from orthopanel.config.models import Execution
from orthopanel_cli.tuning import follow_settings


def imported(process):
    err = process.communicate()[1].decode()
    assert process.returncode == 0
    return re.findall(r"^import time:.*\| +([\w.]+)$", err, re.MULTILINE)


def test_help_and_a_second_run_import_nothing_heavy(cli, project, spawn):
    cli("run", "sales.yaml")
    for arguments in (["--help"], ["run", "sales.yaml"]):
        modules = imported(spawn(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}))
        assert "typer" in modules
        assert not {"polars", "numpy", "numba", "rich"} & set(modules)


def test_threads_are_limited_before_the_libraries_load(cli, project, monkeypatch):
    seen = {}
    monkeypatch.setattr("orthopanel.pipeline.runner.run_config", lambda *_: seen.update(os.environ))
    monkeypatch.delenv("POLARS_MAX_THREADS", raising=False)
    follow_settings(Execution.model_validate({}))
    assert "POLARS_MAX_THREADS" not in os.environ
    cli("run", "sales.yaml", "--set", "execution.threads=1")
    assert {seen[f"{name}_THREADS"] for name in ("POLARS_MAX", "OPENBLAS_NUM", "OMP_NUM", "NUMBA_NUM")} == {
        "1"
    }


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_ends_a_run_with_one_line(cli, project, number, code):
    # The run signals itself, since it could finish before a signal from here arrived.
    ending = run_command(
        ["run", "sales.yaml", "--log-format", "json"],
        partial(signal_at_rename, number, "pending-first_stage-"),
    )
    events = [json.loads(line) for line in ending.errors.splitlines()]
    assert ending.code == code
    assert [event["exit_code"] for event in events if event["level"] != "info"] == [code]
    assert cli("run", "sales.yaml").code == 0


def test_ctrl_c_ends_calibrate_and_its_workers(spawn):
    # The command ends itself a few seconds after a signal, which is too soon on a busy machine.
    script = (
        f"from unittest import mock; mock.patch('orthopanel_cli.signals._GRACE_SECONDS', {PATIENCE}).start();"
        "from orthopanel_cli.main import main; main()"
    )
    process = spawn(
        *("calibrate", "sparse", "--replications", "5000", "--workers", "2"),
        program=[sys.executable, "-c", script],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert b"replications: " in process.stderr.readline()
    assert len(psutil.Process(process.pid).children()) >= 2
    os.killpg(process.pid, signal.SIGINT)
    # The workers share this pipe, so it closes only once they are gone too.
    lines = [line for line in process.stderr if b"replications: " not in line]
    assert (lines, process.wait()) == ([b"error: Interrupted before the command finished.\n"], 130)


def test_a_closed_pipe_is_no_error(finished, spawn):
    reader, writer = os.pipe()
    os.close(reader)
    process = spawn("show", finished, stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == (b"", 0)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full: run on Linux")
def test_a_full_or_closed_output_is_reported(finished, spawn):
    with Path("/dev/full").open("wb") as full:
        processes = [spawn("--help", stdout=full), spawn("show", finished, preexec_fn=lambda: os.close(1))]
    for process in processes:
        assert re.fullmatch(rb"error: Cannot write to standard output: .*\n", process.communicate()[1])
        assert process.returncode == 4


def test_an_ascii_locale_loses_nothing(cli, project, sales, spawn):
    sales(["Acme", "Best", "Café"]).write_parquet("sales.parquet")
    cli("run", "sales.yaml")
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert rb"Caf\xe9" in spawn("show", "runs/sales", env=env).communicate()[0]
    assert "Café".encode() in spawn("show", "runs/sales", "--format", "csv", env=env).communicate()[0]


def test_a_terminal_gets_a_live_display(project, on_terminal):
    code, shown = on_terminal("run", "sales.yaml")
    assert code == 0
    assert "\x1b[2K" in shown
    assert re.search(r"\[7/7\] bands +\d+\.\d\d s", shown)
    assert shown.rfind("\x1b[?25h") > shown.rfind("\x1b[?25l")


def test_init_asks_on_a_terminal(tmp_path, sales, on_terminal):
    sales().rename({"y": "v1"}).write_parquet(tmp_path / "data.parquet")
    answers = [
        ("Outcome: ", "v11\n"),
        ("Outcome: ", "V1\n"),
        ("Treatment [price]: ", "\n"),
        ("Time [week]: ", "\n"),
        ("Unit [store]: ", "store, brand\n"),
    ]
    code, shown = on_terminal("init", "data.parquet", answers=answers)
    assert code == 0
    assert "Did you mean 'v1'?" in shown
    config = load_config(tmp_path / "orthopanel.yaml")
    assert (config.model.outcome, config.data.unit) == ("v1", ["store", "brand"])


def test_the_shell_completes_flags_and_values(spawn):
    for words, expected in (("run x --unt", b"--until\n"), ("show x --table coef", b"coefficients\n")):
        env = {"COMP_WORDS": f"orthopanel {words}", "COMP_CWORD": str(len(words.split()))}
        assert spawn(env={**env, "_ORTHOPANEL_COMPLETE": "complete_bash"}).communicate()[0] == expected
