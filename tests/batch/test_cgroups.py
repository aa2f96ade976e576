"""A job's own limits are obeyed. Each case is a mock of /proc and of the cgroup mounts."""

import os
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from orthopanel.config.models import Execution
from orthopanel.runtime import machine
from orthopanel.runtime.threads import Threads
from orthopanel.runtime.workspace import Workspace
from orthopanel_cli.tuning import follow_settings

GB = 10**9
UNLIMITED = 9223372036854771712
V2 = ["/ {}/unified rw shared:9 - cgroup2 cgroup2 rw,nsdelegate"]
V1 = [
    "/ {}/cpuset rw - cgroup cgroup rw,cpuset",
    "/ {}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
    "/ {}/memory rw - cgroup cgroup rw,memory",
]
# Each has the process's groups, the mounts, the files in them, and the gigabytes and cores that it may use.
MACHINES = {
    "no cgroups": ("", [], {}, 64, 16),
    "no limits": ("0::/a", V2, {"unified/a/memory.max": "max", "unified/a/cpu.max": "max 100000"}, 64, 16),
    "limits above the machine's": (
        "0::/a",
        V2,
        {"unified/a/memory.max": 99 * GB, "unified/a/cpu.max": "9900000 100000"},
        64,
        16,
    ),
    "a systemd service": (
        "0::/system.slice/sales.service",
        V2,
        {
            "unified/system.slice/sales.service/memory.max": 4 * GB,
            "unified/system.slice/sales.service/memory.high": 3 * GB,
            "unified/system.slice/sales.service/cpu.max": "150000 100000",
            "unified/system.slice/other.service/memory.max": GB,
        },
        3,
        2,
    ),
    "limits on groups above": (
        "0::/job/step/task",
        V2,
        {
            "unified/job/memory.max": 2 * GB,
            "unified/job/step/cpu.max": "5000 50000",
            "unified/job/step/task/memory.max": 8 * GB,
            "unified/job/step/task/cpu.max": "max 100000",
        },
        2,
        1,
    ),
    "a container with its own namespace": (
        "0::/",
        V2,
        {"unified/memory.max": GB, "unified/cpu.max": "400000 100000"},
        1,
        4,
    ),
    "Slurm on version 1, beside an empty version 2": (
        "5:cpuset:/other\n4:cpu,cpuacct:/slurm/job\n3:memory:/slurm/job:7/step\n1:name=systemd:/x\n0::/x",
        V1 + V2,
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/job:7/memory.limit_in_bytes": 5 * GB,
            "memory/slurm/job:7/step/memory.limit_in_bytes": UNLIMITED,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100000,
        },
        5,
        3,
    ),
    "a version 1 container, whose parent is out of sight": (
        "3:memory:/docker/abc/inner",
        [r"/docker/abc {}/my\040memory ro - cgroup cgroup rw,memory"],
        {
            "my memory/memory.limit_in_bytes": UNLIMITED,
            "my memory/inner/memory.stat": f"cache 0\nhierarchical_memory_limit {6 * GB}\nrss 0",
        },
        6,
        16,
    ),
}


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    def build(groups, mounts, files):
        lines = ["/ / rw - ext4 /dev/sda1 rw", *(mount.format(tmp_path) for mount in mounts)]
        process = {"self/cgroup": groups, "self/mountinfo": "\n".join(f"30 20 0:26 {each}" for each in lines)}
        for name, text in (files | process if groups else {}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(machine, "_PROCESS", tmp_path / "self")
        monkeypatch.setattr(machine, "visible_cores", lambda: 16)
        monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GB))

    return build


@pytest.mark.parametrize(("groups", "mounts", "files", "gigabytes", "cores"), MACHINES.values(), ids=MACHINES)
def test_the_tightest_limit_is_obeyed(pretend, groups, mounts, files, gigabytes, cores):
    pretend(groups, mounts, files)
    assert machine.memory_limit(Execution()) == pytest.approx(0.7 * gigabytes * GB)
    assert machine.thread_count(Execution()) == cores
    assert machine.thread_count(Execution(threads=3)) == min(cores, 3)


def test_the_command_passes_a_quota_on_to_the_libraries(pretend):
    pretend(*MACHINES["a systemd service"][:3])
    with mock.patch.dict(os.environ, {"OMP_NUM_THREADS": "1"}, clear=True):
        follow_settings(Execution())
        assert os.environ["OPENBLAS_NUM_THREADS"] == os.environ["POLARS_MAX_THREADS"] == "2"
        assert os.environ["OMP_NUM_THREADS"] == "1"


@pytest.mark.skipif(sys.platform != "linux", reason="Only glibc keeps freed memory.")
@pytest.mark.parametrize(("megabytes", "trims"), [(400, 0), (450, 3)])
def test_freed_memory_is_given_back_between_partitions_near_the_limit(monkeypatch, megabytes, trims):
    glibc, process, threads = mock.Mock(), mock.Mock(), Threads(1)
    process.memory_info.return_value.rss = megabytes * 1e6
    monkeypatch.setattr("ctypes.CDLL", lambda _: glibc)
    monkeypatch.setattr("resource.getrusage", lambda _: SimpleNamespace(ru_maxrss=450_000))
    monkeypatch.setattr("psutil.Process", lambda: process)
    assert list(Workspace(threads, threads, 500_000_000).map("task", abs, [-1, -2, -3])) == [1, 2, 3]
    assert glibc.malloc_trim.call_count == trims
