"""On a file system with no locks, a marker keeps a second run out, and a kill does not block the folder."""

import errno
import signal
import socket
from contextlib import ExitStack
from functools import partial

import pytest

from batch.victims import kill_without_flock, run_command, without_flock
from orthopanel import OutputError
from orthopanel.store.folder import locked_folder


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_second_run_is_refused_and_told_what_to_delete(tmp_path, code):
    # A run from a machine with locks leaves their file behind.
    with locked_folder(tmp_path):
        pass
    with without_flock(code), ExitStack() as runs:
        runs.enter_context(locked_folder(tmp_path))
        with pytest.raises(
            OutputError, match=f"in use by another run.*delete {tmp_path}/.orthopanel/in-use$"
        ):
            runs.enter_context(locked_folder(tmp_path))
        runs.close()
        runs.enter_context(locked_folder(tmp_path))


def test_another_fault_of_the_lock_is_not_taken_for_that(tmp_path):
    with without_flock(errno.EIO), pytest.raises(OutputError, match="Cannot write"), locked_folder(tmp_path):
        pass


def test_a_killed_runs_marker_is_cleared_on_its_own_machine_and_named_on_another(job):
    harm = partial(kill_without_flock, "pending-panel-")
    assert run_command(job.command(), harm).code == -signal.SIGKILL
    marker = job.output / ".orthopanel" / "in-use"
    left = marker.read_text()
    with without_flock(errno.ENOSYS):
        with locked_folder(job.output):
            pass
        marker.write_text(left.replace(socket.gethostname(), "another-node"))
        with pytest.raises(OutputError, match=f"delete {marker}$"):
            job.run(until="panel")
        marker.unlink()
        job.run(until="panel")
