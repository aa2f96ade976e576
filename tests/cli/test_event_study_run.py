"""An event study from the command line: its folder, what is printed, and its report."""

import json

import polars as pl
from polars.testing import assert_frame_equal

import orthopanel


def test_an_event_study_is_stored_shown_reported_and_compared(cli, tmp_path):
    assert cli("simulate", "growing-effects", "--output", ".").code == 0
    assert "predicted from the untreated" in cli("check", "config.yaml").out
    ran = cli("run", "config.yaml")
    assert ran.code == 0 and "Since adoption" in ran.out and "before adoption: p" in ran.out
    results = orthopanel.load("run")
    in_memory = orthopanel.fit(
        pl.read_parquet("panel.parquet"), results.config | {"data": {"unit": "unit", "time": "period"}}
    )
    assert_frame_equal(results.event_study, in_memory.event_study)
    assert (
        json.loads(cli("show", "run", "--table", "event_study", "--format", "json").out)
        == results.event_study.to_dicts()
    )
    assert "Before adoption (placebos)" in cli("show", "run", "--table", "event_study").out
    page = (tmp_path / "run" / "report.html").read_text()
    assert "Time since adoption" in page and "Borusyak" in page and "cross-fitted" not in page
    assert "Periods since adoption" in (tmp_path / "run" / "charts" / "event-study.svg").read_text()

    predicted = orthopanel.predict(results, pl.DataFrame({"size": ["large", "small"]}))
    columns = ["estimate", "std_error"]
    assert_frame_equal(predicted[columns], results.effects.filter(by="size")[columns])
    plain = cli("run", "config.yaml", "--set", "model.event_study=false", "--output", "plain")
    assert "Set model.event_study: true" in plain.err and orthopanel.load("plain").event_study.is_empty()
    assert "model.event_study" in cli("compare", "plain", "run").out
    assert "audit does not work with model.event_study" in cli("audit", "config.yaml").err


def test_an_event_study_resumes_from_its_stored_stages_out_of_core(cli):
    cli("simulate", "lone-adopters", "--output", ".")
    streamed = ["--set", "execution={partition_rows: 100, memory_limit: 1MB}", "--set", "report=false"]
    assert cli("run", "config.yaml", "--until", "residuals", *streamed).code == 0
    assert cli("run", "config.yaml", *streamed).code == 0
    results = orthopanel.load("run")
    config = results.config | {"data": {"unit": "unit", "time": "period"}, "execution": {}}
    in_memory = orthopanel.fit(pl.read_parquet("panel.parquet"), config)
    for table in ("effects", "event_study", "residuals"):
        assert_frame_equal(results.item(table), in_memory.item(table))
