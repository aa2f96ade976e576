"""Sets orthopanel beside two-way least squares by group, on panels with shocks that all units share.

    python benchmarks/two_way.py [SCENARIO ...] [--replications N]

Both see the same draws, those of `orthopanel calibrate SCENARIO --seed 1`. The regression has a slope for
each group, and an effect for each unit and each period. Its classical errors are exact on these panels.
"""

import argparse
from statistics import NormalDist

import numpy as np
import polars as pl

from orthopanel.simulation.calibration import fit_quietly, overridden
from orthopanel.simulation.scenarios import COMMON_TIME, get_scenario
from orthopanel.simulation.scoring import match_truth, score_table

SEED = 1
Z = NormalDist().inv_cdf(0.975)


def two_way_least_squares(frame: pl.DataFrame) -> pl.DataFrame:
    """The overall effect and each group's, for a balanced panel."""
    labels = frame["group"].to_numpy() if "group" in frame.columns else np.full(frame.height, "all")
    groups, units, periods = np.unique(labels), frame["unit"].n_unique(), frame["period"].n_unique()
    members = labels[:, None] == groups
    columns = np.column_stack([members * frame["p"].to_numpy()[:, None], frame["y"]]).reshape(
        units, periods, -1
    )
    columns = columns - columns.mean(axis=0)
    columns = (columns - columns.mean(axis=1, keepdims=True)).reshape(frame.height, -1)
    design, outcome = columns[:, :-1], columns[:, -1]
    bread = np.linalg.inv(design.T @ design)
    slopes = bread @ design.T @ outcome
    variance = np.sum((outcome - design @ slopes) ** 2) / ((units - 1) * (periods - 1) - len(groups))
    weights = np.vstack([members.mean(axis=0), np.eye(len(groups))])
    estimate, margin = weights @ slopes, Z * np.sqrt(variance * np.diag(weights @ bread @ weights.T))
    keys = {"treatment": "p", "by": ["overall", *["group"] * len(groups)], "group": ["all", *groups]}
    return pl.DataFrame(
        keys | {"estimate": estimate, "ci_low": estimate - margin, "ci_high": estimate + margin}
    )


def compare(name: str, replications: int) -> str:
    """One row of the table."""
    ours, theirs, taken, warned = [], [], 0, 0
    for seed in np.random.SeedSequence(SEED).spawn(replications):
        drawn = get_scenario(name).draw(np.random.default_rng(seed))
        results = fit_quietly(drawn.frame, overridden(drawn.config, ["inference.draws=100"]))
        ours.append(match_truth(results.effects, drawn.true_effects))
        theirs.append(match_truth(two_way_least_squares(drawn.frame), drawn.true_effects))
        taken += bool(results.summary["time_effects"])
        warned += bool(results.warnings)
    cells = [name, str(replications), f"{taken / replications:.0%}", f"{warned / replications:.0%}"]
    for score in map(score_table, (ours, theirs)):
        coverage = score.coverage
        cells += [f"{100 * coverage.value:.1f} ± {100 * coverage.error:.1f}", f"{score.rmse.value:.4f}"]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenarios", nargs="*", default=[each.name for each in COMMON_TIME])
    parser.add_argument("--replications", type=int, default=500)
    arguments = parser.parse_args()
    print(
        "| Scenario | Runs | With time effects | Warned | Coverage | RMSE | Two-way coverage | Two-way RMSE |"
    )
    print("|---|" + "--:|" * 7)
    for scenario in arguments.scenarios:
        print(compare(scenario, arguments.replications), flush=True)
