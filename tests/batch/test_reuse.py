"""Exactly the stages that a change affects run again."""

import os
import subprocess
import sys

import polars as pl
import pytest
from pydantic import BaseModel

import orthopanel
from batch.jobs import STEPS, After, Job, Recorder, assert_same, contents, steps_from
from batch.panels import STREAMED, make_panel
from orthopanel import DataError
from orthopanel.config.models import Config

# For each step, changes that it is the first to see. The last setting is the change; others prepare for it.
CHANGES = {
    "panel": [
        "data.unit=[brand, unit]",
        "data.derive={later: 2 * week}; data.time=later",
        "data.derive={w: z * z}",
        "data.aggregate={columns: {z: sum(z)}}",
        "data.labels={brand: line}",
        "data.others_mean={d: [brand]}",
        "data.lags={y: 2}",
        "data.unit_means=[x]",
        "data.where=week > 2",
        "model.controls=[x, region]; data.categorical=[region]",
        "data.weight=size",
        "data.promotions={price: size}",
        "data.keep=[z]",
        "data.read.format=parquet",
        "data.calendar.step=1",
        "data.lags={}; model.controls=[x]; model.outcome=z",
        "model.treatment=[d, promo]",
        "model.heterogeneity=[brand]",
        "model.heterogeneity=[]; model.hierarchy=[brand, line]",
        "model.controls=[x]",
        "data.lags={}; data.derive={law: week > unit}; model.treatment=law; model.event_study=true",
        "model.instruments=[size]",
        "model.cross_prices={market: brand, product: unit}",
        "data.lags={}; model.outcome=size; model.outcome_link=log",
        "model.treatment_controls=[promo]",
        "model.outcome_controls=[promo]",
        "inference.cluster=[region]",
        "model.time_effects=[brand]",
        "model.time_effects=[brand]; model.time_effects=[line]",
        "inference.average_by=size",
    ],
    "folds": [
        "model.unit_effects=sparse",
        "model.time_effects=true",
        "model.treatment=promo; first_stage.treatment_link=logit",
        "folds.scheme=random",
        "model.heterogeneity=[brand]; model.horizons=1",
        "folds.count=5",
        "folds.repeats=2",
        "folds.scheme=random; folds.seed=1",
    ],
    "first_stage": [
        "model.reference={brand: b}",
        "model.group_slopes=false",
        "model.window=8",
        "model.window=8; model.anchor_windows=true",
        "model.local_trends=true",
        "model.group_history=false",
        "model.held_controls=[]",
        "first_stage.learner=ols",
        "first_stage.penalty={value: 0.2}",
        "first_stage.refit=false",
        "first_stage.penalty={value: 0.2}; first_stage.standardize=false",
        "first_stage.penalize_all=true",
        "first_stage.learner=random_forest; first_stage.params={n_estimators: 2}; "
        "first_stage.params.max_depth=2",
        "first_stage.learner=random_forest; first_stage.params={n_estimators: 2}; "
        "first_stage.linear_part=false",
        "second_stage.estimator=group_lasso",
        "second_stage.penalty={value: 0.2}; second_stage.standardize=false",
    ],
    "second_stage": [
        "second_stage.estimator=ols",
        "second_stage.penalty=cv",
        "second_stage.refit=false",
        "second_stage.penalize_all=true",
    ],
    "debias": [
        "debias.method=ridge",
        "debias.penalty={value: 0.3}",
        "debias.symmetrize=true",
        "debias.rescale=false",
        "debias.standardize=false",
    ],
    "bands": [
        "inference.level=0.9",
        "inference.cluster=none",
        "inference.small_sample=false",
        "inference.time_dependence=false",
        "inference.draws=300",
        "inference.seed=1",
        "inference.contrasts={gap: {effects: {brand=a: 1, brand=b: -1}}}",
        "inference.contrasts={a: {effects: {brand=a: 1}}}; inference.joint_tests={test: [a]}",
        "inference.sensitivity.correlation=0.5",
    ],
    "results": [
        "report=true",
        "execution.threads=1",
        "execution.memory_limit=3GB",
        "execution.partition_rows=100000",
    ],
}
CASES = [(step, change) for step, changes in CHANGES.items() for change in changes]


def test_every_setting_has_a_case():
    known = set()
    for name, field in Config.model_fields.items():
        is_section = isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
        known |= {f"{name}.{key}" for key in field.annotation.model_fields} if is_section else {name}
    tried = {".".join(change.split("; ")[-1].split("=")[0].split(".")[:2]) for _, change in CASES}
    # Paths and Dask have tests of their own.
    assert known - tried == {"data.path", "data.join", "output", "execution.backend", "execution.scheduler"}


