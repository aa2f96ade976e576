"""Calibrates orthopanel on every scenario, and prints the tables in docs/coverage.md.

    python benchmarks/coverage_table.py --results FOLDER

Each row is what `orthopanel calibrate SCENARIO --replications N --seed 1` reports, with any `--set` below.
Finished rows are kept in FOLDER and not run again. Files there that peer_coverage.py wrote join the table.
"""

import argparse
import json
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import orthopanel
from orthopanel.simulation.calibration import calibrate
from orthopanel.simulation.policies import POLICY_PANELS
from orthopanel.simulation.scenarios import (
    BEYOND_SALES,
    COMBINED,
    COMMON_TIME,
    FEW_PERIODS,
    HARD_PANELS,
    SALES_PANELS,
    SCENARIOS,
    get_scenario,
)

# Every replication would repeat the same ones.
warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

HARD = [scenario.name for scenario in HARD_PANELS]
SALES = [scenario.name for scenario in SALES_PANELS]
POLICIES = [scenario.name for scenario in POLICY_PANELS]
SEED = 1
REPLICATIONS = 100
# The slowest scenarios get fewer, and so do the settings that are only there for comparison.
FEW = 20
FEWER = dict.fromkeys(("group-lasso", "binary", "glmnet", "forest", "boosting", "neural-network"), FEW)
FEWER["ultra-wide"] = 5
FIXED_EFFECTS = ["model.unit_effects=fixed", "inference.time_dependence=false"]
PEERS = {
    "econml": "EconML",
    "econml-dummies": "EconML, unit dummies",
    "dynpanelai": "dynpanelai",
    "dynpanelai-no-means": "dynpanelai, no unit means",
}
# Fewer folds and trees save time, and make the forest's job no easier.
CHEAPER = {"forest": ["folds.count=5", "first_stage.params.n_estimators=50"]}


def paper_settings(first: float, second: float, clime: float) -> list[str]:
    literal = "standardize: false, penalize_all: true"
    return [
        "model.unit_effects=sparse",
        "model.group_slopes=false",
        "model.time_effects=false",
        f"first_stage={{penalty: {{constant: {first}}}, {literal}}}",
        f"second_stage={{penalty: {{constant: {second}}}, {literal}}}",
        f"debias={{penalty: {{constant: {clime}}}, symmetrize: true, standardize: false, rescale: false}}",
        "inference={cluster: none, small_sample: false}",
    ]


def planned_rows() -> list[tuple[str, str, int, list[str]]]:
    """Scenario, estimator, replications and overrides."""
    rows = [(name, "orthopanel", FEWER.get(name, REPLICATIONS), []) for name in SALES + HARD]
    rows += [(name, "orthopanel", 300, []) for name in POLICIES]
    rows.append(("state-policy", "state clusters", 300, ["inference.cluster=state"]))
    others = [
        name
        for name, each in SCENARIOS.items()
        if name not in (*HARD, *SALES, *POLICIES, "price-test")
        and each not in BEYOND_SALES + COMBINED + COMMON_TIME + FEW_PERIODS
    ]
    rows += [(name, "orthopanel", FEWER.get(name, REPLICATIONS), CHEAPER.get(name, [])) for name in others]
    rows += [(name, "fixed effects", FEW, FIXED_EFFECTS) for name in SALES]
    rows += [
        (name, "the paper", FEW, paper_settings(0.25, 1, 0.03))
        for name in HARD
        if name not in ("many-units", "ultra-wide")
    ]
    rows.append(("sparse", "the paper, constants 1", FEW, paper_settings(1, 1, 1)))

    return rows


def wide_errors(seed: np.random.SeedSequence) -> dict[str, float]:
    """Each estimator's squared distance from the true β."""
    from sklearn.dummy import DummyRegressor

    drawn = get_scenario("wide").draw(np.random.default_rng(seed))
    config = drawn.config | {"execution": {"threads": 1}}
    ours = orthopanel.fit(drawn.frame, config)
    # With learners that predict zero, the true residuals pass through to the same second stage.
    given = drawn.true_residuals.join(drawn.frame, on=["unit", "period"])
    model = {"outcome": "y_residual", "treatment": "p_residual", "unit_effects": "none"}
    model["heterogeneity"] = config["model"]["heterogeneity"]
    settings = config | {"data": {"unit": "unit", "time": "period"}, "model": model}
    oracle = orthopanel.fit(given, settings, learner=DummyRegressor(strategy="constant", constant=0))
    truth = dict(drawn.true_coefficients["term", "truth"].rows())
    one_stage = ours.one_stage.select("term", "estimate").group_by("term").mean()
    estimates = {
        "Orthogonal Lasso": ours.coefficients["term", "lasso"],
        "The same Lasso on the true residuals": oracle.coefficients["term", "lasso"],
        "One-stage Lasso, averaged over folds": one_stage["term", "estimate"],
        "Debiased Lasso": ours.coefficients["term", "estimate"],
        "Orthogonal least squares": ours.coefficients["term", "ols"],
    }
    return {
        name: sum((value - truth[term]) ** 2 for term, value in table.rows())
        for name, table in estimates.items()
    }


