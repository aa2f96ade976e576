"""What released programs rely on."""

import inspect
import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel.report import render_report
from orthopanel.results import TABLES
from small_panels import ROOT, fit, make_panel

RELEASED = {
    orthopanel.fit: ["frame", "config", "learner", "progress"],
    orthopanel.run: ["config", "output", "overrides", "force", "progress"],
    orthopanel.load: ["folder"],
    orthopanel.predict: ["results", "frame"],
    orthopanel.solvers.clime: ["gram", "penalty"],
    render_report: ["results"],
}


@pytest.mark.parametrize("function", RELEASED, ids=lambda function: function.__name__)
def test_released_arguments_keep_their_names_and_places(function):
    released = RELEASED[function]
    assert list(inspect.signature(function).parameters)[: len(released)] == released


@pytest.mark.parametrize("origin", ["fit", "load"])
def test_results_can_be_pickled(origin):
    stored = ROOT / "tests" / "stored_runs" / "format-1" / "run"
    results = fit(make_panel()) if origin == "fit" else orthopanel.load(stored)
    copy = pickle.loads(pickle.dumps(results))
    assert copy.summary == results.summary and copy.records() == results.records()
    for name in (*TABLES, "residuals"):
        assert_frame_equal(copy.item(name), results.item(name))
    rows = pl.DataFrame({"top": ["x"], "group": ["b"], "w": [1.0]})
    assert_frame_equal(orthopanel.predict(copy, rows), orthopanel.predict(results, rows))
