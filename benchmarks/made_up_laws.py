"""How often a law that never existed has a significant effect on real wages, as in Bertrand, Duflo and
Mullainathan (2004).

    python benchmarks/made_up_laws.py --data state_wages.parquet

The file has `state`, `year` and `log_wage`: states' mean log wages in the Current Population Survey, from the
R package synthdid. Each draw gives a law to a random half of the states, in the years to 1999.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl

from orthopanel.simulation.calibration import TEST_SIZE, fit_quietly, overridden

ROOT = Path(__file__).resolve().parents[1]
LAST_YEAR = 1999
# The years in which a law may begin.
EARLIEST, LATEST = 1985, 1995
CONFIG = {
    "data": {"unit": "state", "time": "year"},
    "model": {"outcome": "log_wage", "treatment": "law", "time_effects": True},
    "inference": {"draws": 100},
}
SETTINGS = {"Defaults": [], "One window": ["model.window=all"]}


def with_law(wages: pl.DataFrame, staggered: bool, rng: np.random.Generator) -> pl.DataFrame:
    """The law begins in one year everywhere, or if `staggered` in each state's own."""
    states = wages["state"].unique().sort()
    start = rng.integers(EARLIEST, LATEST + 1, len(states) if staggered else 1)
    start = np.where(rng.permutation(len(states)) % 2, start, LAST_YEAR + 1)
    return wages.with_columns(
        law=(pl.col("year") >= pl.col("state").replace_strict(states, start)).cast(float)
    )


def measure(wages: pl.DataFrame, staggered: bool, overrides: list[str], draws: int, seed: int) -> str:
    """The table's cells: the share that is significant, the share without an error, and the clusters."""
    p_values, clusters = [], Counter[str]()
    for each in np.random.SeedSequence(seed).spawn(draws):
        frame = with_law(wages, staggered, np.random.default_rng(each))
        results = fit_quietly(frame, overridden(CONFIG, overrides))
        p_values.append(results.effects["p_value"][0])
        clusters[" and ".join(results.summary["cluster"]["by"])] += 1
    found = pl.Series(p_values, dtype=pl.Float64)
    chosen = ", ".join(f"{name} {count / draws:.0%}" for name, count in clusters.most_common())
    return f"{(found < TEST_SIZE).sum() / draws:.1%} | {found.null_count() / draws:.1%} | {chosen}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data/state_wages.parquet")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not arguments.data.exists():
        print(f"Skipped: there is no {arguments.data}. Name the file with --data.")
        return
    wages = pl.read_parquet(arguments.data).filter(pl.col("year") <= LAST_YEAR)
    print("| Law begins | Settings | Significant | No error | Clustered by |\n|---|---|--:|--:|---|")
    for begins, staggered in (("In one year", False), ("State by state", True)):
        for name, overrides in SETTINGS.items():
            cells = measure(wages, staggered, overrides, arguments.draws, arguments.seed)
            print(f"| {begins} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
