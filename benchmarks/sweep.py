"""Fits awkward panels drawn at random, with the defaults, and counts the confident wrong answers.

    python benchmarks/sweep.py                          seeds 0 to 999
    python benchmarks/sweep.py --first 5000 --runs 300
    python benchmarks/sweep.py --seed 17 --set model.window=all

A run is wrong if its overall estimate is over four standard errors from the truth, and none of its warnings
names a cause that its design has. The exit code is 1 if a run crashes, or if 1% or more are wrong.
"""

import argparse
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context

from orthopanel.simulation.awkward import AwkwardDesign, draw_awkward
from orthopanel.simulation.sweep import CAUSES, FAR, VERDICTS, SweptRun, judge

TARGET = 0.01
MEANINGS = {
    "near": f"Within {FAR:g} errors of the truth",
    "warned": "Farther, with a warning that names a cause",
    "wrong": "Farther, without one",
    "no error": "No standard error",
    "refused": "Refused",
    "crashed": "Crashed",
}
KINDS = ("Noise in the recorded treatment", "A market sets the treatment, and has shocks", "Any other")
Swept = dict[int, tuple[AwkwardDesign, SweptRun]]


def one(overrides: tuple[str, ...], seed: int) -> tuple[AwkwardDesign, SweptRun]:
    panel = draw_awkward(seed)
    return panel.design, judge(panel, overrides)


def sweep(seeds: list[int], overrides: tuple[str, ...], workers: int) -> Swept:
    if workers == 1:
        return {seed: one(overrides, seed) for seed in seeds}
    os.environ.update(dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"))
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        return dict(zip(seeds, pool.map(partial(one, overrides), seeds), strict=True))


def print_run(seed: int, design: AwkwardDesign, run: SweptRun) -> None:
    found = run.message
    if run.std_error is not None:
        off = (run.estimate - run.truth) / run.std_error
        found = f"{run.estimate:.3f} ({run.std_error:.3f}) for {run.truth:.3f}, {off:+.1f} errors"
    print(f"--seed {seed}: {run.verdict}: {found}; warnings: {', '.join(run.warnings) or 'none'}")
    print("   ", ", ".join(f"{name}={value}" for name, value in asdict(design).items() if value))


def kind_of(design: AwkwardDesign) -> str:
    """The first two kinds need what the config lacks: an exact record, or the market's column."""
    return KINDS[0 if design.record_noise else 1 if design.shared and design.market_shocks else 2]


def coverage(runs: list[SweptRun]) -> str:
    share = f"{sum(run.covers for run in runs) / len(runs):.1%}" if runs else "–"
    return f"{len(runs):,} | {share}"


def print_counts(swept: Swept) -> None:
    runs = [run for _, run in swept.values()]
    counts = Counter(run.verdict for run in runs)
    print("\n| Overall effect | Runs | Share |\n|---|--:|--:|")
    for verdict in VERDICTS:
        print(f"| {MEANINGS[verdict]} | {counts[verdict]:,} | {counts[verdict] / len(runs):.1%} |")
    judged = [(kind_of(design), run) for design, run in swept.values() if run.std_error is not None]
    print("\n| Panel | Runs with an error | Coverage | No warning | Their coverage |\n|---|--:|--:|--:|--:|")
    for kind in (*KINDS, "All"):
        these = [run for own, run in judged if kind in (own, "All")]
        print(f"| {kind} | {coverage(these)} | {coverage([run for run in these if not run.warnings])} |")
    codes = Counter(code for run in runs for code in run.warnings).most_common()
    print("Warnings:", ", ".join(f"{code} {count / len(runs):.1%}" for code, count in codes) or "none")
    print(f"These excuse a run that has their cause: {', '.join(CAUSES)}, few_clusters.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, nargs="+", help="run just these, and print each")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments, start = parser.parse_args(), time.perf_counter()
    seeds = arguments.seed or list(range(arguments.first, arguments.first + arguments.runs))
    swept = sweep(seeds, tuple(arguments.set), 1 if arguments.seed else arguments.workers)
    for seed, (design, run) in swept.items():
        if arguments.seed or run.verdict not in ("near", "warned"):
            print_run(seed, design, run)
    if not arguments.seed:
        print_counts(swept)
        print(f"Seeds {seeds[0]} to {seeds[-1]} took {time.perf_counter() - start:.0f} s.")
    verdicts = Counter(run.verdict for _, run in swept.values())
    sys.exit(int(verdicts["crashed"] > 0 or verdicts["wrong"] >= TARGET * len(seeds)))
