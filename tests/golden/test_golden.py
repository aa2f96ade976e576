"""Every shipped config, and some awkward panels, give the numbers in results/.

After a change that is meant to move them: pytest tests/golden --rewrite-golden, and read the diff.
"""

import json
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_info

import orthopanel
from small_panels import ROOT, assert_rows_add_up, fit, make_panel

RESULTS = Path(__file__).parent / "results"
TOLERANCE = 1e-10
# Later residuals are stored in single precision, and another processor may round some the other way.
SINGLE_PRECISION = 1e-7
TABLES = (
    "effects",
    "coefficients",
    "contrasts",
    "differences",
    "main_effects",
    "curves",
    "autocorrelation",
    "responses",
)
# Keeps the files small where there are many curves.
MOST_ROWS = 150
# A tree's split and a network's path turn on the last bit, which differs between processors and releases.
CHAOTIC = ("random_forest", "boosting", "neural_network")


def quiet_and_constant_groups():
    group = pl.col("group")
    price = pl.when(group == "d").then(1.0).when(group == "c").then(0.02 * pl.col("p")).otherwise("p")
    return fit(make_panel(1).with_columns(p=price))


def entry_exit_gaps_and_weights():
    entry = pl.col("unit") * 7 % 30
    frame = make_panel(2, 60, 50, gaps=0.1).filter(pl.col("week").is_between(entry, entry + 8 + entry % 20))
    return fit(frame, data={"weight": "w"}, model={"time_effects": True}, folds={"repeats": 2})


def two_treatments_a_tree_and_two_way_clusters():
    model = {"treatment": ["p", "w"], "heterogeneity": ["z"], "hierarchy": ["group", "season"]}
    inference = {
        "cluster": ["market", "week"],
        "contrasts": {"gap": {"effects": {"group=a": 1, "group=b": -1}}},
    }
    return fit(make_panel(3, 80, 30), model=model, inference=inference, execution={"partition_rows": 500})


def more_coefficients_than_rows():
    frame, names = make_panel(4, 4, 21), [f"k{j}" for j in range(90)]
    frame = frame.hstack(pl.DataFrame(np.random.default_rng(0).normal(size=(frame.height, 90)), schema=names))
    return fit(frame, model={"heterogeneity": names}, inference={"cluster": "none"})


def seven_periods_and_sparse_effects():
    frame, model = make_panel(5, 200, 8), {"unit_effects": "sparse", "controls": ["x", "x:season", "size"]}
    return fit(frame, model=model, first_stage={"penalty": "cv"}, second_stage={"estimator": "ols"})


AWKWARD = [
    quiet_and_constant_groups,
    entry_exit_gaps_and_weights,
    two_treatments_a_tree_and_two_way_clusters,
    more_coefficients_than_rows,
    seven_periods_and_sparse_effects,
]


def processor():
    kernels = {each.get("architecture") for each in threadpool_info() if each["user_api"] == "blas"}
    return " ".join([platform.machine(), *sorted(map(str, kernels))])


def has_pinned_learners():
    return f"scikit-learn=={version('scikit-learn')}" in (ROOT / "constraints.txt").read_text().split()


def record(results):
    found = {
        f"{table}.{column.name}": column.to_list()
        for table in TABLES
        for column in results.item(table).head(MOST_ROWS).iter_columns()
        if len(column)
    }
    residuals = results.residuals.select(pl.col("^.*_residual$"))
    summary = results.summary
    return found | {
        "residual_mean_squares": [(column**2).mean() for column in residuals.iter_columns()],
        "one_stage_mean": [results.one_stage["estimate"].mean()],
        "rows_dropped": [f"{count} {reason}" for reason, count in summary["rows_dropped"].items()],
        "warnings": [warning["code"] for warning in summary["warnings"]],
        "notes": [note["code"] for note in summary["notes"]],
    }


def compare(name, found, request):
    path = RESULTS / f"{name}.json"
    if request.config.getoption("--rewrite-golden"):
        found = found | ({"processor": processor()} if name in CHAOTIC else {})
        lines = (f"{json.dumps(key)}: {json.dumps(rounded(values))}" for key, values in found.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        pytest.skip(f"{path.name} was rewritten")
    expected = json.loads(path.read_text())
    if expected.pop("processor", processor()) != processor() or (
        name in CHAOTIC and not has_pinned_learners()
    ):
        error = min(expected["effects.std_error"])
        assert found["effects.estimate"] == pytest.approx(expected["effects.estimate"], abs=error / 2)
        return
    assert list(found) == list(expected)
    for key, values in expected.items():
        tolerance = SINGLE_PRECISION if key.startswith("responses.") else TOLERANCE
        close = [
            pytest.approx(value, rel=tolerance, abs=tolerance) if isinstance(value, float) else value
            for value in values
        ]
        assert found[key] == close, key


def rounded(values):
    if isinstance(values, str):
        return values
    return [float(f"{value:.13g}") if isinstance(value, float) else value for value in values]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_a_shipped_config(path, tmp_path, request):
    results = orthopanel.run(path, output=tmp_path, overrides=["execution.threads=1"])
    assert_rows_add_up(results)
    overall = results.effects.row(0, named=True)
    assert overall["ci_low"] > 0 if overall["treatment"] == "price_cut" else overall["ci_high"] < 0
    assert "not_converged" not in {warning["code"] for warning in results.warnings}
    compare(path.stem, record(results), request)


@pytest.mark.parametrize("case", AWKWARD, ids=lambda case: case.__name__)
def test_an_awkward_panel(case, request):
    compare(case.__name__, record(case()), request)
