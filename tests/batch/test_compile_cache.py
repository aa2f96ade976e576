"""Cached kernels are reused, are never stale, and never fail a run."""

import errno
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from orthopanel._base.compiled import kernel, translating

INNER = """
from orthopanel._base.compiled import kernel

@kernel
def inner(x) -> int:
    return x + {}
"""
OUTER = """
from orthopanel._base.compiled import kernel
from toy_constant import FACTOR
from toy_inner import inner

@kernel
def outer(x) -> int:
    return FACTOR * inner(x)
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    folder = tmp_path / "source"
    folder.mkdir()
    for name, text in {"inner": INNER.format(1), "outer": OUTER, "constant": "FACTOR = 2"}.items():
        (folder / f"toy_{name}.py").write_text(text)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return folder


def call():
    """The value from newly imported kernels, and whether their code came from the cache."""
    with mock.patch.object(translating, "translate", wraps=translating.translate) as translate:
        value = importlib.import_module("toy_outer").outer(1)
    for name in ("outer", "inner", "constant"):
        del sys.modules[f"toy_{name}"]
    return value, not translate.called


def test_an_edit_in_another_file_is_noticed(source):
    assert [call(), call()] == [(4, False), (4, True)]
    (source / "toy_inner.py").write_text(INNER.format(2))
    assert call() == (6, False)
    (source / "toy_constant.py").write_text("FACTOR = 3")
    assert [call(), call()] == [(9, False), (9, True)]
    assert len(list(source.rglob("*.kernel"))) == 1


def test_only_the_folder_that_is_used_is_made(source, tmp_path):
    call()
    assert list(tmp_path.iterdir()) == [source]


def test_a_damaged_cache_is_compiled_again(source):
    call()
    for path in source.rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-100])
    assert [call(), call()] == [(4, False), (4, True)]


def test_a_cache_that_cannot_be_written_fails_nothing(source, monkeypatch):
    def full_disk(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert [call(), call()] == [(4, False), (4, False)]
    assert not list((source / "__pycache__").iterdir())


@pytest.mark.parametrize(("mode", "cached"), [(0o700, True), (0o777, False)])
def test_the_last_resort_is_a_folder_that_only_this_user_can_write(
    source, tmp_path, monkeypatch, mode, cached
):
    # A file in the way blocks a folder even for root.
    (source / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(source / "__pycache__"))
    folder = tmp_path / f"orthopanel-cache-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)

    assert [call(), call()] == [(4, False), (4, cached)]
    assert any(folder.iterdir()) == cached


def test_a_folder_that_is_asked_for_is_the_only_one(source, tmp_path, monkeypatch):
    call()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "asked"))
    assert [call(), call()] == [(4, False), (4, True)]
    assert len(list((tmp_path / "asked").rglob("*.kernel"))) == 1


def test_cached_code_runs_without_numba(source):
    call()
    script = "import sys, toy_outer; print(toy_outer.outer(1), 'numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=source, text=True).split() == [
        "4",
        "False",
    ]


def test_a_kernel_that_needs_numbas_runtime_costs_only_the_cache(source):
    allocating = "import numpy as np" + INNER.format("int(np.ones(x).sum())")
    (source / "toy_inner.py").write_text(allocating)
    with pytest.warns(RuntimeWarning, match="cannot cache outer"):
        assert [call(), call()] == [(4, False), (4, False)]


class Scaled(NamedTuple):
    values: np.ndarray
    factor: float


@kernel
def weigh(out, scaled, negate) -> tuple[float, int, bool]:
    total = 0.0
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = scaled.values[i, j] * (-scaled.factor if negate else scaled.factor)
            total += out[i, j]
    return total, out.size, total < 0


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-2, 1:], np.s_[:0]])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("writable", [False, True])
def test_a_kernel_sees_its_arguments_as_python_does(view, transposed, writable):
    values = np.arange(20, dtype=np.int32).reshape(4, 5)[view]
    values = values.T if transposed else values
    values.flags.writeable = writable
    out = np.zeros(values.shape)
    found = weigh(out, Scaled(values, np.float64(0.5)), np.True_)
    np.testing.assert_array_equal(out, -0.5 * values)
    assert found == (out.sum(), values.size, values.size > 0)
    assert [type(each) for each in found] == [float, int, bool]


def test_other_arguments_are_refused():
    with pytest.raises(TypeError, match="not list"):
        weigh([[0.0]], Scaled(np.ones((1, 1)), 1.0), False)


@pytest.mark.filterwarnings(
    "ignore:orthopanel cannot cache", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_an_error_inside_a_kernel_is_not_lost():
    @kernel
    def failing(x) -> int:
        if x > 0:
            raise ValueError("positive")
        return x

    assert failing(-1) == -1
    with pytest.raises(RuntimeError, match="failing failed"):
        failing(1)
