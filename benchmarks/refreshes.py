"""How far a subcategory's elasticity moves when one more week of sales arrives.

    python benchmarks/refreshes.py FOLDER [--chains N]

FOLDER holds dunnhumby's "Breakfast at the Frat", as frat_sales.parquet and frat_products.parquet. Each chain
is eight of its stores, refitted on ten successive weeks with the defaults and with one window. It fails if a
subcategory moves by over half a standard error with the defaults, unless it does with one window too.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import orthopanel

STORES, REFRESHES, LARGE_MOVE = 8, 10, 0.5
DATA = {
    "unit": ["store_id", "upc_id"],
    "time": "week",
    "derive": {"log_units": "ln(units)", "log_price": "ln(price)"},
    "lags": {"log_units": 1, "log_price": 1},
}
MODEL = {
    "outcome": "log_units",
    "treatment": "log_price",
    "hierarchy": ["category", "sub_category"],
    "controls": ["feature", "display"],
}


def moves(sales: pl.DataFrame, window: str) -> np.ndarray:
    """Refreshes × subcategories: the change in the estimate, in the new run's standard errors."""
    config = {"data": DATA, "model": MODEL | {"window": window}, "inference": {"draws": 100}}
    runs = [
        orthopanel.fit(sales.filter(pl.col("week") <= week), config).effects.filter(by="sub_category")
        for week in sales["week"].unique().sort().tail(REFRESHES + 1)
    ]
    estimates, errors = (np.array([run[name] for run in runs]) for name in ("estimate", "std_error"))
    return np.abs(np.diff(estimates, axis=0)) / errors[1:]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--chains", type=int, default=3)
    arguments = parser.parse_args()
    paths = [arguments.folder / f"frat_{name}.parquet" for name in ("sales", "products")]
    if not all(path.is_file() for path in paths):
        print(f"Skipped: {arguments.folder} does not hold the data, which may not be redistributed.")
        return 0
    warnings.simplefilter("ignore", orthopanel.OrthopanelWarning)
    sales = pl.read_parquet(paths[0]).join(pl.read_parquet(paths[1]), on="upc_id")
    stores, failures = sales["store_id"].unique().sort().to_list(), 0
    print("| Chain | Largest move | With one window | Large moves of the defaults alone |\n|--:|--:|--:|--:|")
    for chain in range(min(arguments.chains, len(stores) // STORES)):
        own = sales.filter(pl.col("store_id").is_in(stores[chain * STORES : (chain + 1) * STORES]))
        chosen, whole = moves(own, "auto"), moves(own, "all")
        failures += (alone := int(np.sum((chosen > LARGE_MOVE) & (whole <= LARGE_MOVE))))
        print(f"| {chain + 1} | {chosen.max():.2f} | {whole.max():.2f} | {alone} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
