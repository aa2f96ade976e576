"""Agreement with outside estimates on data that the project does not ship."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import yaml

import orthopanel
from small_panels import ROOT, assert_rows_add_up, effect, validation_data

HOUSEHOLD = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


def within_regression(rows, outcome, regressors, effects, cluster):
    design = pd.concat(
        [rows[regressors], *(pd.get_dummies(rows[name], drop_first=True) for name in effects)], axis=1
    )
    model = sm.OLS(rows[outcome].to_numpy(), sm.add_constant(design.to_numpy(float), prepend=False))
    return model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows[cluster])[0]})


def test_orange_juice_agrees_with_one_regression_for_each_product():
    frame = pl.read_parquet(validation_data("orange_juice.parquet"))
    data = {
        "unit": ["store", "product"],
        "time": "week",
        "derive": {"q": "ln(move)", "p": "ln(price)"},
        "lags": {"q": 1, "p": 1},
    }
    model = {"outcome": "q", "treatment": "p", "heterogeneity": "product", "controls": ["deal", "feat"]}
    # One product's regression cannot have period effects, since its stores share their price.
    # Nor has it windows, whose places move a product by up to one of its errors. So they are held fixed.
    model |= {"time_effects": False, "window": 15, "local_trends": True}
    results = orthopanel.fit(frame, {"data": data, "model": model})
    assert_rows_add_up(results)
    logs = frame.with_columns(q=pl.col("move").log(), p=pl.col("price").log())
    earlier = logs.select("store", "product", "q", "p", week=pl.col("week") + 1)
    rows = logs.join(earlier, on=["store", "product", "week"], suffix="_lag").to_pandas()
    ratios = []
    for product, own in rows.groupby("product"):
        reference = within_regression(own, "q", ["p", "p_lag", "q_lag", "deal", "feat"], ["store"], "week")
        row = effect(results, product)
        assert row["rows"] == len(own)
        assert abs(row["estimate"] - reference.params[0]) < 2 * reference.bse[0]
        ratios.append(row["std_error"] / reference.bse[0])
    assert len(ratios) == 11 and 0.7 < np.median(ratios) < 1.4


@pytest.mark.parametrize("learner", ["random_forest", "lasso"])
def test_the_401k_effect_is_within_an_error_of_the_published_one(learner):
    products = [f"{a}:{b}" for a, b in itertools.combinations_with_replacement(HOUSEHOLD, 2)]
    controls = HOUSEHOLD + (products if learner == "lasso" else [])
    config = {
        "model": {"outcome": "net_tfa", "treatment": "e401", "controls": controls},
        "first_stage": {"learner": learner},
    }
    if learner == "random_forest":
        # Fewer trees and folds save time, and make the forest's job no easier.
        config |= {"first_stage": {"learner": learner, "params": {"n_estimators": 30}}, "folds": {"count": 5}}
    row = effect(orthopanel.fit(pl.read_parquet(validation_data("pension401k.parquet")), config), "all")
    assert abs(row["estimate"] - 8835) < 1309
    assert 1000 < row["std_error"] < 1700


def test_avocados_agree_with_a_two_way_within_regression(tmp_path):
    path = validation_data("avocado.csv")
    derive = {"q": "ln(totalvolume)", "p": "ln(avgprice)"}
    config = {
        "data": {
            "path": str(path),
            "unit": ["region", "type"],
            "time": "date",
            "derive": derive,
            "lags": {"q": 1, "p": 1},
        },
        "model": {"outcome": "q", "treatment": "p", "heterogeneity": "type", "time_effects": True},
        "report": False,
    }
    (tmp_path / "avocado.yaml").write_text(yaml.safe_dump(config))
    results = orthopanel.run(tmp_path / "avocado.yaml", output=tmp_path / "run")
    assert results.summary["time"]["step"] == "1 week"
    rows = pd.read_csv(path).sort_values("date")
    rows = rows.assign(q=np.log(rows.totalvolume), p=np.log(rows.avgprice), unit=rows.region + rows.type)
    rows = rows.join(rows.groupby("unit")[["q", "p"]].shift().add_suffix("_lag")).dropna()
    # The same specification as ours, in which each type has its own slopes on the lags.
    kinds = ["conventional", "organic"]
    regressors = {
        f"{name} {kind}": rows[name] * (rows.type == kind)
        for name in ("p", "q_lag", "p_lag")
        for kind in kinds
    }
    reference = within_regression(rows.assign(**regressors), "q", list(regressors), ["unit", "date"], "unit")
    for position, kind in enumerate(kinds):
        assert (
            abs(effect(results, kind)["estimate"] - reference.params[position]) < 2 * reference.bse[position]
        )


def test_the_teaching_sample_gives_the_known_elasticities(tmp_path):
    results = orthopanel.run(ROOT / "configs" / "minimal.yaml", output=tmp_path)
    assert effect(results, "Grocery")["estimate"] == pytest.approx(-2.1, abs=0.15)
    assert effect(results, "Produce")["estimate"] == pytest.approx(-0.5, abs=0.15)


@pytest.mark.parametrize("folds", [5, 10, 20])
def test_democracy_is_within_an_error_of_the_published_effect(folds):
    config = {
        "data": {"unit": "wbcode2", "time": "year", "lags": {"y": 4}},
        "model": {"outcome": "y", "treatment": "dem", "time_effects": True, "window": "all"},
        "folds": {"count": folds},
    }
    row = effect(orthopanel.fit(pl.read_parquet(validation_data("democracy.parquet")), config), "all")
    assert abs(row["estimate"] - 0.787) < 0.226
