"""Runs on a real scheduler and two worker processes, all on loopback."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from distributed import Client, Scheduler, __version__

from batch.jobs import OTHER_MOMENTS, Job, Recorder, assert_same, drawn, steps_from
from batch.panels import (
    BY_ITEM,
    DEMANDING,
    FEW_AT_ONCE,
    LOCAL,
    ORDERS,
    STREAMED,
    assert_is_local,
    make_drifting_panel,
    make_item_panel,
    make_panel,
    make_retail_panel,
    retail_settings,
)
from batch.victims import PATIENCE, wait_for
from orthopanel import ConfigError, DataError, OutputError
from orthopanel.config.models import Execution, parse_size
from orthopanel.data.sources import parquet
from orthopanel.data.sources.column_types import ColumnTypes
from orthopanel.data.sources.parquet import ParquetTable
from orthopanel.runtime import dask_backend as backend
from orthopanel.store.parts import SpillFile
from orthopanel.store.writing import write_text

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Dask's watch on itself costs processor time even while its servers are idle.
UNWATCHED = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "10s",
}


@dataclass
class Servers:
    client: Client
    scheduler: subprocess.Popen
    workers: dict

    @property
    def overrides(self):
        return "execution.backend=dask", f"execution.scheduler={self.client.scheduler.address}"

    def open(self, shared=None):
        return backend.open_dask(Execution(backend="dask", scheduler=self.client.scheduler.address), shared)


@contextmanager
def start_servers(folder):
    with ExitStack() as stack:

        def start(module, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.{module}", *LOOPBACK, *arguments]
            process = subprocess.Popen(
                [*command, "--scheduler-file", "address"], cwd=folder, stderr=log, env=os.environ | UNWATCHED
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def address():
            with suppress(OSError, ValueError):
                return json.loads((folder / "address").read_text())["address"]

        log = stack.enter_context((folder / "servers.log").open("w"))
        scheduler = start("dask_scheduler", "--port", "0")
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", "."]
        workers = {name: start("dask_worker", *options, "--name", name) for name in ("first", "second")}
        client = stack.enter_context(Client(wait_for(address), timeout=PATIENCE, set_as_default=False))
        client.wait_for_workers(2, timeout=PATIENCE)
        described = client.scheduler_info()["workers"]
        yield Servers(client, scheduler, {at: workers[each["name"]] for at, each in described.items()})


@pytest.fixture(autouse=True)
def patient_client(monkeypatch):
    monkeypatch.setattr(backend, "_CONNECT_SECONDS", PATIENCE)


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with start_servers(tmp_path_factory.mktemp("servers")) as started:
        yield started


@pytest.mark.parametrize(
    ("order", "memory"),
    [*((order, STREAMED) for order in ORDERS), ("shuffled", ["execution.partition_rows=200"])],
)
def test_dask_agrees_with_a_run_in_memory(job, tmp_path, servers, order, memory):
    other = Job(tmp_path / "other", ORDERS[order](make_panel()))
    assert_same(other.run(*DEMANDING, *memory, *servers.overrides), job.run(*DEMANDING), 1e-9)


@pytest.mark.parametrize("model", LOCAL.values(), ids=LOCAL)
def test_dask_agrees_on_a_drifting_panel(tmp_path, servers, model):
    expected = Job(tmp_path / "whole", make_drifting_panel()).run(*model)
    assert_is_local(expected)
    other = Job(tmp_path / "other", ORDERS["shuffled"](make_drifting_panel()))
    assert_same(
        other.run(*model, *STREAMED, "execution.partition_rows=600", *servers.overrides), expected, 1e-9
    )


def test_dask_and_the_disk_agree_on_a_table_of_time_effects(tmp_path, servers):
    expected = Job(tmp_path / "whole", make_item_panel()).run(*BY_ITEM)
    assert not expected.first_stage_coefficients["term"].str.contains("week=").any()
    for name, where in {"disk": (), "dask": servers.overrides}.items():
        other = Job(tmp_path / name, ORDERS["shuffled"](make_item_panel()))
        assert_same(other.run(*BY_ITEM, *FEW_AT_ONCE, *where), expected, 1e-7)


@pytest.mark.parametrize("name", OTHER_MOMENTS)
def test_dask_agrees_on_other_moments(tmp_path, servers, name):
    # Under a tight memory limit each horizon takes passes of its own, and two show that.
    model = ["model.horizons=2"] if name.startswith("stockpiling") else []
    expected = drawn(tmp_path / "whole", name).run(*model)
    other = drawn(tmp_path / "other", name, ORDERS["shuffled"])
    results = other.run(*model, *STREAMED, "execution.partition_rows=1400", *servers.overrides)
    # The later residuals are stored in single precision.
    assert_same(results, expected, 1e-7)


def test_dask_agrees_on_a_split_price_and_its_history(tmp_path, servers):
    expected = Job(tmp_path / "whole", make_retail_panel(), retail_settings()).run()
    other = Job(tmp_path / "other", ORDERS["shuffled"](make_retail_panel()), retail_settings())
    assert_same(other.run(*STREAMED, "execution.partition_rows=700", *servers.overrides), expected, 1e-8)


def test_dask_agrees_when_horizons_share_a_pass(tmp_path, servers):
    expected = drawn(tmp_path / "whole", "stockpiling").run("model.horizons=8")
    other = drawn(tmp_path / "other", "stockpiling", ORDERS["shuffled"])

    results = other.run("model.horizons=8", "execution.partition_rows=900", *servers.overrides)

    assert results.responses["horizon"].max() == 8
    assert_same(results, expected, 1e-7)


def in_row_groups(folder, frame):
    job = Job(folder, frame)
    frame.write_parquet(job.data, row_group_size=97)
    return job


def test_workers_read_their_own_rows(job, tmp_path, servers, monkeypatch):
    expected = job.run(*DEMANDING)
    other = in_row_groups(tmp_path / "other", ORDERS["shuffled"](make_panel()))
    # The workers are other processes, and keep the real ones.
    for name in ("read", "chunks", "batches", "row_group_batches"):
        monkeypatch.setattr(ParquetTable, name, lambda *_: pytest.fail("the driver read rows"))
    monkeypatch.setattr(SpillFile, "load", lambda *_: pytest.fail("the driver read rows"))
    monkeypatch.setattr(ColumnTypes, "_survey", lambda *_: None)

    assert_same(other.run(*DEMANDING, *servers.overrides), expected, 1e-9)
    assert other.recorder.notes == []


def test_the_driver_reads_what_a_worker_does_not_see(job, tmp_path, servers, monkeypatch):
    other = in_row_groups(tmp_path / "other", make_panel())
    monkeypatch.setattr(parquet, "_stamp", lambda _: (1, 1))

    assert_same(other.run(*servers.overrides), job.run(), 1e-9)
    assert other.recorder.notes == ["A worker does not see the input files, so the driver reads them."]


def test_the_driver_reads_other_formats_and_says_so(job, servers):
    expected = job.fresh()
    make_panel().write_ipc(job.folder / "panel.arrow")

    results = job.run("data.path=" + str(job.folder / "panel.arrow"), *servers.overrides)

    assert_same(results, expected, 1e-9)
    assert "The driver reads the input" in job.recorder.notes[0]


def test_what_a_worker_notes_while_reading_is_reported(tmp_path, servers):
    odd = pl.when(pl.int_range(pl.len()) == pl.len() - 1).then(pl.lit("north ")).otherwise(pl.lit("north"))
    job = in_row_groups(tmp_path, make_panel().with_columns(region=odd))

    results = job.run("data.unit=[unit, region]", *servers.overrides)

    assert "labels_merged" in [note["code"] for note in results.summary["notes"]]


def test_shares_on_threads_give_the_same_results(job, tmp_path):
    other = in_row_groups(tmp_path / "other", ORDERS["shuffled"](make_panel()))
    assert_same(other.run(*DEMANDING, *STREAMED, "execution.threads=2"), job.run(*DEMANDING), 1e-9)


def tasks_by_worker(servers):
    return servers.client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_clime_columns_run_on_the_workers(tmp_path, servers):
    job = Job(tmp_path, make_panel(units=220).with_columns(brand=(pl.col("unit") % 110).cast(pl.String)))
    model = ("model.group_slopes=false", "inference.cluster=none")
    job.run_to("second_stage", *model)
    before = sum(tasks_by_worker(servers).values())
    job.run_to("debias", *model, *servers.overrides)

    assert sum(tasks_by_worker(servers).values()) - before >= 8
    results = job.run(*model)
    assert job.computed == steps_from("bands")
    assert results.coefficients.height > 100
    assert_same(results, job.fresh(*model), 1e-9)


def test_bad_data_found_by_a_worker_gives_the_same_error(tmp_path, servers):
    job = Job(tmp_path, pl.concat([make_panel(), make_panel().tail(1)]))
    with pytest.raises(DataError) as here:
        job.run()
    with pytest.raises(DataError) as there:
        job.run(*servers.overrides)
    assert str(there.value) == str(here.value)


def test_quick_items_share_tasks_and_keep_their_order(servers):
    before = tasks_by_worker(servers)
    with servers.open() as cluster:
        assert list(cluster.map(abs, range(0, -2000, -1))) == list(range(2000))
    tasks = [count - before[worker] for worker, count in tasks_by_worker(servers).items()]
    assert min(tasks) > 1
    assert sum(tasks) < 100


def test_a_tasks_error_is_not_taken_for_the_clusters(servers, tmp_path):
    with servers.open() as cluster:
        with pytest.raises(FileNotFoundError):
            list(cluster.map(Path.read_text, [tmp_path / "absent"]))
        with pytest.raises(ValueError, match="expected auto") as caught:
            list(cluster.map(parse_size, ["1GB", "much"]))
        assert "in parse_size" in caught.value.__notes__[0]
        with pytest.raises(OutputError, match="Cannot write"):
            list(cluster.map(partial(write_text, text=""), [tmp_path]))


def test_a_worker_must_see_the_output_and_run_the_same_code(servers, tmp_path, monkeypatch):
    with (
        servers.open(tmp_path / "unshared") as cluster,
        pytest.raises(OutputError, match="shared file system"),
    ):
        list(cluster.map(abs, [1]))
    monkeypatch.setattr(backend, "code_fingerprint", lambda: "other")
    with servers.open() as cluster, pytest.raises(ConfigError, match="another version"):
        list(cluster.map(abs, [1]))


class Saboteur(Recorder):
    """Part of the way through the first stage, freezes the workers and strikes once one holds a task."""

    def __init__(self, servers, strike):
        super().__init__()
        self.servers, self.strike, self.thread = servers, strike, None

    def advance(self, task, done, total):
        if task == "cross-products" and done == 2 and self.thread is None:
            assert total > 10
            self.signal_workers(signal.SIGSTOP)
            self.thread = threading.Thread(target=self.await_a_task)
            self.thread.start()

    def await_a_task(self):
        try:
            busy = wait_for(lambda: [at for at, tasks in self.servers.client.processing().items() if tasks])
            self.strike(self.servers.workers[busy[0]])
        finally:
            self.signal_workers(signal.SIGCONT)

    def signal_workers(self, number):
        for worker in self.servers.workers.values():
            worker.send_signal(number)


def test_losing_a_worker_changes_nothing_and_losing_the_scheduler_resumes(job, tmp_path):
    settings = (*DEMANDING, *STREAMED, "execution.partition_rows=75")
    expected = job.fresh(*DEMANDING)
    with start_servers(tmp_path) as servers:
        saboteur = Saboteur(servers, lambda worker: worker.kill())
        assert_same(job.run(*settings, *servers.overrides, progress=saboteur), expected, 1e-9)
        wait_for(lambda: any(worker.poll() for worker in servers.workers.values()))
        assert {worker.poll() for worker in servers.workers.values()} == {None, -signal.SIGKILL}

        def kill_scheduler(_):
            servers.client.close()
            servers.scheduler.kill()

        with pytest.raises(ConfigError, match="Run again to resume"):
            job.run(*settings, *servers.overrides, progress=Saboteur(servers, kill_scheduler), force=True)
    assert_same(job.run(*settings), expected, 1e-9)
    assert job.computed == steps_from("first_stage")


def test_an_unreachable_scheduler(job, monkeypatch):
    monkeypatch.setattr(backend, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ConfigError, match=f"cannot reach a Dask scheduler at {address}.$"):
            job.run("execution.backend=dask", f"execution.scheduler={address}")


def test_an_older_scheduler_is_named_with_both_versions(job):
    """As between early 2025 and later, the two disagree on the arguments of the client's greeting."""

    async def run_against_it():
        async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
            scheduler.handlers["identity"] = lambda other_argument: {}
            scheduler.handlers["versions"] = lambda: {"packages": {"distributed": "2024.8.0"}}
            await asyncio.to_thread(
                job.run, "execution.backend=dask", f"execution.scheduler={scheduler.address}"
            )

    with pytest.raises(
        ConfigError, match=f"runs Dask 2024.8.0, and cannot work with the Dask {__version__} "
    ):
        asyncio.run(run_against_it())


def test_a_missing_extra(job, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ConfigError, match=r"pip install 'orthopanel\[dask\]'"):
        job.run("execution.backend=dask")
