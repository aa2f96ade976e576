"""Runs commands in this process, as a subprocess, or on a pseudo-terminal."""

import os
import select
import shlex
import subprocess
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import polars as pl
import pytest

import orthopanel
from batch.victims import PATIENCE
from orthopanel_cli.main import execute, messages_for

COMMAND = [sys.executable, "-m", "orthopanel_cli"]
CONFIG = """\
data: {path: sales.parquet, unit: store, time: week}
model: {outcome: y, treatment: price, heterogeneity: brand}
inference:
  draws: 200
  contrasts:
    gap: {effects: {brand=Acme: 1, brand=Best: -1}}
report: false
"""


@dataclass
class Ran:
    code: int
    out: str
    err: str


def draw_sales(brands=("Acme", "Best"), stores=20, weeks=40):
    rng = np.random.default_rng(0)
    store, week = np.divmod(np.arange(stores * weeks), weeks)
    price, brand = rng.uniform(1, 3, store.size), store % len(brands)
    y = 10 - (1 + brand % 2) * price + 0.3 * rng.normal(size=store.size)
    return pl.DataFrame(
        {"store": store, "week": week + 1, "brand": np.array(brands)[brand], "price": price, "y": y}
    )


@pytest.fixture
def sales():
    return draw_sales


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty working directory."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        arguments = [str(argument) for argument in arguments]
        # Commands set thread variables, which must not reach other tests.
        with mock.patch.dict(os.environ):
            code = execute(arguments, messages_for(arguments))
        return Ran(code, *capsys.readouterr())

    return invoke


@pytest.fixture
def project(tmp_path):
    draw_sales().write_parquet(tmp_path / "sales.parquet")
    (tmp_path / "sales.yaml").write_text(CONFIG)
    return tmp_path


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A run folder that tests only read."""
    folder = tmp_path_factory.mktemp("finished")
    draw_sales().write_parquet(folder / "sales.parquet")
    (folder / "sales.yaml").write_text(CONFIG)
    return orthopanel.run(folder / "sales.yaml", output=folder / "run").folder


@pytest.fixture
def screen(monkeypatch, capsys):
    """Makes standard output look like a terminal of some width, without colours."""

    def resize(columns):
        monkeypatch.setattr(type(sys.stdout), "isatty", lambda stream: stream is sys.stdout, raising=False)
        monkeypatch.setenv("COLUMNS", str(columns))
        monkeypatch.setenv("NO_COLOR", "1")

    return resize


@pytest.fixture
def spawn(tmp_path):
    started = []

    def start(*arguments, env=None, program=COMMAND, **options):
        options = {
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "stdin": subprocess.DEVNULL,
            **options,
        }
        command = [*program, *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, env={**os.environ, **(env or {})}, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def shell(tmp_path):
    """Runs a script in an empty folder, and stops at its first failure."""

    def run(script):
        command = f'orthopanel() {{ {shlex.join(COMMAND)} "$@"; }}\n{script}'
        return subprocess.run(["sh", "-ec", command], cwd=tmp_path, capture_output=True, encoding="utf-8")

    return run


@pytest.fixture
def on_terminal(spawn):
    """Types each answer once its prompt shows. Returns the exit code and all that was written."""
    pty = pytest.importorskip("pty", reason="no pseudo-terminals here: run on Linux or macOS")

    def converse(*arguments, answers=()):
        ours, theirs = pty.openpty()
        env = {"TERM": "xterm", "COLUMNS": "80"}
        process = spawn(*arguments, stdin=theirs, stdout=theirs, stderr=theirs, env=env)
        os.close(theirs)
        shown, seen, waiting = b"", 0, list(answers)
        with os.fdopen(ours, "r+b", buffering=0) as terminal:
            while select.select([terminal], [], [], PATIENCE)[0]:
                try:
                    chunk = terminal.read(65536)
                except OSError:
                    break
                if not chunk:
                    break
                shown += chunk
                if waiting and waiting[0][0].encode() in shown[seen:]:
                    seen = len(shown)
                    terminal.write(waiting.pop(0)[1].encode())
            return process.wait(PATIENCE), shown.decode()

    return converse
