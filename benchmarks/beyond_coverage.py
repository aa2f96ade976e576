"""Calibrates horizons, the log link and instruments, for docs/coverage.md.

python benchmarks/beyond_coverage.py [single | combined | SCENARIO ...] [--replications N]

`single` sets each model beside the ordinary estimate. `combined` has horizons and instruments together with
other settings, in a row for each treatment. A scenario's name runs it alone. The default is both tables.
"""

import argparse
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import polars as pl

from orthopanel.simulation.calibration import Calibration, calibrate, fit_quietly
from orthopanel.simulation.sales import HORIZONS
from orthopanel.simulation.scenarios import BEYOND_SALES, COMBINED
from orthopanel.simulation.scoring import Measurement, TableScore, score_table

SEED = 1
TABLES = {"single": [each.name for each in BEYOND_SALES], "combined": [each.name for each in COMBINED]}
REPLICATIONS = dict.fromkeys(TABLES["single"], 100) | {"later-promotions": 300, "unstable-group": 300}
REPLICATIONS |= {name: 50 if "hidden-demand" in name else 20 for name in TABLES["combined"]}
ORDINARY = {
    "later-promotions": ["model.held_controls=[]"],
    "zero-sales": [
        "data.derive={ly: ln(y)}",
        "data.lags={ly: 1, p: 1}",
        "model.outcome=ly",
        "model.outcome_link=identity",
    ],
    "hidden-demand": ["model.instruments=[]"],
    "weak-instrument": ["model.instruments=[]"],
}


def same_period_as_lasting(frame: pl.DataFrame, config: dict) -> SimpleNamespace:
    """The ordinary effect, taken for the lasting one at every horizon."""
    results = fit_quietly(frame, config | {"model": config["model"] | {"horizons": 0}})
    paths = results.effects.join(
        pl.DataFrame({"horizon": range(HORIZONS + 1), "kind": "lasting"}), how="cross"
    )
    return SimpleNamespace(
        effects=results.effects, coefficients=results.coefficients, summary=results.summary, responses=paths
    )


def percent(figure: Measurement) -> str:
    return "–" if figure.value is None else f"{100 * figure.value:.1f} ± {100 * (figure.error or 0):.1f}"


def line(scenario: str, estimator: str, runs: int, score: TableScore) -> str:
    cells = [
        percent(each)
        for each in (
            score.coverage,
            score.headline_coverage,
            score.simultaneous_coverage,
            score.robust_coverage,
        )
    ]
    return (
        f"| {scenario} | {estimator} | {runs} | {' | '.join(cells)} | {score.headline_bias.value:.3f} | "
        f"{score.rmse.value:.3f} |"
    )


def remarks_on(found: Calibration) -> list[str]:
    lines = [f"{found.scenario}: warnings {found.warning_shares}, failed {found.failed_share}"]
    lines += [f"  {text}" for text in (*found.notes, *found.failures)]
    if found.effects:
        lines[0] += f", unbounded {found.effects.unbounded_share.value}, {found.seconds_per_fit:.2f} s a fit"
    if found.responses:
        by_horizon = {}
        for row in found.responses.rows:
            by_horizon.setdefault(row.label.rpartition(" at ")[2], []).append(row.coverage)
        shares = np.array(list(by_horizon.values()), dtype=float).mean(axis=1)
        lines.append(
            f"  by horizon: {(100 * shares).round(1)}; "
            f"the effects themselves {percent(found.effects.coverage)}"
        )
    return lines


def print_single(name: str, runs: int, score: Callable[..., Calibration]) -> list[str]:
    ours = score(name, runs)
    estimator = None if name in ORDINARY else same_period_as_lasting
    ordinary = score(name, max(runs // 10, 1), overrides=ORDINARY.get(name, []), estimator=estimator)
    for label, found in (("**orthopanel**", ours), ("ordinary", ordinary)):
        print(line(name, label, found.replications, found.responses or found.effects), flush=True)
    return remarks_on(ours)


def print_combined(name: str, runs: int, score: Callable[..., Calibration]) -> list[str]:
    """Treatments are scored apart, so that one that covers cannot hide one that does not."""
    replications = []

    def keeping(task: Callable, seeds: list) -> list:
        replications.extend(score.keywords["map_function"](task, seeds))
        return replications

    found = score(name, runs, map_function=keeping)
    table = "effects" if "hidden-demand" in name else "responses"
    matched = [each.matched[table] for each in replications if table in each.matched]
    for treatment in matched[0]["treatment"].unique(maintain_order=True) if matched else []:
        own = score_table([each.filter(treatment=treatment) for each in matched], found.level)
        print(line(name, treatment, len(matched), own), flush=True)
    return remarks_on(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=list(TABLES))
    parser.add_argument("--replications", type=int, help="by default, as many as the docs' tables have")
    arguments = parser.parse_args()
    known = [*TABLES, *TABLES["single"], *TABLES["combined"]]
    if set(arguments.rows) - set(known):
        parser.error(f"choose from {', '.join(known)}")
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"))
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        score = partial(calibrate, seed=SEED, map_function=partial(pool.map, chunksize=5))
        for table, second, show in (
            ("single", "Estimator", print_single),
            ("combined", "Treatment", print_combined),
        ):
            if names := [name for name in TABLES[table] if {name, table} & set(arguments.rows)]:
                print(f"| Scenario | {second} | Runs | Effects | Overall | Band | Robust | Bias | RMSE |")
                print("|---|---|" + "--:|" * 7)
                remarks = [
                    text
                    for name in names
                    for text in show(name, arguments.replications or REPLICATIONS[name], score)
                ]
                print("", *remarks, "", sep="\n")