@pytest.mark.parametrize(("step", "change"), CASES)
def test_a_change_reruns_its_stages_and_equals_a_forced_run(job, step, change):
    overrides = change.split("; ")
    if step == "panel":
        # Nothing comes before it that could be reused wrongly.
        job.run(*overrides[:-1], until="folds")
        job.run(*overrides, until="folds")
        assert job.computed == ["panel", "folds"]
    else:
        job.run(*overrides[:-1])
        reused = job.run(*overrides)
        assert job.computed == steps_from(step)
        assert_same(reused, job.fresh(*overrides))


def test_an_unchanged_run_rewrites_nothing_and_imports_nothing_numerical(job):
    job.run()
    files = contents(job.output)
    script = (
        "import sys, orthopanel; orthopanel.run(sys.argv[1], output=sys.argv[2]).records();"
        "print(*{'numpy', 'polars', 'numba', 'scipy', 'pyarrow'} & sys.modules.keys())"
    )
    imported = subprocess.check_output([sys.executable, "-c", script, job.config, job.output], text=True)
    assert imported.strip() == ""
    assert contents(job.output) == files


def test_an_input_that_changes_with_the_same_size_and_time_stamp(job):
    path = job.folder / "panel.csv"
    make_panel().write_csv(path)
    old, status = job.run(f"data.path={path}"), path.stat()
    path.write_text(path.read_text().replace("y,d,", "d,y,", 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size

    assert job.run(f"data.path={path}").records() != old.records()
    assert job.computed == STEPS


def test_a_touched_input_is_reused_and_an_added_file_is_not(job):
    everything = f"data.path={job.folder}/*.parquet"
    old = job.run(everything)
    job.data.touch()
    job.run(everything)
    assert job.computed == []
    add_a_file(job)
    assert job.run(everything).summary["units"] > old.summary["units"]


def add_a_file(job):
    make_panel().with_columns(pl.col("unit") + 100).write_parquet(job.folder / "more.parquet")


@pytest.mark.parametrize(
    "change",
    [
        add_a_file,
        lambda job: make_panel(seed=1).write_parquet(job.data),
        lambda job: job.data.write_bytes(b"PAR1"),
        lambda job: job.data.unlink(),
    ],
)
def test_an_input_that_changes_while_it_is_read_is_refused(job, change):
    class Meddler(Recorder):
        def start(self, stage):
            change(job)

    old = job.run()
    with pytest.raises(DataError, match="changed while it was being read"):
        job.run(f"data.path={job.folder}/*.parquet", *STREAMED, progress=Meddler())
    assert_same(job.load(), old)


def test_an_input_that_changes_between_stages_counts_from_the_next_run(job):
    expected = job.fresh()
    assert_same(
        job.run(progress=After("panel", lambda: make_panel(seed=1).write_parquet(job.data))), expected
    )
    assert job.run().records() != expected.records()
    assert job.computed == STEPS


def test_less_memory_deals_the_rows_again(job):
    job.run_to("folds")
    job.run(*STREAMED)
    assert job.computed == STEPS
    assert len(list(job.output.glob("1_panel/part-*"))) == 5


def test_until_then_force(job):
    assert job.run(until="residuals") is None
    assert job.computed == STEPS[:4]
    assert (job.output / "4_residuals/part-00000.parquet").exists()
    with pytest.raises(DataError, match="no finished run"):
        job.load()
    resumed = job.run(until="bands")
    assert job.computed == STEPS[4:]
    assert_same(job.run(force=True), resumed)
    assert job.computed == STEPS


def test_until_does_not_displace_finished_results(job):
    job.run()
    files = contents(job.output)
    job.run("folds.count=5", until="first_stage")
    assert contents(job.output) == files
    job.run("folds.count=5")
    assert job.computed == steps_from("residuals")


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        # Too few periods for the default number of folds.
        ["folds={}", "data.where=week < 8"],
        ["data.time=null", "data.unit=[]", "data.lags={}"],
        [
            "inference.cluster=[region, week]",
            "first_stage.penalty={constant: 1e-3}",
            "data.derive={no: x * z}",
        ],
    ],
)
def test_the_resolved_config_gives_the_same_numbers_from_anywhere(tmp_path, monkeypatch, overrides):
    job = Job(tmp_path / "é [1] #2")
    monkeypatch.chdir(job.folder)
    first = orthopanel.run("job.yaml", overrides=overrides)
    monkeypatch.chdir(tmp_path)

    again = orthopanel.run(job.folder / "runs/job/config.yaml", force=True)

    assert again.folder == first.folder
    assert again.config == first.config
    assert again.effects.equals(first.effects) and again.coefficients.equals(first.coefficients)
