"""Scores shrunk estimates and the simultaneous band on many items, and prints the table in docs/coverage.md.

python benchmarks/many_groups.py [--replications N] [--seed N]
"""

import argparse
import warnings

import numpy as np
import polars as pl

import orthopanel
from orthopanel.simulation.items import draw_items

# Every replication would repeat the same ones.
warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

WEEKS = 78
ERROR, SHRUNK_ERROR = (pl.col(name) - pl.col("truth") for name in ("estimate", "shrunk"))


def covers(kind: str) -> pl.Expr:
    return pl.col("truth").is_between(f"{kind}_low", f"{kind}_high")


def width(kind: str) -> pl.Expr:
    return (pl.col(f"{kind}_high") - pl.col(f"{kind}_low")).mean()


def score(seed: list[int], items: int, shared: bool) -> pl.DataFrame:
    panel = draw_items(np.random.default_rng(seed), items, WEEKS, shared)
    effects = orthopanel.fit(panel.frame, panel.config).effects.join(panel.true_effects, on=["by", "group"])
    return effects.filter(by="item").select(
        pointwise=100 * covers("ci").mean(),
        band=100.0 * effects.select(covers("band").all()).item(),
        shrunk=100 * covers("shrunk").mean(),
        squared_error=(SHRUNK_ERROR**2).mean() / (ERROR**2).mean(),
        width=width("shrunk") / width("ci"),
        above=100.0 * effects.filter(pl.col("by") != "item").select(covers("ci").mean()).item(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print("| Items | Shared shocks | Pointwise | Band | Shrunk | Squared error | Width | Averages |")
    print("|--:|---|--:|--:|--:|--:|--:|--:|")
    for items, shared in ((600, False), (600, True), (2000, True)):
        runs = pl.concat(score([arguments.seed, run], items, shared) for run in range(arguments.replications))
        cells = [
            f"{each.mean():.2f}"
            if each.name in ("squared_error", "width")
            else f"{each.mean():.1f} ± {each.std() / len(each) ** 0.5:.1f}"
            for each in runs
        ]
        print(f"| {items:,} | {'Yes' if shared else 'No'} | {' | '.join(cells)} |", flush=True)
