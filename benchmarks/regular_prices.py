"""Measures the split into regular prices and discounts, for "Regular prices" in docs/coverage.md.

    python benchmarks/regular_prices.py [--only PART ...] [--replications N] [--data FOLDER]

`proposed` follows raw sales through `init`, the fit and `price`. `spread` prices items by their category's
elasticity. `comparisons` sets the estimates over time and between stores beside each other in simulation, and
`real` on orange juice and Frat, which are looked for in FOLDER.
"""

import argparse
import os
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
import yaml

import orthopanel
from orthopanel.data.columns.regular_prices import infer_regular_prices
from orthopanel.simulation.retailer import Retailer, RetailSales
from orthopanel.starter.drafting import draft_config

# Every replication would repeat the same ones.
warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

STEP, REGULAR = 0.1, "log_regular_price"
QUICK = {"execution": {"threads": 1}, "inference": {"draws": 100}}
FIXED = {"window": 26, "anchor_windows": True, "group_history": False, "group_slopes": False}
CHAIN = {"items": 30, "categories": 3, "stores": 8}
CHAINS = {
    "Half of the changes are one store's": Retailer(**CHAIN, local_changes=0.5),
    "The same, with hidden advertising": Retailer(**CHAIN, local_changes=0.5, advertising=-1.5),
    "The same, with 2% noise in the prices": Retailer(
        **CHAIN, local_changes=0.5, advertising=-1.5, noise=0.02
    ),
    "Chain-wide prices, with 2% noise": Retailer(**CHAIN, noise=0.02),
}


def proposed_config(sales: pl.DataFrame) -> dict:
    """What `orthopanel init` writes for these sales."""
    with tempfile.TemporaryDirectory() as folder:
        sales.write_parquet(path := Path(folder, "sales.parquet"))
        config = yaml.safe_load(draft_config([str(path)], Path(folder, "c.yaml"), {}, {}, False, None).text)
    del config["data"]["path"]
    return config | QUICK


def pooled_config(**model: object) -> dict:
    """One elasticity for all changes, by category, with a lag of sales and of price."""
    logs = {"log_units": "ln(units)", "log_price": "ln(price)"}
    data = {"unit": ["store", "item"], "time": "week", "derive": logs, "lags": dict.fromkeys(logs, 1)}
    named = {"outcome": "log_units", "treatment": "log_price", "heterogeneity": "category"}
    return {"data": data, "model": named | model, **QUICK}


def split_config(time_effects: list[str], weight: float = 0.1, **promotions: object) -> dict:
    """The model of docs/promotions.md, with one effect for all items."""
    data = {
        "unit": ["store", "item"],
        "time": "week",
        "promotions": {"price": "price", **promotions},
        "derive": {"log_units": "ln(units)", "weight": f"CASE WHEN on_promotion THEN {weight} ELSE 1 END"},
        "weight": "weight",
        "lags": {"log_discount": 2},
    }
    model = {"outcome": "log_units", "treatment": [REGULAR, "log_discount"], "time_effects": time_effects}
    return {"data": data, "model": model | FIXED, **QUICK}


def overall(results: orthopanel.Results) -> dict:
    return results.effects.row(0, named=True)


def priced(results: orthopanel.Results, drawn: RetailSales, require: str) -> tuple[pl.DataFrame, dict]:
    """One store's price list, with each row's true `gain`, and the `best` that it could be; and the
    total change in profit that it promises.
    """
    rules = {"require": require, "max_change": STEP, "stay_in_range": False}
    prices = orthopanel.price(results, cost="cost", rules=rules)
    truth = drawn.truth.select("item", truth="elasticity", today="regular_price", sold="usual_units")
    slope, today, cost = pl.col("truth"), pl.col("today"), pl.col("cost")

    def gain(price: pl.Expr) -> pl.Expr:
        return pl.col("sold") * ((price / today) ** slope * (price - cost) - (today - cost))

    peak = pl.when(slope < -1).then(cost * slope / (1 + slope)).otherwise(np.inf)
    rows = prices.frame.join(truth, on="item", validate="1:1").with_columns(
        # Holding a price changes nothing, even where today's was misread.
        gain=pl.when(pl.col("action").is_in(["raise", "cut"])).then(gain(pl.col("new_price"))).otherwise(0.0),
        best=gain(peak.clip(today * (1 - STEP), today * (1 + STEP))),
        covered=slope.is_between("elasticity_low", "elasticity_high"),
        moved=pl.col("action").is_in(["raise", "cut"]),
    )
    return rows, prices.summary["profit_change"]


