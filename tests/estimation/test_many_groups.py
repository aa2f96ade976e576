"""Many groups are estimated leaf by leaf, and get what the dense matrices give."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import orthopanel
from orthopanel import DataError
from orthopanel.design.influence import TimeSums
from orthopanel.design.memory import BYTES_FOR_A_SUM, time_sums_bytes
from small_panels import TRUTH, fit, make_panel

SIMULATED = ["p_adjusted", "band_low", "band_high"]
TREE = {"heterogeneity": [], "hierarchy": ["group", "market", "item"]}
ITEMS = {"heterogeneity": ["item"]}


def items(units=48, periods=36):
    frame = make_panel(3, units=units, periods=periods, gaps=0.05).with_columns(item=pl.col("unit") // 2)
    return frame.with_columns(market=pl.col("item") // 3, group=pl.format("g{}", pl.col("item") // 9))


def stuck(*chosen):
    """These items' prices never move."""
    return items().with_columns(p=pl.when(pl.col("item").is_in(chosen)).then("size").otherwise("p"))


def by_leaves_and_dense(monkeypatch, frame, **sections):
    sections = {"debias": {"method": "inverse"}, "inference": {}} | sections
    sections["data"] = {"categorical": ["item"]} | sections.get("data", {})
    sections["inference"] = {"draws": 4000} | sections["inference"]
    dense = fit(frame, **sections)
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 1)
    monkeypatch.setattr("orthopanel.solvers.gram._LEAST_SPARSE", 1)
    monkeypatch.setattr("orthopanel.solvers.gram._SPARSE_SHARE", 1)
    return fit(frame, **sections), dense


def band_quantiles(table, small_sample):
    """The band's critical value on the normal's scale, whatever a row's degrees of freedom."""
    rows = table.drop_nulls("band_high")
    width = ((rows["band_high"] - rows["estimate"]) / rows["std_error"]).to_numpy()
    return stats.norm.isf(stats.t.sf(width, rows["effective_clusters"] - 1)) if small_sample else width


