"""A read-only install, no home folder and a bare environment, as a user with no privileges."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

import orthopanel
import orthopanel_cli
from batch.jobs import Job, assert_same
from batch.victims import PATIENCE

IS_ROOT = os.getuid() == 0
# An id with no entry in the password file, and so with no home.
USER = {"user": 54321, "group": 54321, "extra_groups": []} if IS_ROOT else {}
# Few kernels, since they are compiled from nothing.
MODEL = ("first_stage.learner=ols", "second_stage.estimator=ols", "report=true")


def usable_python(environment):
    """Root's own interpreter may be closed to others; the system's serves if its version is the same."""
    for python in (sys.executable, f"/usr/bin/python{sysconfig.get_python_version()}"):
        with suppress(OSError, subprocess.CalledProcessError):
            subprocess.run(
                [python, "-c", "import xxhash"], env=environment, check=True, capture_output=True, **USER
            )
            return python
    pytest.skip(f"an unprivileged user can run no Python here: install {python}, or do not test as root")


@pytest.fixture
def root():
    # Pytest's own temporary folders are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


def test_a_run_as_cron_starts_it(root):
    install, scratch, job = root / "install", root / "tmp", Job(root / "job")
    for package in (orthopanel, orthopanel_cli):
        copy = install / package.__name__
        shutil.copytree(Path(package.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (install, *install.rglob("*"), job.data, job.config):
        path.chmod(0o555)
    scratch.mkdir()
    for path in (scratch, job.folder):
        path.chmod(0o1777)
    environment = {"PYTHONPATH": f"{install}:{sysconfig.get_path('purelib')}", "TMPDIR": str(scratch)}
    environment |= {} if IS_ROOT else {"HOME": str(install / "absent")}
    python = usable_python(environment)

    def run(*options):
        command = [python, "-m", "orthopanel_cli", *job.command(*MODEL), "--log-format", "json", *options]
        return subprocess.run(
            command, cwd=job.folder, env=environment, capture_output=True, text=True, timeout=PATIENCE, **USER
        )

    ended = run()

    assert ended.returncode == 0, ended.stderr
    assert all("event" in json.loads(line) for line in ended.stderr.splitlines())
    assert sorted(path.name for path in job.folder.iterdir()) == ["job.yaml", "out", "panel.parquet"]
    (cache,) = scratch.iterdir()
    assert cache.stat().st_mode & 0o777 == 0o700 and list(cache.rglob("*.nbc"))
    assert_same(job.load(), job.fresh(*MODEL), 1e-9)

    refused = run("--output", str(install / "out"))
    assert refused.returncode == 4 and "Permission denied" in refused.stderr
