"""Measures price tests, for docs/experiments.md.

    python benchmarks/experiments.py [--only PART ...] [--replications N] [--data FOLDER]

`real` plans tests on the early weeks of orange juice and Frat, which are looked for in FOLDER, and adds a
known response to the real weeks that follow. `awkward` reads tests that did not go by the book. `advertising`
sets prices with and without the test in the scenario price-test.
"""

import argparse
import os
import warnings
from pathlib import Path

os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import polars as pl
from regular_prices import QUICK

import orthopanel
from orthopanel.config.loading import parse_config
from orthopanel.experiments.opening import open_for_test, open_table
from orthopanel.experiments.reading import measure_test
from orthopanel.experiments.rehearsal import draw_arms
from orthopanel.simulation.tested_chain import HISTORY, SPLIT_BY_CATEGORY, draw_test

# Every replication would repeat the same ones.
warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

STEP, WEEKS, BASELINE, TRUTH = 0.05, 8, 13, -1.5
STARTS = 10


def config(**model: object) -> dict:
    logs = {"log_units": "ln(units)", "log_price": "ln(price)"}
    return {
        "data": {"unit": ["store", "item"], "time": "week", "derive": logs},
        "model": {"outcome": "log_units", "treatment": "log_price", **model},
        **QUICK,
    }


def measured(sales: pl.DataFrame, plan: pl.DataFrame, settings: dict) -> dict:
    """What `read_experiment` returns, less the model's forecast, which takes most of its time."""
    with open_for_test(parse_config(settings), sales, False) as opened:
        return measure_test(opened, open_table(plan)).record


def scored(test: dict, truth: float) -> list[float]:
    found, codes = test["elasticity"], {each["code"] for each in test["warnings"]}
    is_covered = found["estimate"] is not None and found["low"] <= truth <= found["high"]
    numbers = [np.nan if found[key] is None else found[key] for key in ("estimate", "std_error")]
    return [numbers[0] - truth, numbers[1], is_covered, "arms_differ" in codes]


def real_panels(folder: Path) -> dict[str, tuple[pl.DataFrame, list[str]]]:
    juice = pl.read_parquet(folder / "orange_juice.parquet").rename({"product": "item", "move": "units"})
    frat = pl.read_parquet(folder / "frat_sales.parquet").rename({"store_id": "store", "upc_id": "item"})
    panels = {"Orange juice": (juice, ["deal", "feat"]), "Frat": (frat, ["feature", "display"])}
    keys = ("store", "item", "week", "price", "units")
    return {name: (rows.select(*keys, *flags), flags) for name, (rows, flags) in panels.items()}