CONTRASTS = {"gap": {"effects": {"item=3": 1, "overall": -0.5}, "coefficients": {"item=5": 2}}}
TWO = {"treatment": ["p", "z"], "controls": ["x"]}
CASES = {
    "items": (items, {"model": ITEMS, "inference": {"contrasts": CONTRASTS}}),
    "a tree, weighted": (items, {"model": TREE, "data": {"weight": "w"}, "inference": {"average_by": "w"}}),
    "windows": (items, {"model": TREE | {"window": 12, "local_trends": True}}),
    "fixed effects, repeated": (items, {"model": TREE | {"unit_effects": "fixed"}, "folds": {"repeats": 2}}),
    "rows": (items, {"model": TREE | TWO, "inference": {"cluster": "none"}}),
    "units": (
        items,
        {"model": {"heterogeneity": [], "hierarchy": ["group", "market"]}, "inference": {"cluster": "unit"}},
    ),
    "units that change group": (
        items,
        {"model": {"heterogeneity": ["season"]}, "inference": {"cluster": "unit"}},
    ),
    "a column": (items, {"model": ITEMS, "inference": {"cluster": ["season"], "small_sample": False}}),
    "two treatments": (
        items,
        {"model": TREE | TWO, "execution": {"partition_rows": 150, "memory_limit": "1MB"}},
    ),
    "least squares": (
        items,
        {"model": TREE, "first_stage": {"learner": "ols"}, "second_stage": {"estimator": "ols"}},
    ),
    "cross-validation": (items, {"model": ITEMS, "second_stage": {"penalty": "cv"}}),
    "items that never move": (lambda: stuck(0, 1, 2, 7), {"model": TREE}),
    "a left-out item that never moves": (lambda: stuck(4), {"model": ITEMS | {"reference": {"item": "4"}}}),
    "treatments that coincide in one item": (
        lambda: items().with_columns(z=pl.when(pl.col("item") == 5).then(2 * pl.col("p")).otherwise("z")),
        {"model": TREE | TWO, "first_stage": {"learner": "ols"}, "data": {"lags": {"y": 1}}},
    ),
    "short lives": (
        lambda: items(96, 60).filter((pl.col("week") - pl.col("item")).is_between(0, 12)),
        {"model": ITEMS},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_dense_path(case, monkeypatch):
    make, sections = CASES[case]
    found, dense = by_leaves_and_dense(monkeypatch, make(), **sections)
    assert (
        found.item("effect_model").covariances is None and dense.item("effect_model").covariances is not None
    )
    for name in ("effects", "coefficients", "differences", "contrasts"):
        ours, theirs = found.item(name), dense.item(name)
        assert_frame_equal(ours.drop(SIMULATED), theirs.drop(SIMULATED), rel_tol=1e-5, abs_tol=1e-6)
        # The two paths draw different multipliers.
        assert_frame_equal(ours["p_adjusted"].to_frame(), theirs["p_adjusted"].to_frame(), abs_tol=0.045)
        small_sample = found.config["inference"]["small_sample"]
        np.testing.assert_allclose(
            *(band_quantiles(each, small_sample) for each in (ours, theirs)), rtol=0.03
        )
    assert found.warnings == dense.warnings
    rows = make()[::7]
    assert_frame_equal(
        orthopanel.predict(found, rows), orthopanel.predict(dense, rows), rel_tol=1e-5, abs_tol=1e-6
    )


def test_the_default_debiasing_is_close_to_clime_on_the_coefficients(monkeypatch):
    found, dense = by_leaves_and_dense(monkeypatch, items(), model=TREE, debias={})
    assert (found.summary["debias"]["method"], dense.summary["debias"]["method"]) == ("inverse", "clime")
    assert (
        (found.effects["estimate"] - dense.effects["estimate"]) / dense.effects["std_error"]
    ).abs().max() < 0.1


def test_a_stated_penalty_writes_the_matrices_out(monkeypatch):
    found, dense = by_leaves_and_dense(monkeypatch, stuck(7), model=TREE, debias={"penalty": {"value": 0.05}})
    assert found.item("effect_model").covariances is not None
    assert_frame_equal(
        found.effects.drop(SIMULATED), dense.effects.drop(SIMULATED), rel_tol=1e-5, abs_tol=1e-6
    )


def test_thousands_of_groups_run_where_their_matrices_would_not_fit():
    frame = make_panel(units=3000, periods=30).with_columns(item=pl.col("unit"))
    sections = {"data": {"categorical": ["item"]}, "execution": {"memory_limit": "500MB"}}
    results = fit(frame, model=ITEMS, **sections)
    assert results.summary["first_stage"]["group_slope_columns"] == 0
    truth = frame.group_by(pl.col("item").cast(str).alias("group")).agg(truth=pl.col("group").first())
    effects = results.effects.join(truth, on="group").with_columns(pl.col("truth").replace_strict(TRUTH))
    assert 0.92 < effects.select(pl.col("truth").is_between("ci_low", "ci_high").mean()).item() < 0.985
    with pytest.raises(DataError, match=r"would need about.*far less without model\.time_effects"):
        fit(frame, model=ITEMS | {"time_effects": True, "unit_effects": "fixed"}, **sections)
    effects = fit(frame, model=ITEMS | {"time_effects": True}, **sections).effects.join(truth, on="group")
    covered = effects["truth"].replace_strict(TRUTH).is_between(effects["ci_low"], effects["ci_high"])
    assert 0.92 < covered.mean() < 0.985


def test_time_effects_beside_many_groups_are_refused_where_they_would_not_fit():
    frame = make_panel(units=3000, periods=30).with_columns(item=pl.col("unit"))
    frame = frame.with_columns(till=(pl.col("unit") + pl.col("week")).cast(str))
    model = ITEMS | {"time_effects": True, "window": "all"}
    sections = {"data": {"categorical": ["item"]}, "execution": {"memory_limit": "400MB"}}
    with pytest.raises(
        DataError, match=r"beside time effects would need about 4\d\d MB.*fewer model\.horizons"
    ):
        fit(frame, model=model | {"horizons": 4}, **sections)
    with pytest.raises(DataError, match=r"Clustered errors for 3,000 groups .* would need about 4\d\d MB"):
        fit(frame, model=model, inference={"cluster": ["till"]}, **sections)


def test_the_budget_counts_every_sum_that_time_effects_take(monkeypatch):
    def counted(*arguments):
        sums = time_sums(*arguments)
        entries.append(sums.columns.nnz)
        return sums

    time_sums, entries = TimeSums.of, []
    monkeypatch.setattr(TimeSums, "of", counted)
    frame = make_panel(units=48, periods=60).with_columns(item=pl.col("unit"))
    fit(frame, model=ITEMS | {"time_effects": True, "horizons": 3}, data={"categorical": ["item"]})
    assert 0.9 < BYTES_FOR_A_SUM * sum(entries) / time_sums_bytes(49 * 60, False, 3) <= 1


BESIDE = {
    "a label": {"model": {"heterogeneity": ["item", "season"], "time_effects": True}},
    "a number, in a tree with two treatments": {
        "model": TWO | {"heterogeneity": ["w"], "hierarchy": ["group", "item"]},
        "inference": {"cluster": ["unit", "week"]},
        "execution": {"partition_rows": 3000},
    },
}


@pytest.mark.parametrize("case", BESIDE)
def test_beside_a_second_modifier_it_equals_the_exact_inverse(case, monkeypatch):
    frame = make_panel(3, units=400, periods=20, gaps=0.05).with_columns(item=pl.col("unit") // 5)
    frame = frame.with_columns(
        group=pl.format("g{}", pl.col("item") // 9),
        p=pl.when(pl.col("item") == 7).then("size").otherwise("p"),
    )
    sections = BESIDE[case] | {"data": {"categorical": ["item"]}}
    dense = fit(frame, debias={"method": "inverse"}, **sections)
    monkeypatch.setattr("orthopanel.design.leaves.MANY_LEVELS", 80)
    monkeypatch.setattr("orthopanel.design.block_diagonal._LEAST_SPARSE", 1)
    monkeypatch.setattr("orthopanel.design.block_diagonal._SPARSE_SHARE", 1)
    found = fit(frame, **sections)
    assert found.summary["debias"]["method"] == "inverse"
    for name in ("effects", "coefficients", "differences"):
        ours, theirs = found.item(name), dense.item(name)
        assert_frame_equal(ours.select("estimate"), theirs.select("estimate"), rel_tol=1e-7, abs_tol=1e-9)
        # Each item's effective clusters leave out the other 79 items' rows.
        assert_frame_equal(ours.select("std_error"), theirs.select("std_error"), rel_tol=0.02)
    columns = ["estimate", "std_error"]
    assert_frame_equal(
        *(orthopanel.predict(each, frame[::7])[columns] for each in (found, dense)), rel_tol=0.02
    )
