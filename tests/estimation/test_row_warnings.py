"""What a group's effect averages, and what is said about each row."""

import numpy as np
import polars as pl
import pytest

from orthopanel import ConfigError, DataError, predict
from small_panels import effect, fit, make_panel, warning_codes


def noise(frame, seed):
    return pl.Series(np.random.default_rng([seed, 3]).normal(size=frame.height))


def note_codes(results):
    return {note["code"] for note in results.summary["notes"]}


def test_units_count_by_their_variation_and_a_few_that_carry_a_group_are_named():
    frame, is_busy = make_panel(units=100), pl.col("unit").is_in([0, 1, 2])
    frame = frame.with_columns(p=noise(frame, 1) * (1 + 3 * is_busy))
    frame = frame.with_columns(y=-(1 + 2 * is_busy) * pl.col("p") + noise(frame, 2))
    results = fit(frame, data={"lags": {}}, execution={"partition_rows": 90})
    rows = results.residuals.join(frame, on=["unit", "week"]).filter(group="a")
    share = (rows.filter(is_busy)["p_residual"] ** 2).sum() / (rows["p_residual"] ** 2).sum()
    assert effect(results, "a")["estimate"] == pytest.approx(-1 - 2 * share, abs=0.06)
    message = next(w["message"] for w in results.warnings if w["code"] == "few_units")
    assert f"3 with 8% of the rows carry {share:.0%}" in message
    assert results.effects["warnings"].to_list() == [None, "few_units", None, None, None]


def test_every_group_carries_its_own_warnings_into_predictions():
    frame = make_panel(units=60).with_columns(group=(pl.col("unit") % 20).cast(pl.String))
    quiet, constant = pl.col("unit") % 20 < 7, pl.col("unit") % 20 == 19
    frame = frame.with_columns(p=pl.when(constant).then(1.0).otherwise(noise(frame, 1) / (1 + 99 * quiet)))
    results = fit(frame, model={"treatment": ["w", "p"]})
    assert "and 3 more" in next(w["message"] for w in results.warnings if "Little" in w["message"])
    marked = results.effects.filter(pl.col("warnings").str.contains("little_treatment_variation"))
    assert marked["treatment", "group"].rows() == [("p", str(group)) for group in range(7)]
    assert results.effects["warnings"][-1] == "unidentified_effects"
    flags = predict(results, pl.DataFrame({"group": ["6", "7", "new"]}))["flag"].to_list()
    assert flags == [None, None, "unseen group", "little_treatment_variation", None, "unseen group"]


def test_average_by_weights_the_averages_and_leaves_the_fit_alone():
    frame = make_panel().with_columns(revenue=pl.col("w") * (1 + 9 * (pl.col("group") == "b")))
    plain, weighted = fit(frame), fit(frame, inference={"average_by": "revenue"})
    pl.testing.assert_frame_equal(weighted.coefficients, plain.coefficients)
    totals = frame.filter(pl.col("week") > 1).group_by("group").agg(pl.col("revenue").sum()).sort("group")
    expected = np.average(plain.effects["estimate"][1:], weights=totals["revenue"])
    assert effect(weighted, "all")["estimate"] == pytest.approx(expected)
    assert effect(weighted, "all")["estimate"] < effect(plain, "all")["estimate"] - 0.3


def test_a_group_of_zero_weight_has_no_average():
    frame = make_panel().with_columns(revenue=pl.col("group") != "d")
    row = effect(fit(frame, inference={"average_by": "revenue"}), "d")
    assert row["estimate"] is None and "average_by is zero" in row["note"]


@pytest.mark.parametrize(
    ("revenue", "error", "cause"),
    [
        (pl.col("x"), DataError, "holds -"),
        (pl.when(pl.col("x") > 0).then("w"), DataError, "holds a missing value"),
        (pl.lit(0.0), DataError, "zero in every row"),
        (pl.col("group"), DataError, "revenue"),
        (pl.col("season"), ConfigError, "is a label"),
    ],
    ids=["negative", "missing", "zero", "text", "label"],
)
def test_weights_that_cannot_average_are_refused(revenue, error, cause):
    model = {"controls": ["revenue"]} if error is ConfigError else {}
    with pytest.raises(error, match=cause):
        fit(make_panel().with_columns(revenue=revenue), model=model, inference={"average_by": "revenue"})


def sales():
    frame = make_panel()
    return frame.with_columns(
        price=(pl.col("p") / 10).exp().round(2), units=(pl.col("y") / 10 + 4).exp().ceil()
    )


def fit_logs(frame, **derive):
    return fit(frame.drop("p", "y"), data={"derive": {**derive, "p": "ln(price)", "y": "ln(units)"}})


def test_a_clearly_positive_elasticity_is_noted_in_its_row():
    frame = sales()
    assert not {"positive_elasticity", "unit_value_price"} & note_codes(fit_logs(frame))
    rising = pl.col("units") * pl.col("price") ** (3 * (pl.col("group") == "c"))
    results = fit_logs(frame.with_columns(units=rising))
    assert "positive_elasticity" in note_codes(results) - warning_codes(results)
    assert results.effects["warnings"].to_list() == [None, None, None, "positive_elasticity", None]


def test_a_price_that_is_revenue_over_units_is_noted():
    frame = sales()
    frame = frame.with_columns(revenue=(pl.col("price") * pl.col("units") + pl.col("w")).round(2))
    assert "unit_value_price" not in note_codes(fit_logs(frame))
    assert "unit_value_price" in note_codes(fit_logs(frame.drop("price"), price="revenue / units"))
    divided = frame.with_columns(price=pl.col("revenue") / pl.col("units"))
    assert "unit_value_price" in note_codes(fit_logs(divided))
    assert "unit_value_price" in note_codes(fit_logs(divided.drop("revenue")))
