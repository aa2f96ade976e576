"""The default cluster: private to the machine, quiet, and gone when its run ends."""

import importlib
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest

from batch.jobs import steps_from
from batch.victims import PATIENCE, list_children, run_command, signal_at_rename, wait_for
from orthopanel import ConfigError

# Deliberately without a `__main__` guard.
SCRIPT = """
import json, os, polars, psutil, orthopanel
from orthopanel.progress import Progress

print("started")
found = {}

class Inspector(Progress):
    def start(self, stage):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections()]
        found["hosts"] = sorted({each.laddr.ip for each in sockets if each.status == "LISTEN"})
        found["children"] = [process.pid for process in family[1:]]

config = json.load(open("job.yaml"))
frame = polars.read_parquet(config["data"].pop("path"))
config["execution"] = {"backend": "dask", "partition_rows": 300}
found["effects"] = orthopanel.fit(frame, config, progress=Inspector()).records()
found["thread_limit"] = os.environ.get("OMP_NUM_THREADS")
print(json.dumps(found))
"""


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def test_fit_from_an_unguarded_script(job):
    expected = job.run().records()
    (job.folder / "script.py").write_text(SCRIPT)
    (job.folder / "tmp").mkdir()
    before = set(job.folder.rglob("*"))
    environment = {**os.environ, "TMPDIR": str(job.folder / "tmp")}

    ended = subprocess.run(
        [sys.executable, "script.py"], cwd=job.folder, env=environment, capture_output=True, timeout=PATIENCE
    )

    assert (ended.returncode, ended.stderr) == (0, b"")
    _, line = ended.stdout.splitlines()
    found = json.loads(line)
    assert found["hosts"] == ["127.0.0.1"]
    assert found["thread_limit"] == os.environ.get("OMP_NUM_THREADS")
    assert found["effects"] == [pytest.approx(row, abs=1e-9) for row in expected]
    assert len(found["children"]) >= 2
    wait_for(lambda: not any(map(is_alive, found["children"])))
    assert set(job.folder.rglob("*")) == before


@pytest.mark.parametrize(("number", "code", "lines"), [(signal.SIGKILL, -9, 0), (signal.SIGINT, 130, 1)])
def test_a_stopped_run_frees_the_lock_and_takes_its_cluster_along(job, number, code, lines):
    pid_file = job.folder / "children"
    harm = partial(signal_at_rename, number, "pending-folds-", partial(list_children, pid_file))

    ending = run_command([*job.command("execution.backend=dask", "execution.threads=1"), "--quiet"], harm)

    assert (ending.code, len(ending.errors.splitlines())) == (code, lines)
    job.run()
    assert job.computed == steps_from("folds")
    children = [int(pid) for pid in pid_file.read_text().split()]
    assert len(children) >= 2
    wait_for(lambda: not any(map(is_alive, children)))


def test_a_cluster_that_cannot_start_says_why(job, monkeypatch):
    # Only the cluster's process still has to import it.
    importlib.import_module("distributed")
    (job.folder / "distributed.py").write_text("raise ImportError('a broken install')")
    monkeypatch.syspath_prepend(job.folder)
    with pytest.raises(ConfigError, match=r"did not start\. ImportError: a broken install$"):
        job.run("execution.backend=dask")
