"""Calibrates horizons, the log link and instruments, each beside the ordinary estimate, for docs/coverage.md.

python benchmarks/beyond_coverage.py [--replications N]
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import polars as pl

import orthopanel
from orthopanel.simulation.beyond_sales import HORIZONS
from orthopanel.simulation.calibration import calibrate
from orthopanel.simulation.scenarios import BEYOND_SALES
from orthopanel.simulation.scoring import Figure, TableScore

SEED = 1
ORDINARY = {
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
    results = orthopanel.fit(frame, config | {"model": config["model"] | {"horizons": 0}})
    paths = results.effects.join(
        pl.DataFrame({"horizon": range(HORIZONS + 1), "kind": "lasting"}), how="cross"
    )
    return SimpleNamespace(
        effects=results.effects, coefficients=results.coefficients, summary=results.summary, responses=paths
    )


def percent(figure: Figure) -> str:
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=400)
    runs = parser.parse_args().replications
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"))
    print(
        "| Scenario | Estimator | Runs | Effects | Overall | Band | Robust | Bias | RMSE |\n|---|---|"
        + "--:|" * 7
    )
    remarks = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in (each.name for each in BEYOND_SALES):
            score = partial(calibrate, name, seed=SEED, map_function=partial(pool.map, chunksize=5))
            ours = score(runs)
            ordinary = score(
                runs // 4,
                overrides=ORDINARY.get(name, []),
                estimator=None if name in ORDINARY else same_period_as_lasting,
            )
            for estimator, found in (("**orthopanel**", ours), ("ordinary", ordinary)):
                print(line(name, estimator, found.replications, found.responses or found.effects), flush=True)
            remarks.append(
                f"{name}: warnings {ours.warning_shares}, failed {ours.failed_share}, unbounded "
                f"{ours.effects.unbounded_share.value}"
            )
            if ours.responses:
                by_horizon = np.reshape(
                    [row.coverage for row in ours.responses.rows], (-1, HORIZONS + 1)
                ).mean(axis=0)
                remarks.append(
                    f"  by horizon: {(100 * by_horizon).round(1)}; the effects themselves "
                    f"{percent(ours.effects.coverage)}"
                )
    print("", *remarks, sep="\n")
