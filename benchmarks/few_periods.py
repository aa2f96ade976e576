"""Coverage and warnings where unit effects or folds have few periods, as given and with another setting.

    python benchmarks/few_periods.py [SCENARIO ...] [--replications N]

The draws are those of `orthopanel calibrate SCENARIO --seed 1`. All figures are of the overall effect.
"""

import argparse

import numpy as np

from orthopanel.simulation.calibration import fit_quietly, overridden
from orthopanel.simulation.scenarios import FEW_PERIODS, get_scenario

SEED, Z = 1, 1.96
BOTH_LAGS = "data.lags={y: 1, p: 1}"
OTHER_SETTING = {
    "outcome-lag-only": BOTH_LAGS,
    "five-periods": BOTH_LAGS,
    "trends-beside-lags": "model.local_trends=true",
}


def measure(name: str, overrides: list[str], replications: int) -> str:
    """One row of the table."""
    runs = []
    for seed in np.random.SeedSequence(SEED).spawn(replications):
        drawn = get_scenario(name).draw(np.random.default_rng(seed))
        results = fit_quietly(drawn.frame, overridden(drawn.config, [*overrides, "inference.draws=100"]))
        truth, overall = drawn.true_effects["truth"][0], results.effects.row(0, named=True)
        diagnostics, covers = results.summary["diagnostics"], overall["ci_low"] < truth < overall["ci_high"]
        corrected = diagnostics["lag_corrected"].get("p")
        runs.append(
            (
                overall["estimate"] - truth,
                diagnostics["lag_bias"]["p"],
                covers,
                any(each["code"] == "short_panel" for each in results.warnings),
                abs(corrected["estimate"] - truth) < Z * corrected["std_error"] if corrected else covers,
            )
        )
    bias, stated, *shares = np.mean(runs, axis=0)
    cells = [name, f"`{overrides[0]}`" if overrides else "", replications, f"{bias:.3f}", f"{stated:.3f}"]
    return f"| {' | '.join(map(str, [*cells, *(f'{100 * each:.1f}' for each in shares)]))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenarios", nargs="*", default=[each.name for each in FEW_PERIODS])
    parser.add_argument("--replications", type=int, default=300)
    arguments = parser.parse_args()
    print("| Scenario | Setting | Runs | Bias | Stated bias | Coverage | Warned | Corrected |")
    print("|---|---|" + "--:|" * 6)
    for scenario in arguments.scenarios:
        print(measure(scenario, [], arguments.replications), flush=True)
        if scenario in OTHER_SETTING:
            print(measure(scenario, [OTHER_SETTING[scenario]], arguments.replications), flush=True)