def follow_init(seed: np.random.SeedSequence) -> list[list[float]]:
    """For the pooled model and for `init`'s: the error, its square, coverage twice, and gains."""
    drawn, found = Retailer(spread=0.3).draw(np.random.default_rng(seed)), []
    truth = drawn.truth["elasticity"].mean()
    for config in (pooled_config(), proposed_config(drawn.sales)):
        results = orthopanel.fit(drawn.sales, config)
        row, rows = overall(results), priced(results, drawn, "expected")[0]
        error, covered = row["estimate"] - truth, row["ci_low"] <= truth <= row["ci_high"]
        found.append(
            [error, error**2, covered, rows["covered"].mean(), rows["gain"].sum(), rows["best"].sum()]
        )
    return found


def proposed(repeat: Callable) -> None:
    print("| Elasticity | Bias | RMSE | Covered | Rows covered | Gain won |\n|---|--:|--:|--:|--:|--:|")
    for name, (bias, square, covered, rows, gain, best) in zip(
        ("Pooled", "Regular, as `init` proposes"), repeat(follow_init, 300), strict=True
    ):
        print(f"| {name} | {bias:.3f} | {square**0.5:.2f} | {covered:.1%} | {rows:.1%} | {gain / best:.1%} |")


def price_by_category(seed: np.random.SeedSequence) -> list[float]:
    drawn, config = Retailer(spread=0.6).draw(np.random.default_rng(seed)), split_config(["category"])
    config["model"]["heterogeneity"] = "category"
    results = orthopanel.fit(drawn.sales, config)
    rows, total = priced(results, drawn, "certain")
    spread = results.summary["diagnostics"]["unit_spread"][REGULAR]
    # The total is judged on the list's own prices and sales, since its interval takes those as given.
    price, new, cost = rows["regular_price"], rows["new_price"], rows["cost"]
    gain = rows["usual_units"].dot((new / price) ** rows["truth"] * (new - cost) - (price - cost))
    is_covered = total["low"] <= gain <= total["high"]
    return [spread, rows["covered"].mean(), is_covered, rows["moved"].mean(), (rows["gain"] < 0).mean()]


def spread(repeat: Callable) -> None:
    measured, covered, total, moved, lost = repeat(price_by_category, 150)
    print(
        f"Spread {measured:.2f}; rows covered {covered:.1%}; total covered {total:.1%}; "
        f"moved {moved:.1%}; of those, losing {lost / moved:.1%}"
    )


def compare(retailer: Retailer, seed: np.random.SeedSequence) -> list[float]:
    """Each estimate's error; whether `init` compares stores; and whether `price` finds that they disagree."""
    drawn = retailer.draw(np.random.default_rng(seed))
    # A recorded regular price has the noise of the recorded price.
    noise = np.exp(
        retailer.noise * np.random.default_rng(seed.spawn(1)[0]).standard_normal(drawn.sales.height)
    )
    sales, truth = drawn.sales.with_columns(base=drawn.regular * noise), drawn.truth["elasticity"].mean()
    configs = [split_config(["category"]), split_config(["item"]), split_config(["item"], regular="base")]
    errors, fits = [], []
    for config in configs:
        try:
            fits.append(orthopanel.fit(sales, config))
            errors.append(overall(fits[-1])["estimate"] - truth)
        except orthopanel.DataError:
            errors.append(np.nan)
    by_item = proposed_config(drawn.sales)["model"]["time_effects"] == ["item"]
    two = orthopanel.price(fits[by_item], change="1%").summary["basis"]["two_estimates"]
    return [*errors, by_item, bool(two and two["disagree"])]


