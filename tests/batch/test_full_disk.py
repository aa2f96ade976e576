"""A write that fails ends in exit code 4, with the old results in place."""

import errno
import json
import re
import resource
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from batch.jobs import assert_same, contents
from batch.panels import STREAMED, make_panel
from batch.victims import limit_file_size, run_command
from orthopanel import OutputError
from orthopanel.store import codec
from orthopanel.store.parts import FolderParts, SpillFile

FULL = Path("/dev/full")
needs_full_device = pytest.mark.skipif(not FULL.exists(), reason="there is no /dev/full: run on Linux")


@contextmanager
def size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def fail_writes(monkeypatch, should_fail):
    """The system itself refuses the bytes of each file for which `should_fail(path)` holds."""
    real_open, real_mkdir, real_parquet = Path.open, Path.mkdir, pl.DataFrame.write_parquet

    def open_file(path, mode="r", *args, **options):
        fails = mode[0] in "wa" and should_fail(path)
        return real_open(FULL if fails else path, mode, *args, **options)

    def mkdir(path, *args, **options):
        if not path.exists() and should_fail(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        real_mkdir(path, *args, **options)

    def write_parquet(frame, path, **options):
        if not should_fail(path):
            return real_parquet(frame, path, **options)
        with size_limit(10):
            return real_parquet(frame, path, **options)

    monkeypatch.setattr(Path, "open", open_file)
    monkeypatch.setattr(Path, "mkdir", mkdir)
    monkeypatch.setattr(pl.DataFrame, "write_parquet", write_parquet)


@needs_full_device
def test_each_write_fails_in_turn(job, monkeypatch):
    settings = (*STREAMED, "execution.partition_rows=500", "execution.threads=1")
    old, files = job.run(), contents(job.output)
    make_panel(seed=1).write_parquet(job.data)
    expected, failed = job.fresh(*settings), []

    def first_time(path):
        name = re.sub(r"[0-9a-f]{8,}", "", str(path))
        if name in failed or path.name == "run.log" or not path.is_relative_to(job.output):
            return False
        failed.append(name)
        return True

    fail_writes(monkeypatch, first_time)
    for attempt in count(1):
        try:
            resumed = job.run(*settings)
            break
        except OutputError as error:
            assert re.fullmatch(r"Cannot write .*(No space left|File too large|cut short).{,150}", str(error))
        assert len(failed) == attempt
        assert contents(job.output) == files
        assert job.load().records() == old.records()
        assert not [*job.output.rglob("*.tmp"), *job.output.rglob("*.spill")]

    assert len(failed) == attempt - 1
    for kind in (".spill", ".npy", "part-00001.parquet", "summary.json", ".stage.json", "publishing.json"):
        assert any(kind in name for name in failed)
    assert_same(resumed, expected)


@needs_full_device
def test_each_line_of_the_log_fails_in_turn(job, monkeypatch):
    job.run()
    files, room = contents(job.output), []
    fail_writes(monkeypatch, lambda path: path.name == "run.log" and not (room and room.pop()))
    for lines in count():
        room[:] = [True] * lines
        try:
            results = job.run("inference.level=0.9", force=True)
            break
        except OutputError as error:
            assert "run.log: No space left" in str(error)
        assert contents(job.output) == files
    # Only the lines after publishing are left. The run stands, and says so.
    assert lines > 16
    assert results.summary["level"] == job.load().summary["level"] == 0.9
    assert "complete, but its log is not" in job.recorder.notes[-1]


def test_a_log_line_that_was_cut_short_does_not_spoil_the_next(job):
    job.run(json_log=True)
    log = job.output / "run.log"
    log.write_text('{"time": "20')
    job.run(json_log=True)
    events = [json.loads(line)["event"] for line in log.read_text().splitlines()[1:]]
    assert (events[0], events[-1]) == ("run_started", "run_finished")


WRITERS = {
    "short array": lambda folder: codec.save([np.arange(100.0)], folder),
    "long array": lambda folder: codec.save([np.arange(1e5)], folder),
    "table": lambda folder: codec.save([make_panel()], folder),
    "short table": lambda folder: codec.save([make_panel().head(3)], folder),
    "partition": lambda folder: FolderParts(folder, False).put("part", make_panel()),
    "spill": lambda folder: SpillFile.numbered(folder, 0).append(make_panel()),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_write_may_fail_at_any_byte_up_to_the_last(tmp_path, write):
    write(tmp_path / "whole")
    size = max(path.stat().st_size for path in (tmp_path / "whole").iterdir())
    for limit in (*range(0, size, size // 20), size - 1):
        with pytest.raises(OutputError, match=r"File too large|cut short"), size_limit(limit):
            write(tmp_path / str(limit))


def test_the_command_exits_with_4_under_a_file_size_limit(job):
    old = job.run()
    make_panel(seed=1).write_parquet(job.data)

    ending = run_command([*job.command(), "--quiet"], partial(limit_file_size, 10_000))

    assert ending.code == 4
    assert "Cannot write" in ending.errors and len(ending.errors.splitlines()) == 1
    assert_same(job.load(), old)


def test_a_move_that_fails_while_publishing_is_completed_by_the_next_run(job, monkeypatch):
    job.run()
    expected, real_replace = job.fresh("folds.count=5"), Path.replace

    def replace(path, target):
        if target == job.output / "6_debias/stage.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(OutputError, match="No space left"):
        patch.setattr(Path, "replace", replace)
        job.run("folds.count=5")
    assert_same(job.load(), expected)
    assert_same(job.run("folds.count=5"), expected)
    assert job.computed == []
