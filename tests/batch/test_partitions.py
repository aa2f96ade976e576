"""Results do not depend on where the rows are held, how they are ordered, or how many threads work."""

import threading
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pyarrow.parquet as pq
import pytest
from threadpoolctl import threadpool_info

from batch.jobs import Job, assert_same
from batch.panels import DEMANDING, LOCAL, ORDERS, STREAMED, assert_is_local, make_drifting_panel, make_panel
from batch.victims import PATIENCE
from orthopanel import DataError
from orthopanel.config.models import Execution
from orthopanel.runtime.executors import blas_threads, open_executors
from orthopanel.stages.s1_panel import partitioning

MODELS = {
    "demanding": DEMANDING,
    "sparse": ("model.unit_effects=sparse", "folds.repeats=2", "second_stage.penalty=cv"),
    "group lasso": ("second_stage.estimator=group_lasso", "folds.scheme=random"),
}


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_streamed_runs_agree_with_one_in_memory(job, tmp_path, order, model):
    expected = job.run(*model, "execution.threads=1")
    other = Job(tmp_path / "other", order(make_panel()))
    for threads in (1, 2):
        assert_same(other.run(*model, *STREAMED, f"execution.threads={threads}", force=True), expected, 1e-9)
        assert "stream from disk" in other.recorder.notes[0]
        assert len(list(other.output.glob("4_residuals/*.parquet"))) == 5


@pytest.mark.parametrize("model", LOCAL.values(), ids=LOCAL)
def test_a_drifting_panel_streams_to_the_same_results(tmp_path, model):
    expected = Job(tmp_path / "whole", make_drifting_panel()).run(*model)
    assert_is_local(expected)
    other = Job(tmp_path / "other", ORDERS["shuffled"](make_drifting_panel()))
    assert_same(other.run(*model, *STREAMED), expected, 1e-9)
    assert "stream from disk" in other.recorder.notes[0]


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("model", [DEMANDING, ("data.time=null", "data.lags={}")], ids=["panel", "no time"])
def test_batches_in_memory_agree_with_one(tmp_path, monkeypatch, order, model):
    row = pl.int_range(pl.len())
    frame = make_panel().with_columns(
        unit=pl.when(row % 97 > 0).then(pl.format("unit {}", "unit")), week=pl.when(row % 89 > 0).then("week")
    )
    job = Job(tmp_path, order(frame))
    expected = job.fresh(*model)
    monkeypatch.setattr(partitioning, "_BATCH_ROWS", 70)
    assert_same(job.run(*model), expected, 1e-9)
    assert expected.summary["rows_dropped"]["missing unit (unit)"] == frame["unit"].null_count()


def test_text_keys_of_the_residuals_are_plain_text_to_any_reader(tmp_path):
    frame = make_panel().with_columns(unit=pl.format("é {}", "unit"))
    job = Job(tmp_path, frame)
    residuals = job.run("execution.partition_rows=300").residuals
    table = pq.read_table(sorted(job.output.glob("4_residuals/*.parquet")))
    assert "string" in str(table["unit"].type) and "dictionary" not in str(table["unit"].type)
    assert table["unit"].to_pylist() == residuals["unit"].to_list()
    lagged = frame.join(frame.select("unit", pl.col("week") + 1), on=["unit", "week"])
    assert residuals.select("unit", "week").equals(lagged.select("unit", "week").sort("unit", "week"))


def test_partitions_in_memory_agree_with_one(job):
    assert_same(job.run(*DEMANDING, "execution.partition_rows=100"), job.fresh(*DEMANDING), 1e-9)


@pytest.mark.parametrize(
    "setting",
    [
        "learner=random_forest",
        "learner=boosting",
        "learner=neural_network",
        "learner=glmnet",
        "treatment_link=logit",
    ],
)
def test_learners_that_need_all_rows_refuse_before_any_stage(job, setting):
    with pytest.raises(DataError, match=r"needs all \d+ rows in memory"):
        job.run(f"first_stage.{setting}", *STREAMED)
    assert "stage_started" not in (job.output / "run.log").read_text()


def test_a_failed_reader_leaves_no_work_running_and_no_thread_limit(monkeypatch):
    running, started, stopping = set(), threading.Event(), threading.Event()
    shutdown = ThreadPoolExecutor.shutdown

    def release_and_shut_down(pool, **options):
        stopping.set()
        shutdown(pool, **options)

    def work(item):
        # The first item ends once another has begun. The others run until their pool is shut down.
        if item == 0:
            started.wait(PATIENCE)
            return
        running.add(item)
        started.set()
        stopping.wait(PATIENCE)
        running.remove(item)

    monkeypatch.setattr(ThreadPoolExecutor, "shutdown", release_and_shut_down)
    with blas_threads(2):
        before = threadpool_info()
        with pytest.raises(ValueError), open_executors(Execution()) as (threads, _), blas_threads(1):
            threads.workers = 2  # even on one core
            outputs = threads.map(work, range(4))
            next(outputs)
            assert running
            raise ValueError
        assert not running
        del outputs
        assert threadpool_info() == before