def comparisons(repeat: Callable) -> None:
    print(
        "| Chain | Over time | Between stores | The same, from a recorded regular price "
        "| `init` compares stores | They disagree |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, retailer in CHAINS.items():
        *errors, by_item, disagree = repeat(partial(compare, retailer), 20)
        print(
            f"| {name} | {' | '.join(f'{e:+.2f}' for e in errors)} | {by_item:.0%} | {disagree:.0%} |",
            flush=True,
        )


def steps(sales: pl.DataFrame, flags: list[str], within: str) -> str:
    """The plain slope of changes in mean log sales on those in the regular price, from one block of eight
    weeks to the next, off promotion, less the mean change of the `within` group.
    """
    unit = ["store", "item"]
    sales = sales.filter(pl.col("price") > 0, pl.col("units") > 0).sort(*unit, "week")
    flagged = sales.select(pl.sum_horizontal(flags) > 0).to_series().to_numpy()
    codes = sales.select(pl.struct(unit).rle_id()).to_series().to_numpy()
    regular = infer_regular_prices(codes, sales["price"].to_numpy(), flagged, 8)
    blocks = (
        sales.with_columns(
            block=pl.col("week").rank("dense") // 8, x=np.log(regular), y=pl.col("units").log()
        )
        .filter(~flagged & (sales["price"].to_numpy() >= 0.97 * regular))
        .group_by(*unit, "category", "block")
        .agg(pl.mean("x", "y"))
        .sort(*unit, "block")
        .with_columns(pl.col("x", "y").diff().over(unit), follows=pl.col("block").diff().over(unit) == 1)
        .filter("follows")
        .with_columns(pl.col("x", "y") - pl.col("x", "y").mean().over(within, "block"))
    )
    x, y = blocks["x"], blocks["y"]
    slope = x.dot(y) / x.dot(x)
    scores = blocks.with_columns(score=x * (y - slope * x) / x.dot(x))
    sums = (scores.group_by(by).agg(pl.sum("score"))["score"] for by in (["item", "block"], "store"))
    return f"{slope:.2f} ({max(np.linalg.norm(each) for each in sums):.2f})"


def real(folder: Path) -> None:
    juice = pl.read_parquet(folder / "orange_juice.parquet").rename({"product": "item", "move": "units"})
    products = pl.read_parquet(folder / "frat_products.parquet").select("upc_id", "category")
    frat = pl.read_parquet(folder / "frat_sales.parquet").join(products, on="upc_id")
    panels = {
        "Orange juice": (juice.with_columns(category=pl.lit("juice")), ["deal", "feat"], {}),
        "Frat": (
            frat.rename({"store_id": "store", "upc_id": "item"}),
            ["feature", "display"],
            {"regular": "base_price"},
        ),
    }
    print("| Panel | Regular price | Promoted weight | Over time | Between stores |\n|---|---|--:|--:|--:|")
    for name, (sales, flags, column) in panels.items():
        sources = {"Its own column": column, "That, smoothed": column | {"smooth": True}} if column else {}
        for source, given in (sources | {"Inferred": {}}).items():
            for weight in (1.0, 0.1):
                configs = (split_config([by], weight, flags=flags, **given) for by in ("category", "item"))
                rows = (overall(orthopanel.fit(sales, config)) for config in configs)
                cells = " | ".join(f"{row['estimate']:.2f} ({row['std_error']:.2f})" for row in rows)
                print(f"| {name} | {source} | {weight:g} | {cells} |", flush=True)
        plain = (steps(sales, flags, by) for by in ("category", "item"))
        print(f"| {name} | Lasting steps | 0 | {' | '.join(plain)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = {part.__name__: part for part in (proposed, spread, comparisons)}
    parser.add_argument("--only", nargs="+", choices=[*parts, "real"], default=[*parts, "real"])
    parser.add_argument("--replications", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    with ProcessPoolExecutor(arguments.workers, mp_context=get_context("spawn")) as pool:

        def repeat(replicate: Callable, count: int) -> np.ndarray:
            """The mean over replications."""
            seeds = np.random.SeedSequence(1).spawn(arguments.replications or count)
            return np.array(list(pool.map(replicate, seeds)), dtype=float).mean(axis=0)

        for name in arguments.only:
            if name != "real":
                parts[name](repeat)
            elif arguments.data.is_dir():
                real(arguments.data)
            else:
                print(f"The real panels are left out, since there is no folder {arguments.data}.")
