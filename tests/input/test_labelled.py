"""Value labels, and values that mean missing."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from orthopanel.config.inputs import ReadOptions
from orthopanel.config.loading import parse_config
from orthopanel.data.columns.plan import plan_panel
from orthopanel.data.sources import frame_source
from orthopanel.pipeline.opening import open_frame
from orthopanel.progress import Progress
from orthopanel.runtime.executors import open_executors
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import load_panel
from sources_kit import opened, said, values


def to_stata(path, codes, labels):
    pd.DataFrame({"x": codes}).to_stata(path, write_index=False, value_labels={"x": labels})
    return path


def to_spss(path, codes, labels):
    pyreadstat.write_sav(pd.DataFrame({"x": codes}), path, variable_value_labels={"x": labels})
    return path


@pytest.fixture(params=[to_stata, to_spss])
def labelled(request, tmp_path):
    return lambda codes, labels, **options: opened(request.param(tmp_path / "a", codes, labels), **options)


def test_each_text_maps_to_its_code(labelled):
    source = labelled([1, 2, 3, 4], {1: "North", 2: "other", 3: "other", 5: "unused"})
    assert values(source, "x") == ["North", "other (2)", "other (3)", "4"]
    assert source.codes_of("x") == {"North": 1, "other (2)": 2, "other (3)": 3, "4": 4}
    source.declare(numbers=["x"])
    assert source.codes_of("x") is None and values(source, "x") == [1, 2, 3, 4]


def test_files_are_labelled_together(tmp_path):
    to_stata(tmp_path / "a.dta", [1, 2], {1: "North", 2: "South"})
    to_stata(tmp_path / "b.dta", [2, 3], {1: "North"})
    assert values(opened(tmp_path), "x") == ["North", "South", "South", "3"]
    assert opened(tmp_path).codes_of("x") == {"North": 1, "South": 2, "3": 3}
    to_stata(tmp_path / "b.dta", [2], {2: "North"})
    assert values(opened(tmp_path), "x")[-1] == "North" and opened(tmp_path).codes_of("x") is None


def test_a_quantity_with_a_few_labels_is_a_number(labelled):
    source = labelled([0, 1, 2, 3, 99], {0: "none", 99: "99 or more"})
    assert values(source, "x") == [0, 1, 2, 3, 99] and not said(source, "missing_code")
    assert "0 ('none')" in said(source, "value_labels")
    source.declare(labels=["x"])
    assert values(source, "x") == ["none", "1", "2", "3", "99 or more"]


@pytest.mark.parametrize(("code", "label"), [(-9, "refused"), (-1, "kieltäytyi"), (999, "ei tietoa")])
def test_a_code_for_no_answer_is_named_and_the_advice_works(labelled, code, label):
    source = labelled([5, code, 7], {code: label})
    assert values(source, "x") == [5, code, 7]
    assert f"{code} ('{label}')" in said(source, "missing_code") and f'["{label}"]' in said(
        source, "missing_code"
    )
    for missing in (label, code):
        source = labelled([5, code, 7], {code: label}, missing=[missing])
        assert values(source, "x") == [5, None, 7] and not said(source, "missing_code")
        assert str(missing) in said(source, "missing_words")


def test_a_group_can_be_declared_missing(labelled):
    source = labelled([1, 2, 9], {1: "yes", 2: "no", 9: "refused"}, missing=[9])
    assert values(source, "x") == ["yes", "no", None] and source.codes_of("x") == {"yes": 1, "no": 2}


def test_a_run_warns_of_the_code_and_reads_labelled_periods(tmp_path):

    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"u": np.arange(40) // 8, "t": np.arange(40) % 8, "p": generator.normal(size=40)})
    frame["y"] = [-9, *generator.integers(50, 90, 39)]
    labels = {"y": {-9: "refused"}, "t": {0: "baseline"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    config = parse_config({"data": {"unit": "u", "time": "t"}, "model": {"outcome": "y", "treatment": "p"}})
    source = opened(tmp_path / "a.dta")
    with open_executors(config.execution) as (executor, local):
        panel = load_panel(source, plan_panel(config, source), Workspace(executor, local, 10**9, Progress()))
    assert [warning.code for warning in panel.warnings] == ["missing_code"]
    assert panel.timeline.labels == [str(period) for period in range(8)]


TYPED = {
    "int": pl.Series([-9, 1], dtype=pl.Int8),
    "float": pl.Series([-9.0, 1.5]),
    "float32": pl.Series([-999.9, 1.5], dtype=pl.Float32),
    "decimal": pl.Series([Decimal("-9.00"), Decimal("1.50")]),
    "text": pl.Series(["n.d.", "a"]),
    "decimal text": pl.Series(["n.d.", "1.5"]),
    "category": pl.Series(["n.d.", "a"], dtype=pl.Categorical),
    "enum": pl.Series(["n.d.", "a"], dtype=pl.Enum(["a", "n.d."])),
    "date": pl.Series([date(9999, 12, 31), date(2020, 1, 1)]),
    "time": pl.Series([date(9999, 12, 31), date(2020, 1, 1)]).cast(pl.Datetime),
}


@pytest.mark.parametrize("kind", ["parquet", "ipc", "frame"])
def test_declared_missing_values_in_typed_formats(tmp_path, kind):
    frame, missing = pl.DataFrame(TYPED), [-9, "-999.9", "n.d.", "9999-12-31", 70_000]
    if kind == "frame":
        source = frame_source(frame, ReadOptions(missing=missing))
    else:
        getattr(frame, f"write_{kind}")(tmp_path / "a")
        source = opened(tmp_path / "a", missing=missing)
    for name in TYPED:
        assert [value is None for value in values(source, name)] == [True, False], name
        assert f"'{name}'" in said(source, "missing_words")


def test_a_config_s_missing_values_apply_to_a_frame():
    frame = pd.DataFrame({"y": [1.0, -9, 3], "p": [1.0, 2, 4]})
    config = parse_config({"data": {"read": {"missing": [-9]}}, "model": {"outcome": "y", "treatment": "p"}})
    assert values(open_frame(frame, config)[0], "y") == [1, None, 3]
