"""Score other packages on the scenarios, exactly as `orthopanel calibrate` scores us.

    python benchmarks/peer_coverage.py --replications 100 ultra-wide=20 --output peers.json

With the same seed, the peers see the panels of `calibrate`'s first replications.
"""

import argparse
import importlib
import json
import signal
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import polars as pl
from peers import PeerResults, fit_dynpanelai, fit_econml
from threadpoolctl import threadpool_limits

from orthopanel.errors import DataError
from orthopanel.simulation.calibration import Calibration, calibrate
from orthopanel.simulation.scenarios import HARD_PANELS, SALES_PANELS

PEERS = {
    "econml": fit_econml,
    "econml-dummies": partial(fit_econml, unit_dummies=True),
    "dynpanelai": fit_dynpanelai,
    "dynpanelai-no-means": partial(fit_dynpanelai, mundlak=False),
}
SCENARIOS = [scenario.name for scenario in (*SALES_PANELS, *HARD_PANELS)]


def start_worker() -> None:
    """Import the peers first, so that no fit's time includes that, and their BLAS gets the limit too."""
    for module in ("econml.dml", "dynpanelai"):
        importlib.import_module(module)
    threadpool_limits(1)
    warnings.simplefilter("ignore")


def fit_within(seconds: int, peer: str, frame: pl.DataFrame, config: dict[str, Any]) -> PeerResults:
    """A peer that crashes or runs out of time counts as a failed replication."""

    def give_up(*_: object) -> None:
        raise TimeoutError(f"no result within {seconds} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        return PEERS[peer](frame, config)
    except Exception as error:
        raise DataError(f"{type(error).__name__}: {error}") from error
    finally:
        signal.alarm(0)


def replication_count(text: str) -> tuple[str, int]:
    scenario, _, count = text.rpartition("=")
    if scenario not in ["", *SCENARIOS] or not count.isdigit() or int(count) < 1:
        raise argparse.ArgumentTypeError(f"expected a count, or SCENARIO=count, not '{text}'")
    return scenario, int(count)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="rewritten as each result comes in")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument(
        "--replications",
        nargs="+",
        type=replication_count,
        default=[],
        metavar="[SCENARIO=]N",
        help="default 100",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--timeout", type=int, default=120, help="seconds allowed for one fit")
    return parser.parse_args()


def record(peer: str, result: Calibration) -> dict[str, Any]:
    figures = result.to_dict()
    for table in ("effects", "coefficients"):
        if figures[table] is not None:
            del figures[table]["rows"]
    return {"peer": peer, **figures}


def describe(peer: str, result: Calibration) -> str:
    if result.coefficients is None:
        return f"{result.scenario}, {peer}: {' '.join([*result.notes, *result.failures])}"
    coverage = result.coefficients.coverage.value or 0
    return (
        f"{result.scenario}, {peer}: {result.seconds_per_fit:.1f} s per fit,"
        f" coefficients covered {coverage:.0%}, failed {result.failed_share:.0%}"
    )


def main() -> None:
    arguments = parse_arguments()
    counts = {"": 100} | dict(arguments.replications)
    results: list[dict[str, Any]] = []
    report = {"versions": {name: version(name) for name in ("econml", "dynpanelai")}, "results": results}
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), start_worker) as pool:
        for scenario in arguments.scenarios:
            for peer in arguments.peers:
                result = calibrate(
                    scenario,
                    counts.get(scenario, counts[""]),
                    arguments.seed,
                    map_function=pool.map,
                    estimator=partial(fit_within, arguments.timeout, peer),
                )
                results.append(record(peer, result))
                arguments.output.write_text(json.dumps(report, indent=1) + "\n")
                print(describe(peer, result), file=sys.stderr)


if __name__ == "__main__":
    main()
