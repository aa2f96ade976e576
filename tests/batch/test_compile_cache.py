"""Cached kernels are reused, are never stale, and never fail a run."""

import ast
import errno
import importlib
import os
import subprocess
import sys
import tempfile

import pytest
from numba.core import event

from orthopanel._base import compiled
from small_panels import ROOT

TOY = """
from orthopanel._base.compiled import kernel

@kernel
def inner(x):
    return x + {}

@kernel
def outer(x):
    return 2 * inner(x)
"""
FIRST = """
from orthopanel._base.compiled import kernel

@kernel
def first(record):
    return record.x
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    """An install that holds one module of kernels."""
    folder = tmp_path / "source"
    folder.mkdir()
    (folder / "toy_kernels.py").write_text(TOY.format(1))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiled, "__file__", str(folder / "compiled.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield folder
    compiled._cache_folder.cache_clear()


def call():
    """The value from newly imported kernels, and whether their code came from the cache."""
    compiled._cache_folder.cache_clear()
    with event.install_recorder("numba:compile") as compiling:
        value = importlib.import_module("toy_kernels").outer(1)
    del sys.modules["toy_kernels"]
    return value, not compiling.buffer


def make_read_only(source):
    # A file in the way blocks a folder even for root.
    (source / "__pycache__").touch()


def test_the_cache_is_beside_the_source_and_follows_an_edit_to_a_callee(source, tmp_path):
    assert [call(), call()] == [(4, False), (4, True)]
    (source / "toy_kernels.py").write_text(TOY.format(10))
    assert [call(), call()] == [(22, False), (22, True)]
    assert list(tmp_path.iterdir()) == [source]


def test_a_kernel_uses_nothing_from_another_file_of_ours():
    """Numba would go on running the cached code after an edit to that file."""
    kernels, borrowed = 0, []
    for path in (ROOT / "core").rglob("*.py"):
        if "@kernel" not in (text := path.read_text()):
            continue
        module = ast.parse(text).body
        imports = [
            node for node in module if isinstance(node, ast.ImportFrom) and "orthopanel" in node.module
        ]
        imported = {alias.asname or alias.name for node in imports for alias in node.names}
        for function in module:
            if "kernel" in map(ast.unparse, getattr(function, "decorator_list", [])):
                kernels += 1
                used = {getattr(node, "id", "") for line in function.body for node in ast.walk(line)}
                borrowed += [f"{path.name}: {function.name} uses {name}" for name in used & imported]
    assert kernels and not borrowed


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbc", 100)])
def test_a_damaged_cache_is_compiled_again(source, suffix, kept):
    call()
    (path,) = source.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [call(), call(), call()] == [(4, False), (4, False), (4, True)]


def test_a_cache_that_names_a_class_which_has_gone_is_compiled_again(source):
    """Numba unpickles the argument types that it has cached before it sees that the source has changed."""
    script = "import toy_kernels as toy; print(toy.first(toy.{0}(3)))"
    for name in ("Before", "Afterwards"):
        record = f"import collections\n{name} = collections.namedtuple('{name}', 'x')\n"
        (source / "toy_kernels.py").write_text(record + FIRST)
        assert subprocess.check_output([sys.executable, "-c", script.format(name)], cwd=source) == b"3\n"


def test_a_full_disk_fails_nothing(source, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full_disk)
    assert [call(), call()] == [(4, False), (4, False)]
    assert not list((source / "__pycache__").iterdir())


def test_a_read_only_install_caches_in_the_home_folder(source, tmp_path):
    make_read_only(source)
    assert [call(), call()] == [(4, False), (4, True)]
    assert list((tmp_path / "home" / "orthopanel").rglob("*.nbc"))


@pytest.mark.parametrize(("mode", "cached"), [(0o700, True), (0o777, False)])
def test_the_last_resort_is_a_folder_that_only_this_user_can_write(
    source, tmp_path, monkeypatch, mode, cached
):
    make_read_only(source)
    monkeypatch.setenv("XDG_CACHE_HOME", str(source / "__pycache__"))
    folder = tmp_path / f"orthopanel-cache-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)

    assert [call(), call()] == [(4, False), (4, cached)]
    assert any(folder.iterdir()) == cached


def test_a_folder_that_is_asked_for_is_the_only_one(source, tmp_path, monkeypatch):
    call()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "asked"))
    assert [call(), call()] == [(4, False), (4, True)]
    assert len(list((tmp_path / "asked").rglob("*.nbc"))) == 1


def test_loading_results_does_not_import_numba():
    script = "import sys, orthopanel; orthopanel.load(sys.argv[1]).effects; print('numba' in sys.modules)"
    run = ROOT / "tests" / "stored_runs" / "format-2" / "run"
    assert subprocess.check_output([sys.executable, "-c", script, run], text=True).strip() == "False"
