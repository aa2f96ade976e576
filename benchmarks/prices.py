"""Times a million rows. Then prices 600 items of known elasticities, for the table in docs/coverage.md.

python benchmarks/prices.py [--replications N]
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import polars as pl

import orthopanel
from orthopanel.simulation.items import INERTIA, draw_items

# Every replication would repeat the same ones.
warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

ITEMS, WEEKS, STEP = 600, 78, 0.15
# Items, shared shocks and horizons. The last has too few items to shrink.
CASES = ((ITEMS, False, 0), (ITEMS, True, 0), (ITEMS, True, 3), (18, True, 0))
COLUMNS = {"price": "price", "units": "units", "cost": "cost", "assume_logs": True}


def fit_items(
    rng: np.random.Generator, items: int, shared: bool, horizons: int = 0
) -> tuple[orthopanel.Results, pl.DataFrame]:
    """The run, and today's table with each item's truth. Margins are 25 to 65%."""
    drawn = draw_items(rng, items, WEEKS, shared)
    today = drawn.frame.group_by("category", "item", maintain_order=True).agg(
        price=pl.col("p").median().exp()
    )
    price = today["price"].to_numpy()
    today = today.with_columns(
        units=rng.lognormal(3, 0.5, items) / price,
        cost=price * rng.uniform(0.35, 0.75, items),
        truth=drawn.true_effects.filter(by="item")["truth"] * (INERTIA ** np.arange(horizons + 1)).sum(),
    )
    settings = {
        "model": drawn.config["model"] | {"horizons": horizons},
        "execution": {"threads": 1},
        "inference": {"draws": 100},
    }
    return orthopanel.fit(drawn.frame, drawn.config | settings), today


def true_gains(today: pl.DataFrame, prices: np.ndarray) -> np.ndarray:
    price, units, cost, truth = (today[name].to_numpy() for name in ("price", "units", "cost", "truth"))
    return units * ((prices / price) ** truth * (prices - cost) - (price - cost))


def replicate(case: tuple[int, bool, int], seed: np.random.SeedSequence) -> np.ndarray:
    """For each `require`: the gain, the best gain, whether it is covered, losers, movers, the width."""
    results, today = fit_items(np.random.default_rng(seed), *case)
    price, cost, truth = (today[name].to_numpy() for name in ("price", "cost", "truth"))
    best = np.clip(
        np.where(truth < -1, cost * truth / (1 + truth), np.inf), price * (1 - STEP), price * (1 + STEP)
    )
    found = []
    for require in ("expected", "certain"):
        rules = {"max_change": STEP, "require": require, "stay_in_range": False}
        prices = orthopanel.price(results, today, **COLUMNS, rules=rules)
        new, total = prices.frame["new_price"].to_numpy(), prices.summary["profit_change"]
        gains = true_gains(today, new)
        covered = total["low"] <= gains.sum() <= total["high"]
        found.append(
            [
                gains.sum(),
                true_gains(today, best).sum(),
                covered,
                (gains < 0).sum(),
                (new != price).sum(),
                (total["high"] - total["low"]) / 2,
            ]
        )
    return np.array(found)


def million_rows() -> None:
    rng = np.random.default_rng(0)
    results, today = fit_items(rng, ITEMS, shared=True)
    rows = today[rng.integers(0, ITEMS, 1_000_000)].with_columns(
        pl.col("cost") * rng.uniform(0.9, 1.1, 1_000_000)
    )
    for rules in ({}, {}, {"round_to": 0.01}):
        started = time.perf_counter()
        orthopanel.price(results, rows, **COLUMNS, rules=rules)
        print(f"A million rows, rules {rules}: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replications", type=int, default=50)
    seeds = np.random.SeedSequence(1).spawn(parser.parse_args().replications)
    million_rows()
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    print(
        "| Items | Shared shocks | Horizon | `require` | Gain won | Total covered | Its half-width | Prices "
        "changed | Of those, losing |"
    )
    print("|--:|---|--:|---|" + "--:|" * 5)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for case in CASES:
            items, shared, horizons = case
            found = np.array(list(pool.map(partial(replicate, case), seeds, chunksize=5)))
            # One item whose price hardly moves can make an interval vast, so the width is a median.
            sums = np.column_stack([found[..., :-1].mean(axis=0), np.median(found[..., -1], axis=0)])
            for require, (gain, best, covered, losers, movers, half) in zip(
                ("expected", "certain"), sums, strict=True
            ):
                cells = [
                    f"{share:.1%}"
                    for share in (gain / best, covered, half / gain, movers / items, losers / movers)
                ]
                labels = [str(items), "Yes" if shared else "No", str(horizons), f"`{require}`"]
                print(f"| {' | '.join(labels + cells)} |", flush=True)
