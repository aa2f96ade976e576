"""Measures `model.cross_prices`, for docs/cross-prices.md.

    python benchmarks/cross_prices.py [--only PART ...] [--replications N] [--data FOLDER]

`pairs` scores the pairs and their prices in simulation, beside a free matrix by least squares. `forecasts`
fits the early weeks of orange juice and Frat, which are looked for in FOLDER, and forecasts the
rest. `speed` times 40 categories of 50 products, and runs only if it is asked for.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from processes import ORTHOPANEL, side_by_side

import orthopanel
from orthopanel.simulation.shelves import ShelfSales, Shelves

warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)

QUICK = {"execution": {"threads": 1}, "inference": {"draws": 100}}
SHELVES = {
    "Pairs near their nests": Shelves(),
    "A few close rivals": Shelves(pairs="sparse"),
    "Pairs that ignore the nests": Shelves(categories=1, brands=4, items=6, pairs="unrelated"),
    "Products that enter, leave or are missing": Shelves(ragged=0.2),
    "Chain-wide prices and shocks": Shelves(chain_wide=1.0, shared_shocks=0.1),
}
RULES = {"max_change": 0.1, "require": "expected", "stay_in_range": False}
MOST_TIME, MOST_MB = 5.0, 4000


def market_of_mean(cross: dict) -> list[str]:
    market = [cross["market"]] if isinstance(cross["market"], str) else cross["market"]
    return [*market, *(name for name in cross["nests"] if name == "category")]


def without_pairs(config: dict, with_mean: bool) -> dict:
    """The same model with own prices alone, or with the mean of the others in the market and category."""
    model = dict(config["model"])
    cross = model.pop("cross_prices")
    if not with_mean:
        return config | {"model": model}
    market = market_of_mean(cross)
    data = config["data"] | {"others_mean": {"log_price": market}}
    return config | {"data": data, "model": model | {"treatment": ["log_price", "log_price_others"]}}


def wide(rows: pl.DataFrame, column: str, product: str, market: str, products: list[str]) -> np.ndarray:
    """Markets and weeks × products: the column less its unit's mean, or NaN."""
    rows = rows.with_columns(pl.col(column) - pl.col(column).mean().over(market, product))
    table = rows.pivot(product, index=[market, "week"], values=column).sort(market, "week")
    return np.column_stack(
        [table[n].to_numpy() if n in table else np.full(table.height, np.nan) for n in products]
    )


def free_matrix(sales: pl.DataFrame, products: list[str]) -> np.ndarray:
    """Each product's log units on all log prices, with store effects."""
    logs = sales.with_columns(pl.col("units", "price").log())
    units, prices = (wide(logs, name, "item", "store", products) for name in ("units", "price"))
    prices = np.nan_to_num(prices)
    return np.array([np.linalg.lstsq(prices[np.isfinite(y)], y[np.isfinite(y)])[0] for y in units.T])


