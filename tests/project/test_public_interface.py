"""What released programs rely on."""

import inspect
import json
import pickle
import pkgutil
import re
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import typer
from polars.testing import assert_frame_equal

import orthopanel
from orthopanel import Config, ConfigError, OrthopanelWarning
from orthopanel.results import TABLES
from orthopanel.simulation.calibration import calibrate
from orthopanel.simulation.scenarios import SCENARIOS
from orthopanel_cli.app import app
from small_panels import ROOT, assert_same_results, fit, make_panel, settings

# The interface of version 0.1.0. A function has its parameters, with * before a keyword-only one.
RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())
STORED = ROOT / "tests" / "stored_runs"


def test_released_names_keep_their_parameters_and_defaults():
    for name, released in RELEASED["names"].items():
        found = pkgutil.resolve_name(name)
        if released is None:
            continue
        now = [
            "*" * (each.kind is each.KEYWORD_ONLY)
            + each.name
            + ("" if each.default is each.empty else f"={each.default!r}")
            for each in inspect.signature(found).parameters.values()
        ]
        count = len(released.split())
        # A parameter that was required may gain a default.
        kept = [
            new if "=" in old else new.partition("=")[0]
            for old, new in zip(released.split(), now, strict=False)
        ]
        assert kept == released.split() and all("=" in each for each in now[count:]), name


def test_released_commands_keep_their_flags_and_scenarios():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["commands"].items():
        assert set(flags.split()) <= {flag for option in commands[name].params for flag in option.opts}, name
    assert set(RELEASED["scenarios"].split()) <= set(SCENARIOS)


def test_the_citation_has_the_version():
    assert f"\nversion: {orthopanel.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_a_config_serves_wherever_a_dict_does(tmp_path, monkeypatch):
    frame, given = make_panel(units=20, periods=30), settings()
    expected = orthopanel.fit(frame, given)
    assert_same_results(orthopanel.fit(frame, Config(**given)), expected)

    monkeypatch.chdir(tmp_path)
    frame.write_parquet("panel.parquet")
    with_path = Config(**settings(data={"path": Path("panel.parquet")}))
    assert_same_results(orthopanel.run(with_path, output="run"), expected)
    with pytest.raises(ConfigError, match="needs an output folder"):
        orthopanel.run(with_path)
    report = orthopanel.audit(frame, Config(**given), shifts=2, overrides=["inference.level=0.9"])
    assert report["level"] == 0.9
    assert [row["estimate"] for row in report["stability"]["main"]] == pytest.approx(
        expected.effects["estimate"].to_list()
    )


def test_a_config_is_refused_as_its_dict_is():
    frame = make_panel()
    for wrong in ({"folds": {"count": 1}}, {"fold": {}}):
        with pytest.raises(ConfigError) as of_dict:
            orthopanel.fit(frame, settings() | wrong)
        with pytest.raises(ConfigError, match=re.escape(str(of_dict.value))):
            Config(**settings() | wrong)
        with pytest.raises(ConfigError, match=re.escape(str(of_dict.value))):
            orthopanel.fit(frame, Config(**settings()).model_copy(update=wrong))


def test_a_config_knows_which_keys_were_set():
    short, default = make_panel(periods=8), Config(**settings())
    assert orthopanel.fit(short, default).summary["folds"]["count"] < default.folds.count
    with pytest.raises(orthopanel.OrthopanelError, match=r"folds\.count"):
        orthopanel.fit(short, Config(**settings(folds={"count": default.folds.count})))
    default.model.outcome_controls.append("absent")
    with pytest.raises(orthopanel.OrthopanelError, match="absent"):
        orthopanel.fit(short, default)


