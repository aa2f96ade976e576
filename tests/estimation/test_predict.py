import numpy as np
import polars as pl
import pytest

from orthopanel import DataError, predict
from small_panels import effect, fit, make_panel

NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]


def test_rows_get_their_groups_effect_and_an_unseen_level_is_null():
    results = fit(make_panel())
    rows = predict(results, pl.DataFrame({"id": [1, 2, 3], "group": ["d", "new", "a"]}))
    assert rows.columns == ["id", "group", "treatment", *NUMBERS, "flag"]
    np.testing.assert_allclose(rows[[0, 2]][NUMBERS], results.effects[[4, 1]][NUMBERS])
    assert rows.row(1)[3:] == (None, None, None, None, "unseen group")


def test_an_unseen_child_falls_back_to_its_parent():
    frame = make_panel().with_columns(
        top=pl.col("group").is_in(["a", "b"]).replace_strict({True: "x", False: "y"})
    )
    results = fit(frame, model={"heterogeneity": [], "hierarchy": ["top", "group"]})
    rows = predict(results, pl.DataFrame({"top": ["x", "x", "y", "z"], "group": ["b", "new", "a", "a"]}))
    for position, group in enumerate(["x / b", "x", "y"]):
        assert rows[NUMBERS].row(position) == pytest.approx(
            [effect(results, group)[name] for name in NUMBERS]
        )
    fallback = "unseen group: the effect of its top is used"
    assert rows["flag"].to_list() == [None, fallback, fallback, "unseen top"]
    assert rows["estimate"][3] is None


@pytest.mark.parametrize("modifier", ["w", "log_w", "w_lag1", "w_mean", "w_others"])
def test_modifiers_are_rebuilt_and_average_to_the_overall_effect(modifier):
    frame = make_panel().sample(fraction=1, shuffle=True, seed=0)
    data = {
        "derive": {"log_w": "ln(w)"},
        "lags": {"w": 1},
        "unit_means": ["w"],
        "others_mean": {"w": ["market"]},
    }
    results = fit(frame, data=data, model={"heterogeneity": ["group", modifier]})
    rows = predict(results, frame.select("unit", "week", "market", "group", "w"))
    assert rows["w"].to_list() == frame["w"].to_list()
    assert rows.filter(pl.col("week") > 1)["estimate"].mean() == pytest.approx(
        effect(results, "all")["estimate"]
    )
    assert rows["estimate"].null_count() == (40 if modifier == "w_lag1" else 0)


def test_only_the_columns_of_the_effect_are_needed():
    results = fit(
        make_panel(),
        data={"derive": {"log_w": "ln(w)"}},
        model={"heterogeneity": ["log_w"]},
        inference={"small_sample": False},
    )
    baseline = results.coefficients.row(0, named=True)
    for frame in (pl.DataFrame({"w": [1.0]}), pl.DataFrame({"log_w": [0.0]})):
        row = predict(results, frame).row(0, named=True)
        for name in NUMBERS:
            assert row[name] == pytest.approx(baseline[name], rel=1e-9)
    with pytest.raises(DataError, match="no column 'w'"):
        predict(results, pl.DataFrame({"other": [1]}))


def test_each_treatment_has_a_block_and_input_columns_are_kept():
    results = fit(make_panel(), model={"treatment": ["p", "z"], "controls": ["x"], "heterogeneity": []})
    rows = predict(results, pl.DataFrame({"estimate": [7, 8]}))
    assert rows["treatment"].to_list() == ["p", "p", "z", "z"]
    assert rows["estimate_input"].to_list() == [7, 8, 7, 8]
    np.testing.assert_allclose(rows[[0, 2]][NUMBERS], results.effects[NUMBERS])


def test_a_continuous_modifier_has_the_intervals_of_its_curve():
    frame = make_panel().with_columns(w=pl.col("w") * (1 + 4 * (pl.col("week") % 8 == 0)))
    results = fit(frame, model={"heterogeneity": ["w"]})
    assert results.coefficients["effective_clusters"][1] < results.effects["effective_clusters"][0] / 2
    rows = predict(results, results.curves.select(w="value"))
    np.testing.assert_allclose(rows[NUMBERS], results.curves[NUMBERS])


def test_a_slope_without_a_standard_error_gives_rows_none():
    frame = make_panel().with_columns(w=pl.col("w") * (pl.col("week") == 20))
    results = fit(frame, model={"heterogeneity": ["w"]})
    assert results.coefficients["std_error"][1] is None
    row = predict(results, pl.DataFrame({"w": [2.0]})).row(0, named=True)
    assert row["estimate"] is not None and row["std_error"] is None and "too few clusters" in row["flag"]