def real(arguments: argparse.Namespace) -> None:
    if not arguments.data.is_dir():
        print(f"The real panels are left out, since there is no folder {arguments.data}.")
        return
    print("| Panel | Tests | Bias | Covered | Promised error | Real error | Reported error | Called unlike |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    draws = (arguments.replications or 1000) // STARTS
    for name, (sales, flags) in real_panels(arguments.data).items():
        weeks, settings, found = sales["week"].unique().sort(), config(controls=flags), []
        for start in np.linspace(52, len(weeks) - WEEKS, STARTS).astype(int).tolist():
            earlier = sales.filter(pl.col("week") < weeks[start])
            plan = orthopanel.plan_experiment(earlier, settings, by="store", step=STEP, periods=WEEKS)
            window = sales.filter(
                pl.col("week").is_between(weeks[start - 2 * BASELINE], weeks[start + WEEKS - 1])
            )
            arms = plan.frame.drop_nulls("stratum")
            for seed in range(start * draws, (start + 1) * draws):
                # The same strata with another seed.
                arms = arms.with_columns(change=STEP * draw_arms(arms["stratum"].to_numpy(), seed))
                factor = 1 + pl.col("change").fill_null(0) * (pl.col("week") >= weeks[start])
                tested = window.join(arms, on="store", how="left").with_columns(
                    pl.col("price") * factor, pl.col("units") * factor**TRUTH
                )
                found.append(
                    [*scored(measured(tested, arms, settings), TRUTH), plan.summary["expected_std_error"]]
                )
        (bias, _, covered, unlike, _), squares = np.mean(found, axis=0), np.mean(np.square(found), axis=0)
        error, reported, promised = np.sqrt(squares[[0, 1, 4]])
        cells = f"{bias:+.3f} | {covered:.1%} | {promised:.3f} | {error:.3f} | {reported:.3f} | {unlike:.1%}"
        print(f"| {name} | {len(found):,} | {cells} |", flush=True)


def small_test(
    rng: np.random.Generator,
    stores: int = 36,
    steps: tuple[float, ...] = (-STEP, 0.0, STEP),
    mean_sales: float = 50.0,
    items_moved: float = 1.0,
    stores_following: float = 1.0,
    delay: int = 0,
    regions: int = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A plan without strata, and counts with no row for a zero. Each store has its own promotions."""
    shape, clusters = (BASELINE + WEEKS, stores, 20), regions or stores
    cluster, change = np.arange(stores) % clusters, rng.permutation(np.resize(steps, clusters))
    start = BASELINE + rng.integers(0, delay + 1, clusters)
    week, store, item = np.indices(shape)
    follows = (rng.random(stores) < stores_following)[store] & (item < items_moved * shape[2])
    step = np.log1p(change)[cluster[store]] * follows * (week >= start[cluster[store]])
    discount = -0.25 * ((rng.random((shape[0], 1, shape[2])) < 0.2) | (rng.random(shape) < 0.03))
    drift = np.cumsum(rng.normal(0, 0.01, (shape[0], clusters)), axis=0)[week, cluster[store]]
    level = rng.normal(0, 0.7, shape[1:]) + drift + rng.normal(0, 0.25, shape)
    units = rng.poisson(mean_sales * np.exp(level + TRUTH * step - 4 * discount))
    columns = {"week": week, "store": store, "item": item, "region": cluster[store], "units": units}
    sales = pl.DataFrame(
        {k: v.ravel() for k, v in (columns | {"price": 3 * np.exp(step + discount)}).items()}
    )
    plan = {"region" if regions else "store": np.arange(clusters), "change": change, "start": start}
    return sales.filter(pl.col("units") > 0), pl.DataFrame(plan | {"end": shape[0] - 1})


AWKWARD: dict[str, dict] = {
    "36 stores": {},
    "6 stores": {"stores": 6},
    "9 regions": {"regions": 9},
    "5 of 35 stores cut": {"stores": 35, "steps": (-0.1, *[0.0] * 6)},
    "Starts up to 4 weeks apart": {"delay": 4},
    "Half of the items moved": {"items_moved": 0.5},
    "70% of the stores followed": {"stores_following": 0.7},
    "Half of the rows are absent zeros": {"mean_sales": 0.5, "steps": (-0.15, 0.0, 0.15)},
}


def awkward(arguments: argparse.Namespace) -> None:
    print(
        "| Test | Bias | Covered | Real error | Reported error | Called unlike |\n|---|--:|--:|--:|--:|--:|"
    )
    for name, settings in AWKWARD.items():
        rngs = map(np.random.default_rng, np.random.SeedSequence(1).spawn(arguments.replications or 500))
        found = np.array([scored(measured(*small_test(rng, **settings), config()), TRUTH) for rng in rngs])
        (bias, _, covered, unlike), (error, reported, _, _) = (
            np.nanmean(found, 0),
            np.nanmean(found**2, 0) ** 0.5,
        )
        print(
            f"| {name} | {bias:+.3f} | {covered:.1%} | {error:.3f} | {reported:.3f} | {unlike:.1%} |",
            flush=True,
        )


def price_with_test(seed: np.random.SeedSequence) -> list[list[float]]:
    """Without and with the test: the mean elasticity and truth, gains, and coverage of total and rows."""
    drawn, plan = draw_test(np.random.default_rng(seed))
    settings = SPLIT_BY_CATEGORY | QUICK
    results = orthopanel.fit(drawn.sales.filter(pl.col("week") <= HISTORY), settings)
    test, found = measured(drawn.with_test(plan), plan, settings), []
    rules = {"require": "expected", "max_change": 0.1, "stay_in_range": False}
    for experiment in (None, test):
        prices = orthopanel.price(results, cost="cost", rules=rules, experiment=experiment)
        rows = prices.frame.join(
            drawn.truth.select("store", "item", truth="elasticity"), on=["store", "item"]
        )
        today, cost, truth = (
            rows["regular_price"].to_numpy(),
            rows["cost"].to_numpy(),
            rows["truth"].to_numpy(),
        )
        peak = np.where(truth < -1, cost * truth / (1 + truth), np.inf).clip(0.9 * today, 1.1 * today)
        gain, best = (
            rows["usual_units"].to_numpy() @ ((new / today) ** truth * (new - cost) - (today - cost))
            for new in (rows["new_price"].to_numpy(), peak)
        )
        total, covered = (
            prices.summary["profit_change"],
            rows["truth"].is_between(rows["elasticity_low"], rows["elasticity_high"]),
        )
        is_covered = total["low"] <= gain <= total["high"]
        found.append([rows["elasticity"].mean(), truth.mean(), gain, best, is_covered, covered.mean()])
    return found


def advertising(arguments: argparse.Namespace) -> None:
    seeds = np.random.SeedSequence(1).spawn(arguments.replications or 200)
    print(
        "| Prices | Elasticity | Truth | Gain won | Total covered | Rows covered |\n|---|--:|--:|--:|--:|--:|"
    )
    means = np.mean([price_with_test(seed) for seed in seeds], axis=0)
    for name, (used, truth, gain, best, total, rows) in zip(
        ("Without a test", "With it"), means, strict=True
    ):
        print(f"| {name} | {used:.2f} | {truth:.2f} | {gain / best:.1%} | {total:.1%} | {rows:.1%} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = {part.__name__: part for part in (real, awkward, advertising)}
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--replications", type=int)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)
