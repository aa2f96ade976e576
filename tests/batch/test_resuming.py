"""Each stage's output survives being stored, for every kind of model."""

import dataclasses
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import sparse

import orthopanel
from batch.jobs import Job, assert_same
from batch.panels import DEMANDING, STREAMED, base_settings, make_panel
from orthopanel.pipeline.stages import STAGE_TABLE
from orthopanel.runtime.workspace import Part
from orthopanel.store import codec
from orthopanel.store.cache_keys import FOLDERS, STAGES

FOREST = ["first_stage.learner=random_forest", "first_stage.params={n_estimators: 3}"]
LOGIT = ["model.treatment=promo", "first_stage.treatment_link=logit"]
MODELS = {
    "streamed": [*DEMANDING, *STREAMED],
    "forest": [*FOREST, "folds.repeats=2"],
    "forest with logit": [*FOREST, *LOGIT],
    "logit": LOGIT,
    "glmnet": ["first_stage.learner=glmnet", "first_stage.penalty={value: 0.05}"],
    "group lasso": ["second_stage.estimator=group_lasso"],
    "least squares": ["first_stage.learner=ols", "second_stage.estimator=ols"],
    "cross-section": ["data.time=null", "data.unit=[]", "data.lags={}"],
    "one series": ["data.unit=[]", "data.time=t", "data.derive={t: 24 * unit + week}"],
    "unit folds": ["folds.scheme=unit", "model.unit_effects=none"],
    "repeats of two treatments": [
        "folds.repeats=3",
        "model.treatment=[d, promo]",
        "model.unit_effects=sparse",
    ],
    "hierarchy": [
        "model.heterogeneity=[]",
        "model.hierarchy=[brand, line]",
        "model.controls=['x:brand', z]",
        "inference.contrasts={gap: {effects: {brand=a: 1, brand=b: -1}}}",
    ],
    "no heterogeneity": ["model.heterogeneity=[]", "model.controls=[]", "data.lags={}"],
}


def assert_identical(restored, made, where):
    if isinstance(made, Part):
        assert restored.rows == made.rows == restored.load().height
        if made.frame is not None:
            assert_identical(restored.load(made.frame.columns), made.frame, where)
    elif isinstance(made, pl.DataFrame):
        assert_frame_equal(restored, made, check_exact=True)
    elif isinstance(made, sparse.csr_array):
        assert_identical(restored.toarray(), made.toarray(), where)
    elif isinstance(made, np.ndarray):
        np.testing.assert_array_equal(restored, made, strict=True, err_msg=where)
    elif dataclasses.is_dataclass(made):
        for field in dataclasses.fields(made):
            assert_identical(
                getattr(restored, field.name), getattr(made, field.name), f"{where}.{field.name}"
            )
    elif isinstance(made, dict):
        assert list(restored) == list(made), where
        assert_identical(list(restored.values()), list(made.values()), where)
    elif isinstance(made, list | tuple):
        assert type(restored) is type(made), where
        for pair in zip(restored, made, strict=True):
            assert_identical(*pair, where)
    else:
        assert restored == made or (restored != restored and made != made), where


def check_resuming(job, monkeypatch, overrides):
    made, save = [], codec.save
    with monkeypatch.context() as patch:
        patch.setattr(
            codec, "save", lambda value, *args, **kw: (made.append(value), save(value, *args, **kw))
        )
        expected = job.fresh(*overrides)
    for stage, output in zip(STAGES, made, strict=True):
        assert_identical(
            codec.restore(STAGE_TABLE[stage].output, expected.folder / FOLDERS[stage]), output, stage
        )
    for stage in STAGES:
        job.run_to(stage, *overrides)
    resumed = job.run(*overrides)
    assert job.computed == ["results"]
    assert_same(resumed, expected)
    return resumed


@pytest.mark.parametrize("overrides", MODELS.values(), ids=MODELS)
def test_a_run_resumed_after_every_stage_equals_a_fresh_one(job, monkeypatch, overrides):
    check_resuming(job, monkeypatch, overrides)


DAYS = pl.lit(date(2020, 1, 6)) + pl.duration(weeks="week")


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        (DAYS, pl.col("unit").cast(pl.String).cast(pl.Categorical)),
        (
            DAYS.cast(pl.Datetime).dt.replace_time_zone("Europe/Oslo"),
            pl.col("unit").cast(pl.String).cast(pl.Binary),
        ),
    ],
)
def test_dates_and_odd_names(tmp_path, monkeypatch, time, unit):
    names = {"y": "../y é", "d": "file", "brand": "group", "income": "a/b*", "unit": "rows", "x": 'x "1"'}
    brand = pl.col("brand").replace({"a": None, "b": "<b>\n"})
    frame = make_panel().with_columns(week=time, unit=unit, brand=brand).rename(names)
    settings = base_settings()
    settings["data"] |= {"unit": "rows", "lags": {"../y é": 1}}
    settings["model"] = {
        "outcome": "../y é",
        "treatment": "file",
        "heterogeneity": ["group", "a/b*"],
        "controls": ['x "1"'],
    }

    resumed = check_resuming(Job(tmp_path, frame, settings), monkeypatch, [])

    del settings["data"]["path"]
    fitted = orthopanel.fit(frame, settings)
    assert_same(resumed, fitted)
    assert orthopanel.predict(resumed, frame).equals(orthopanel.predict(fitted, frame))