def best_profit(drawn: ShelfSales) -> float:
    from scipy.optimize import minimize

    today, usual = drawn.today["price"].to_numpy(), drawn.profit(drawn.today["price"].to_numpy())
    items = drawn.today["item"].n_unique()

    def loss(change: np.ndarray, store: int) -> float:
        prices = today.copy()
        prices[store * items : (store + 1) * items] *= 1 + change
        return usual - drawn.profit(prices)

    bounds = [(-RULES["max_change"], RULES["max_change"])] * items
    return usual - sum(
        minimize(loss, np.zeros(items), (s,), bounds=bounds).fun for s in range(len(today) // items)
    )


def score(shelves: Shelves, seed: list[int], with_prices: bool) -> dict[str, float]:
    drawn, config = shelves.draw(np.random.default_rng(seed)), shelves.config | QUICK
    results, products = orthopanel.fit(drawn.sales, config), drawn.today["item"].unique().sort().to_list()
    pairs = results.cross_effects.join(drawn.true_pairs, on=["product", "rival"], how="left")
    places = [pairs[name].replace_strict(products, range(len(products))) for name in ("product", "rival")]
    pairs = pairs.with_columns(pl.col("truth").fill_null(0), free=free_matrix(drawn.sales, products)[*places])
    truth = pl.col("truth")
    row = pairs.select(
        *(((pl.col(name) - truth) ** 2).mean() for name in ("free", "centre", "shrunk")),
        covered=truth.is_between("shrunk_low", "shrunk_high").mean(),
        unshrunk_covered=truth.is_between("ci_low", "ci_high").mean(),
    ).row(0, named=True)
    sold = drawn.sales.group_by("item").agg(pl.col("units").sum(), pl.len()).sort("item")
    sizes, rows = (sold[name].to_numpy().reshape(shelves.categories, -1) for name in ("units", "len"))
    # A rival's price counts as often as it is on the shelf.
    counted = np.where(np.eye(sizes.shape[1]), 1.0, rows[:, None] / shelves.stores / shelves.weeks)
    true_nests = np.average((drawn.elasticity * counted).sum(axis=2), axis=1, weights=sizes)
    nests = results.nest_effects.filter(by="category").with_columns(truth=true_nests)
    row["nests_covered"] = nests.select(truth.is_between("ci_low", "ci_high").mean()).item()
    if with_prices:
        usual = drawn.profit(drawn.today["price"].to_numpy())
        row["possible"] = best_profit(drawn) - usual
        others = {
            name: orthopanel.fit(drawn.sales, without_pairs(config, name == "mean"))
            for name in ("own", "mean")
        }
        for name, run in {**others, "pairs": results}.items():
            prices = orthopanel.price(
                run, drawn.today, price="price", units="units", cost="cost", rules=RULES
            )
            row[name] = drawn.profit(prices.frame["new_price"].to_numpy()) - usual
        total = prices.summary["profit_change"]
        row["total_covered"] = total["low"] <= row["pairs"] <= total["high"]
    return row


def measure_pairs(arguments: argparse.Namespace) -> bool:
    print(
        "| Scenario | RMSE: free, centre, shrunk | Coverage: shrunk, unshrunk, categories "
        "| Gain: own, mean, pairs | Total covered |"
    )
    for number, (name, shelves) in enumerate(SHELVES.items()):
        seeds = ([arguments.seed, number, run] for run in range(arguments.replications))
        mean = pl.DataFrame([score(shelves, seed, number < 3) for seed in seeds]).mean().row(0, named=True)
        cells = [
            ", ".join(f"{mean[each] ** 0.5:.3f}" for each in ("free", "centre", "shrunk")),
            ", ".join(f"{mean[each]:.1%}" for each in ("covered", "unshrunk_covered", "nests_covered")),
        ]
        if "possible" in mean:
            cells.append(
                ", ".join(f"{mean[each] / mean['possible']:.0%}" for each in ("own", "mean", "pairs"))
            )
            cells.append(f"{mean['total_covered']:.0%}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return True


def real_panels(folder: Path) -> dict[str, tuple[pl.DataFrame, dict, list[str]]]:
    """Each panel, its markets and nests, and its promotion flags."""
    juice = pl.read_parquet(folder / "orange_juice.parquet").rename({"product": "item", "move": "units"})
    frat = pl.read_parquet(folder / "frat_sales.parquet").join(
        pl.read_parquet(folder / "frat_products.parquet"), on="upc_id"
    )
    frat = frat.rename({"store_id": "store", "upc_id": "item"}).filter(
        pl.col("units") > 0, pl.col("price") > 0
    )
    nests, flags = ["sub_category", "manufacturer"], ["feature", "display"]
    return {
        "Orange juice": (juice, {"market": "store", "nests": ["family"]}, ["deal", "feat"]),
        "Frat": (frat, {"market": ["store", "category"], "nests": nests}, flags),
        "Frat, across categories too": (frat, {"market": "store", "nests": ["category", *nests]}, flags),
    }


def forecast_errors(sales: pl.DataFrame, cross: dict, flags: list[str], fitted: float) -> dict[str, float]:
    """The squared error in the later weeks' log units, after each unit's level and each item's flags."""
    is_early = pl.col("week").rank("dense") <= fitted * pl.col("week").n_unique()
    early, products = sales.filter(is_early), sales.filter(is_early)["item"].unique().sort().to_list()
    later = sales.filter(~is_early, pl.col("item").is_in(products)).with_columns(
        pl.col("units", "price").log()
    )
    config = Shelves().config | QUICK
    config["model"] |= {"hierarchy": ["item"], "controls": flags}
    config["model"]["cross_prices"] |= cross
    market = [*market_of_mean(cross), "week"]
    own = pl.col("price") - pl.col("price").mean().over("store", "item")
    others = ((pl.col("price").sum() - pl.col("price")) / (pl.len() - 1)).over(market).fill_nan(None)
    later = later.with_columns(others=others.fill_null(own))
    units, prices, means, *marks = (
        wide(later, n, "item", "store", products) for n in ("units", "price", "others", *flags)
    )
    prices = np.nan_to_num(prices)

    def error(run: orthopanel.Results, of_rivals: np.ndarray | float) -> float:
        left, total = units - prices * slopes(run, "log_price") - of_rivals, 0.0
        for item, each in enumerate(left.T):
            rows = np.isfinite(each)
            shown = np.column_stack([mark[rows, item] for mark in marks])
            total += np.sum((each[rows] - shown @ np.linalg.lstsq(shown, each[rows])[0]) ** 2)
        return total

    def slopes(run: orthopanel.Results, treatment: str) -> np.ndarray:
        rows = run.effects.filter(treatment=treatment, by="item")
        found = dict(zip(rows["group"], rows["shrunk"].fill_null(rows["estimate"]), strict=True))
        return np.array([found.get(name) or 0.0 for name in products])

    alone, with_mean = (orthopanel.fit(early, without_pairs(config, each)) for each in (False, True))
    results = orthopanel.fit(early, config)
    errors = {
        "own": error(alone, 0.0),
        "mean": error(with_mean, np.nan_to_num(means) * slopes(with_mean, "log_price_others")),
    }
    places = [
        results.cross_effects[n].replace_strict(products, range(len(products))) for n in ("product", "rival")
    ]
    for name in ("estimate", "centre", "shrunk"):
        matrix = np.zeros((len(products),) * 2)
        matrix[*places] = results.cross_effects[name].fill_null(0)
        errors[name] = error(results, prices @ matrix.T)
    return errors


def measure_forecasts(arguments: argparse.Namespace) -> bool:
    if not (arguments.data / "frat_sales.parquet").exists():
        print(f"The forecasts are skipped: {arguments.data} does not hold the real panels.")
        return True
    print("| Squared error over that of own prices alone | Mean of the others | Unshrunk | Centre | Shrunk |")
    for name, panel in real_panels(arguments.data).items():
        for fitted in (0.6, 2 / 3, 0.75):
            errors = forecast_errors(*panel, fitted)
            own = errors.pop("own")
            cells = " | ".join(f"{each / own:.3f}" for each in errors.values())
            print(f"| {name}, fitted on {fitted:.0%} | {cells} |", flush=True)
    return True


def measure_speed(_: argparse.Namespace) -> bool:
    shelves = Shelves(categories=40, brands=5, items=10, weeks=98)
    with tempfile.TemporaryDirectory() as folder:
        shelves.draw(np.random.default_rng(0)).sales.write_parquet(path := Path(folder, "sales.parquet"))
        config, commands = shelves.config, []
        config["data"] |= {"path": str(path), "lags": {"log_units": 1, "log_price": 1}}
        for name, each in (("ordinary", without_pairs(config, False)), ("pairs", config)):
            Path(folder, f"{name}.yaml").write_text(json.dumps(each | {"output": f"{folder}/{name}"}))
            commands.append([*ORTHOPANEL, "run", f"{folder}/{name}.yaml", "--quiet", "--force"])
        ordinary, pairs = side_by_side(commands, 3)
    for name, cost in (("Own prices", ordinary), ("Cross prices", pairs)):
        print(f"{name}: {cost.seconds:.1f} s, CPU {cost.processor_seconds:.1f} s, {cost.peak_mb:,.0f} MB")
    print(f"Ratio {pairs.seconds / ordinary.seconds:.2f}. The targets are {MOST_TIME:g} and {MOST_MB:,} MB.")
    return pairs.seconds <= MOST_TIME * ordinary.seconds and pairs.peak_mb <= MOST_MB


if __name__ == "__main__":
    parts = {"pairs": measure_pairs, "forecasts": measure_forecasts, "speed": measure_speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=["pairs", "forecasts"])
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    given = parser.parse_args()
    are_met = [parts[name](given) for name in given.only]
    sys.exit(not all(are_met))
