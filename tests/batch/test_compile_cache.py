"""Cached kernels are reused, are never stale, and never fail a run."""

import errno
import importlib
import os
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from orthopanel._base import numba_internals

INNER = """
from orthopanel._base.compiled import kernel

@kernel
def inner(x):
    return x + {}
"""
OUTER = """
from orthopanel._base.compiled import kernel
from toy_constant import FACTOR
from toy_inner import inner

@kernel
def outer(x):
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
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return folder


def call():
    """The value from newly imported kernels, and whether their code came from the cache."""
    outer = importlib.import_module("toy_outer").outer
    value = outer(1)
    for name in ("outer", "inner", "constant"):
        del sys.modules[f"toy_{name}"]
    return value, bool(outer.stats.cache_hits)


def test_an_edit_in_another_file_is_noticed(source):
    assert [call(), call()] == [(4, False), (4, True)]
    (source / "toy_inner.py").write_text(INNER.format(2))
    assert call() == (6, False)
    (source / "toy_constant.py").write_text("FACTOR = 3")
    assert [call(), call()] == [(9, False), (9, True)]
    assert len(list(source.rglob("*.kernel"))) == 2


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
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = tmp_path / f"orthopanel-cache-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)

    assert [call(), call()] == [(4, False), (4, cached)]
    assert any(folder.iterdir()) == cached


@pytest.mark.parametrize(
    ("renamed", "is_imported"),
    [
        ("numba.core.caching.UserWideCacheLocator", False),
        ("numba.core.caching.CompileResultCacheImpl", False),
        ("numba.core.caching.Cache._load_overload", True),
        ("numba.core.caching.Cache._save_overload", True),
    ],
)
def test_a_numba_with_other_private_names_costs_only_the_cache(source, monkeypatch, renamed, is_imported):
    importlib.import_module("orthopanel._base.compile_cache")
    if not is_imported:
        monkeypatch.delitem(sys.modules, "orthopanel._base.compile_cache")
    monkeypatch.delattr(renamed)
    numba_internals._warn_once.cache_clear()
    with pytest.warns(
        RuntimeWarning, match=f"cannot cache compiled code with Numba {numba.__version__}"
    ) as seen:
        assert call() == (4, False)
    assert len(seen) == 1