def run_missing(folder: Path, workers: int, only: list[str], times: int) -> None:
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"))
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for scenario, estimator, replications, overrides in planned_rows():
            path = folder / f"{scenario} {estimator}.row"
            if not path.exists() and (not only or {scenario, estimator} <= {*only}):
                print(path.stem, file=sys.stderr, flush=True)
                found = calibrate(
                    scenario, times * replications, SEED, overrides=overrides, map_function=pool.map
                )
                path.write_text(json.dumps({"peer": estimator, **found.to_dict()}))
        if not (folder / "wide.errors").exists() and (not only or "wide" in only):
            squares = list(pool.map(wide_errors, np.random.SeedSequence(SEED).spawn(10 * times)))
            errors = {name: float(np.sqrt(np.mean([each[name] for each in squares]))) for name in squares[0]}
            (folder / "wide.errors").write_text(json.dumps(errors))


def percent(figure: dict | None, with_error: bool = False) -> str:
    if figure is None or figure["value"] is None:
        return "–"
    return f"{100 * figure['value']:.1f}" + (f" ± {100 * figure['error']:.1f}" if with_error else "")


def label_cells(row: dict) -> list[str]:
    estimator = PEERS.get(row["peer"], row["peer"])
    runs = f"{row['replications']}" + (f" ({row['failed_share']:.0%} failed)" if row["failed_share"] else "")
    return [row["scenario"], f"**{estimator}**" if estimator == "orthopanel" else estimator, runs]


def effect_cells(effects: dict) -> list[str]:
    return [
        percent(effects["coverage"], True),
        percent(effects["headline_coverage"]),
        percent(effects["simultaneous_coverage"]),
        f"{effects['width_ratio']['value']:.2f}",
    ]


def line(row: dict) -> str:
    cells, coefficients = label_cells(row), row["coefficients"]
    if coefficients is None:
        return f"| {' | '.join(cells)} |{' – |' * 9}"
    cells += [percent(coefficients["coverage"], True), percent(coefficients["nonzero_coverage"])]
    cells += [percent(coefficients["simultaneous_coverage"]), f"{coefficients['width_ratio']['value']:.2f}"]
    cells += [f"{coefficients['rmse']['value']:.3f}", *effect_cells(row["effects"])]
    return f"| {' | '.join(cells)} |"


def sales_line(row: dict) -> str:
    cells = [*label_cells(row), *effect_cells(row["effects"]), f"{row['effects']['rmse']['value']:.3f}"]
    return f"| {' | '.join(cells)} |"


def print_tables(folder: Path) -> None:
    rows = [json.loads(path.read_text()) for path in folder.glob("*.row")]
    rows += [row for path in folder.glob("*.json") for row in json.loads(path.read_text())["results"]]
    estimators = [*dict.fromkeys(estimator for _, estimator, _, _ in planned_rows()), *PEERS]
    rows.sort(key=lambda row: (list(SCENARIOS).index(row["scenario"]), estimators.index(row["peer"])))
    print("| Scenario | Estimator | Runs | Effects | Overall | Band | Width | RMSE |")
    print("|---|---|" + "--:|" * 6, *(sales_line(row) for row in rows if row["scenario"] in SALES), sep="\n")
    print(
        "\n| Scenario | Estimator | Runs | β | β ≠ 0 | β band | β width | β RMSE | Effects | Overall | "
        "Band | Width |"
    )
    print("|---|---|" + "--:|" * 10, *(line(row) for row in rows if row["scenario"] not in SALES), sep="\n")
    for path in folder.glob("wide.errors"):
        print("\n| Estimator | Error |\n|---|--:|")
        for name, error in json.loads(path.read_text()).items():
            print(f"| {name} | {error:.3f} |")
    print("\nWarnings, and how often the joint test rejects:")
    for row in (row for row in rows if row["peer"] == "orthopanel"):
        rejections = {name: figure["value"] for name, figure in row["heterogeneity_rejections"].items()}
        print(row["scenario"], row["warning_shares"], rejections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--only", nargs="+", default=[], help="run just these scenarios and estimators")
    parser.add_argument("--times", type=int, default=1, help="multiply every number of replications by this")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    run_missing(arguments.results, arguments.workers, arguments.only, arguments.times)
    print_tables(arguments.results)