def test_warnings_are_raised_once_at_the_callers_line_and_not_by_refits():
    frame, config = make_panel(units=20, periods=30), settings(inference={"cluster": "market"})
    with pytest.warns(OrthopanelWarning) as caught:
        results = orthopanel.fit(frame, config)
    expected = [(each["code"], f"{each['code']}: {each['message']}") for each in results.warnings]
    assert [(each.message.code, str(each.message)) for each in caught] == expected
    assert {each.filename for each in caught} == {__file__}
    copy = pickle.loads(pickle.dumps(caught[0].message))
    assert (copy.code, str(copy)) == expected[0]
    with pytest.warns(OrthopanelWarning) as caught:
        orthopanel.audit(frame, config, shifts=2)
    assert len(caught) == len(expected)
    with pytest.warns(OrthopanelWarning, match="rows_flagged: 1 of 1 rows"):
        orthopanel.predict(results, pl.DataFrame({"group": ["new"]}))
    with warnings.catch_warnings():
        warnings.simplefilter("error", OrthopanelWarning)
        assert calibrate("weak-instrument", 1).warning_shares


def test_results_print_their_estimates_with_names_escaped_and_rows_bounded():
    named = pl.format("<b>{}\n", pl.col("unit") // 2)
    results = fit(make_panel(units=100, periods=20).with_columns(group=named))
    text, page = repr(results), results._repr_html_()
    printed = [line.split()[4] for line in text.splitlines() if line.startswith("p ")]
    assert list(map(float, printed)) == pytest.approx(results.effects["estimate"][:40].to_list(), abs=1e-3)
    assert str(results) == text and "11 more rows" in text and "11 more rows" in page
    assert page.count("<tr>") == 41 and "<b>" not in page and "&lt;b&gt;0\\n" in page
    assert all(f"<td>{cell}</td>" in page for cell in printed)


@pytest.mark.parametrize(
    "model", [{"heterogeneity": ["group", "season", "size"]}, {"treatment": ["p", "z"], "controls": ["x"]}]
)
def test_the_covariance_gives_the_error_of_a_contrast(model):
    weights = {"group=a": 1.0, "group=b": -2.0, "overall": 0.5}
    inference = {"small_sample": False, "contrasts": {"mix": {"effects": weights}}}
    results = fit(make_panel(), model=model, inference=inference)
    whole = np.asarray(results.covariance)
    assert np.sqrt(whole.diagonal()) == pytest.approx(results.effects["std_error"].to_numpy())
    assert np.linalg.eigvalsh(whole).min() > -1e-12 and (whole != 0).all()
    for treatment, error in results.contrasts.select("treatment", "std_error").iter_rows():
        part = results.covariance.filter(treatment=treatment)
        a = np.array([weights.get(name.removeprefix(f"{treatment}: "), 0.0) for name in part.names])
        assert np.sqrt(a @ part.to_numpy() @ a) == pytest.approx(error)
    table = results.covariance.to_polars()
    assert_frame_equal(table[:, :3], results.effects.select("treatment", "by", "group"))
    assert table[:, 3:].to_numpy() == pytest.approx(whole)


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2-leaves"])
def test_a_stored_run_gives_its_covariance(name):
    results = orthopanel.load(STORED / name / "run")
    matrix, errors = results.covariance.to_numpy(), results.effects["std_error"].to_numpy()
    assert np.sqrt(matrix.diagonal()) == pytest.approx(errors, nan_ok=True)
    assert np.array_equal(np.isnan(matrix[0]), np.isnan(errors))
    # The overall effect is the mean of the top groups', so their errors explain all of its error.
    top = (results.effects["by"] == results.effects["by"][1]).to_numpy()
    explained = matrix[0, top] @ np.linalg.solve(matrix[np.ix_(top, top)], matrix[top, 0])
    assert explained == pytest.approx(matrix[0, 0], rel=1e-4)
    assert f"{results.effects['estimate'][0]:.2f}"[:-1] in repr(results)


@pytest.mark.parametrize("origin", ["fit", "load"])
def test_results_can_be_pickled(origin):
    stored = STORED / "format-1" / "run"
    results = fit(make_panel()) if origin == "fit" else orthopanel.load(stored)
    copy = pickle.loads(pickle.dumps(results))
    assert copy.summary == results.summary and copy.records() == results.records()
    for name in (*TABLES, "residuals"):
        assert_frame_equal(copy.item(name), results.item(name))
    rows = pl.DataFrame({"top": ["x"], "group": ["b"], "w": [1.0]})
    assert_frame_equal(orthopanel.predict(copy, rows), orthopanel.predict(results, rows))
    assert np.array_equal(copy.covariance, results.covariance)
