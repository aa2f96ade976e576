"""A process that is killed or interrupted loses nothing that had finished."""

import json
import os
import shutil
import signal
from functools import partial
from itertools import count

import pytest

import orthopanel
from batch.jobs import STEPS, After, Job, assert_same, contents, steps_from
from batch.panels import STREAMED, make_panel
from batch.victims import (
    fork_a_survivor,
    kill_at_change,
    run_command,
    signal_at_rename,
    signal_with_time_to_stop,
)
from orthopanel import OutputError
from orthopanel.store.manifest import JOURNAL


def change_input(job):
    make_panel(seed=1).write_parquet(job.data)


@pytest.fixture(scope="module")
def outdated(tmp_path_factory):
    """A job whose input changed after it ran, a copy of its output, and the old and the new results."""
    job = Job(tmp_path_factory.mktemp("outdated"))
    job.run(*STREAMED)
    copy = shutil.copytree(job.output, job.folder / "copy")
    change_input(job)
    return job, copy, orthopanel.load(copy), job.fresh(*STREAMED)


@pytest.mark.parametrize("step", STEPS)
def test_a_kill_inside_a_step_keeps_the_old_results_and_resumes(outdated, step):
    job, copy, old, expected = outdated
    shutil.rmtree(job.output)
    files = contents(shutil.copytree(copy, job.output))

    ending = run_command(
        job.command(*STREAMED), partial(signal_at_rename, signal.SIGKILL, f"pending-{step}-")
    )

    assert ending.code == -signal.SIGKILL
    assert contents(job.output) == files
    assert_same(job.load(), old)
    assert_same(job.run(*STREAMED), expected)
    assert job.computed == steps_from(step)
    assert sorted(path.name for path in job.output.glob(".orthopanel/*")) == ["lock", "published.json"]


def test_a_kill_at_each_step_of_publishing_never_mixes_two_runs(job):
    old, old_files = job.run(), contents(job.output)
    change_input(job)
    job.run_to("results")
    waiting = shutil.copytree(job.output, job.folder / "waiting")
    new, new_files = job.run(), contents(job.output)
    del new_files["manifest.json"]
    assert new.records() != old.records()

    seen = []
    for step in count():
        shutil.rmtree(job.output)
        shutil.copytree(waiting, job.output)
        ending = run_command([*job.command(), "--quiet"], partial(kill_at_change, step))
        if ending.code == 0:
            break
        assert ending.code == -signal.SIGKILL
        files, loaded = contents(job.output), job.load()
        is_new = loaded.records() == new.records()
        seen.append(is_new)
        assert_same(loaded, new if is_new else old)
        if files != old_files:
            files.pop("manifest.json", None)
            assert files.items() <= old_files.items() or files.items() <= new_files.items()
        job.run()
        assert job.computed == job.recorder.notes == []
        assert new_files.items() <= contents(job.output).items()
    assert "numpy" in json.loads((job.output / "manifest.json").read_text())["versions"]
    assert len(seen) > 2 * len(new_files)
    assert seen == sorted(seen) and not seen[0] and seen[-1]


@pytest.mark.parametrize("damage", [os.remove, lambda path: path.write_text('{"tool": "orthop')])
def test_a_journal_lost_in_the_middle_of_publishing(job, damage):
    job.run()
    # The new run has files that the old one had not, and some are in place when it dies.
    job.run_to("results", *STREAMED, "folds.repeats=2")
    harm = partial(signal_at_rename, signal.SIGKILL, "7_bands/")
    assert run_command(job.command(*STREAMED, "folds.repeats=2"), harm).code == -signal.SIGKILL
    damage(job.output / JOURNAL)

    resumed = job.run(*STREAMED, "folds.repeats=2")

    assert job.computed == []
    assert_same(resumed, job.fresh(*STREAMED, "folds.repeats=2"))
    assert contents(job.output).keys() == contents(job.folder / "fresh").keys()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_with_a_line_and_it_resumes(job, number):
    old = job.run()
    change_input(job)

    ending = run_command([*job.command(), "--quiet"], partial(signal_at_rename, number, "pending-folds-"))

    assert ending.code == 128 + number
    assert len(ending.errors.splitlines()) == 1
    assert_same(job.load(), old)
    resumed = job.run()
    assert job.computed == steps_from("folds")
    assert_same(resumed, job.fresh())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_waits_for_publishing_to_end(job, number):
    job.run_to("results")

    ending = run_command(job.command(), partial(signal_with_time_to_stop, number, "4_residuals/"))

    assert ending.code == 128 + number
    assert (job.output / "manifest.json").exists() and not (job.output / JOURNAL).exists()


def test_a_second_run_is_refused_and_the_first_is_unharmed(job):
    def intrude():
        ending = run_command(job.command())
        assert ending.code == 4 and "in use by another run" in ending.errors
        with pytest.raises(OutputError, match="in use"):
            job.run()

    assert_same(job.run(progress=After("folds", intrude)), job.fresh())


def test_a_child_that_outlives_a_killed_run_does_not_hold_the_lock(job):
    pid_file = job.folder / "pid"
    harm = partial(signal_at_rename, signal.SIGKILL, "pending-folds-", partial(fork_a_survivor, pid_file))
    assert run_command(job.command(), harm).code == -signal.SIGKILL
    try:
        job.run()
    finally:
        os.kill(int(pid_file.read_text()), signal.SIGKILL)
    assert job.computed == steps_from("folds")
