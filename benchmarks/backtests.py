"""The audit's backtest on a simulated retailer and on two real panels, for the tables in docs/coverage.md.

python benchmarks/backtests.py [--replications N] [--data FOLDER]
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from comparisons import ROOT

from orthopanel import OrthopanelWarning
from orthopanel.auditing.backtest import FINDERS, backtest, fit_earlier
from orthopanel.auditing.forecast_slope import ForecastSlope, fit_slope
from orthopanel.auditing.later_rows import read_later_rows
from orthopanel.auditing.refitting import SharedInputs
from orthopanel.config.loading import apply_overrides, load_config, parse_config
from orthopanel.config.models import Config
from orthopanel.pipeline.opening import open_data, scratch_workspace
from orthopanel.pipeline.stages import Stages
from orthopanel.progress import Progress
from orthopanel.runtime.threads import Threads
from orthopanel.simulation.retailer import Retailer
from orthopanel.starter.drafting import draft_config

warnings.simplefilter("ignore", OrthopanelWarning)
THREAD = Threads(1)
# Each panel's files, its quantity, and its groups under the pooled elasticity.
PANELS = {
    "Orange juice": (["orange_juice.parquet"], "move", ["product"]),
    "Frat": (["frat_sales.parquet", "frat_products.parquet"], "units", ["category", "upc_id"]),
}
RETAILERS = {
    "240 items in one store": Retailer(spread=0.3),
    "60 items in 6 stores": Retailer(items=60, stores=6, spread=0.3, local_changes=0.5),
}


def models(files: list[Path], quantity: str, groups: list[str], folder: Path) -> dict[str, Config]:
    """What `init` proposes; and one elasticity, with one lag of sales and of price, and flags as controls."""
    path = folder / "proposed.yaml"
    path.write_text(draft_config(list(map(str, files)), path, {}, {}, True, None).text)
    proposed = load_config(path, ["inference.draws=200"])
    data = proposed.data.model_dump(include={"path", "join", "unit", "time"}, exclude_unset=True)
    data |= {"derive": {"y": f"ln({quantity})", "p": "ln(price)"}, "lags": {"y": 1, "p": 1}}
    model = {
        "outcome": "y",
        "treatment": "p",
        "hierarchy": groups,
        "controls": proposed.data.promotions.flags,
    }
    pooled = parse_config({"data": data, "model": model, "inference": {"draws": 200}})
    return {"Pooled": pooled, "Split": proposed}


def inputs(config: Config) -> SharedInputs:
    source, plan, budget = open_data(config, Progress(), None)
    with scratch_workspace(replace(budget, in_memory=True), THREAD, Progress()) as workspace:
        panel = Stages(config, source, plan).run("panel", workspace)
    return SharedInputs(panel, plan, budget, None, None)


def simulated(replications: int, folder: Path) -> None:
    print("| Panel | Model | Changes | Runs | Mean slope | Its spread | Mean error | Covers 1 | Warned |")
    print("|---|---|---|--:|--:|--:|--:|--:|--:|")
    path = folder / "sales.parquet"
    for name, retailer in RETAILERS.items():
        found = {}
        for seed in range(replications):
            retailer.draw(np.random.default_rng(seed)).sales.write_parquet(path)
            for model, config in models([path], "units", ["category"], folder).items():
                record, notices = backtest(inputs(config), config, THREAD)
                # Where item × period effects absorb chain-wide promotions, there is no forecast of them.
                for kind in (each for each in ("regular", "promotion") if not record[each]["reason"]):
                    test, is_warned = record[kind], any(kind in each.message[:30] for each in notices)
                    row = (test["slope"], test["std_error"], test["low"] < 1 < test["high"], is_warned)
                    found.setdefault((model, kind), []).append(row)
        for (model, kind), rows in found.items():
            (slope, error, covered, warned), spread = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1)[0]
            numbers = f"{len(rows)} | {slope:.2f} | {spread:.2f} | {error:.2f} | {covered:.0%} | {warned:.0%}"
            print(f"| {name} | {model} | {kind.capitalize()} | {numbers} |", flush=True)


def real(data: Path, folder: Path) -> None:
    """Between stores, an item's own stores are the controls, which takes out chain-wide advertising.

    The last column repeats that on the periods of the fit, where a miss cannot be a change over time.
    """
    print("| Panel | Model | Changes | Number | Slope | Forecast | Actual | Between stores | In the fit |")
    print("|---|---|---|--:|--:|--:|--:|--:|--:|")
    for name, (files, quantity, groups) in PANELS.items():
        configs = models([data / each for each in files], quantity, groups, folder)
        # Its promotions miss between stores, and this shows how much of that the weight explains.
        if name == "Frat":
            configs["Split, unweighted"] = parse_config(
                apply_overrides(configs["Split"], ["data.weight=null"])
            )
        for model, config in configs.items():
            for kind, (found, *others) in real_slopes(config).items():
                slope, *rest = (f"{each.slope:.2f} ({each.std_error:.2f})" for each in (found, *others))
                elasticities = f"{found.forecast_elasticity:.2f} | {found.actual_elasticity:.2f}"
                numbers = " | ".join([f"{found.changes:,}", slope, elasticities, *rest]).replace("-", "−")
                print(f"| {name} | {model} | {kind.capitalize()} | {numbers} |", flush=True)


def real_slopes(config: Config) -> dict[str, list[ForecastSlope]]:
    shared = inputs(config)
    forecasts, panel = fit_earlier(shared, config, THREAD), shared.panel
    later, longest = forecasts.later, panel.price_history.longest
    whole = read_later_rows(panel, shared.plan, 0, shared.budget.limit)
    is_fitted = whole.time < panel.timeline.numbers[forecasts.first_later]
    samples = (
        later,
        replace(later, category=later.item),
        replace(whole, category=whole.item, is_later=is_fitted),
    )
    return {
        kind: [
            fit_slope(rows, find(rows, longest), replace(forecasts, later=rows).demand(kind), False)
            for rows in samples
        ]
        for kind, find in FINDERS.items()
        if kind != "all" or not config.data.promotions
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=40, help="0 skips the simulation")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        if all((arguments.data / file).exists() for files, *_ in PANELS.values() for file in files):
            real(arguments.data.absolute(), Path(scratch))
        else:
            print(f"The real panels are skipped, since they are not in {arguments.data}.")
        if arguments.replications:
            print()
            simulated(arguments.replications, Path(scratch))
