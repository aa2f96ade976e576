"""Runs a config into a folder, and compares what comes out."""

import json
from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from batch.panels import base_settings, make_panel
from orthopanel.config.loading import load_config
from orthopanel.pipeline.runner import run_config
from orthopanel.progress import Progress
from orthopanel.results import TABLES
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.store.cache_keys import RESULTS, STAGES

STEPS = [*STAGES, RESULTS]
# Scenarios with horizons, the log link, and an instrument.
OTHER_MOMENTS = ["stockpiling-drifting", "zero-sales", "hidden-demand"]


def steps_from(step):
    return STEPS[STEPS.index(step) :]


@dataclass
class Recorder(Progress):
    computed: list = field(default_factory=list)
    notes: list = field(default_factory=list)

    def finish(self, stage, seconds, reused):
        if not reused:
            self.computed.append(stage)

    def announce(self, message):
        self.notes.append(message)


@dataclass
class After(Progress):
    """Calls `action` when a stage has finished."""

    stage: str
    action: object

    def finish(self, stage, seconds, reused):
        if stage == self.stage:
            self.action()


class Stop(BaseException):
    pass


def stop():
    raise Stop


class Job:
    def __init__(self, folder, frame=None, settings=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.output = folder, folder / "out"
        self.data, self.config = folder / "panel.parquet", folder / "job.yaml"
        (make_panel() if frame is None else frame).write_parquet(self.data)
        self.config.write_text(json.dumps(settings or base_settings()))

    def run(self, *overrides, output=None, progress=None, **options):
        self.recorder = Recorder()
        config = load_config(self.config, overrides)
        return run_config(
            config, output or self.output, progress=progress or self.recorder, **options
        ).results

    def run_to(self, step, *overrides):
        """Leaves the steps up to this one finished, and unpublished."""
        with pytest.raises(Stop):
            self.run(*overrides, progress=After(step, stop))

    def fresh(self, *overrides):
        return self.run(*overrides, output=self.folder / "fresh", force=True)

    def load(self):
        return orthopanel.load(self.output)

    def command(self, *overrides):
        return ["run", str(self.config), "--output", str(self.output), *(f"--set={o}" for o in overrides)]

    @property
    def computed(self):
        return self.recorder.computed


def drawn(folder, name, order=lambda frame: frame):
    simulated = get_scenario(name).draw(np.random.default_rng(0))
    config = simulated.config | {"report": False, "inference": {"draws": 200}}
    config["data"]["path"] = "panel.parquet"
    return Job(folder, order(simulated.frame.filter(pl.col("unit") <= 36)), config)


def assert_same(actual, expected, tolerance=0.0):
    for name in [*TABLES, "residuals"]:
        assert_frame_equal(
            actual.item(name), expected.item(name), check_exact=not tolerance, rel_tol=0, abs_tol=tolerance
        )
    history, wanted_history = (results.item("price_history") for results in (actual, expected))
    for name, value in vars(wanted_history).items() if wanted_history else ():
        if isinstance(value, pl.DataFrame):
            assert_frame_equal(getattr(history, name), value, rel_tol=tolerance, abs_tol=tolerance)
        else:
            assert getattr(history, name) == value
    # Paths and the means of execution may differ.
    found, wanted = (_leaves({**results.summary, "config": None}) for results in (actual, expected))
    assert found == {
        name: pytest.approx(leaf, rel=tolerance, abs=tolerance) if isinstance(leaf, float) else leaf
        for name, leaf in wanted.items()
    }


def _leaves(value, path=""):
    if not isinstance(value, dict | list | tuple):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in items for name, leaf in _leaves(item, f"{path}/{key}").items()}


def contents(folder, hidden=False):
    """Every file's bytes. Unless `hidden`, without the log and the work folder."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {
        name: path.read_bytes()
        for name, path in files.items()
        if hidden or not name.startswith((".orthopanel", "run.log"))
    }
