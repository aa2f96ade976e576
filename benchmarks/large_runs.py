"""Runs on millions of rows."""

import json
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from comparisons import Bench, Row, against, faster, shown
from processes import Cost, in_turns, measure, script, side_by_side

from orthopanel.runtime.local_dask import start_local_dask

REWRITE = "import polars, sys; polars.read_parquet(sys.argv[1]).sort(sys.argv[3:]).write_parquet(sys.argv[2])"


def _by_series(settings: dict) -> dict:
    """An effect for every unit of the scanner panel."""
    return {
        "data": settings["data"] | {"categorical": ["series"]},
        "model": settings["model"] | {"heterogeneity": ["series"]},
    }


def _rewrite(bench: Bench, path: Path, settings: dict) -> list:
    return [
        sys.executable,
        "-c",
        REWRITE,
        path,
        bench.folder / "rewritten.parquet",
        *settings["data"]["unit"],
        "week",
    ]


def scale(bench: Bench) -> Iterator[Row]:
    path, settings = bench.scanner(1)
    labels = ["product", "store", "channel", "month"]
    dummies = {
        "data": settings["data"] | {"categorical": labels},
        "model": settings["model"] | {"controls": [*settings["model"]["controls"], *labels]},
    }
    penalised = dummies | {"model": dummies["model"] | {"unit_effects": "none"}}
    ordered = bench.scanner(1, "by-unit")
    commands = [
        bench.run("paper", settings),
        _rewrite(bench, path, settings),
        bench.run("ordered", ordered[1]),
        _rewrite(bench, *ordered),
    ]
    commands += [bench.run("dummies", dummies), bench.run("penalised", penalised)]
    measure(commands[0])
    ours, polars, ours_ordered, polars_ordered, *wider = side_by_side(commands, 3)
    for work, name, cost, theirs, most in (
        ("The paper's size, 3.9 million rows, logged week by week", "paper", ours, polars, 3),
        ("The same rows, already sorted by one integer key", "ordered", ours_ordered, polars_ordered, 5),
    ):
        ratio, text = cost.seconds / theirs.seconds, f"{shown(cost)}, effect {bench.overall(name):.3f}"
        met = ratio <= most and cost.peak_mb < 2000
        yield Row(
            work,
            text,
            "Polars reads, sorts, rewrites",
            shown(theirs),
            f"{ratio:.1f}× its time",
            f"≤ {most}×, < 2 GB",
            met,
        )
    works = (
        "With product, store, channel and month dummies",
        "The same dummies, penalised, with no unit effects",
    )
    for work, name, cost in zip(works, ("dummies", "penalised"), wider, strict=True):
        ratio, text = cost.seconds / ours.seconds, f"{shown(cost)}, effect {bench.overall(name):.3f}"
        yield Row(work, text, "The paper's size", shown(ours), f"{ratio:.1f}× its time", "≤ 2×", ratio <= 2)
    large = measure(bench.run("large", bench.scanner(10)[1] | {"execution": {"memory_limit": "2GB"}}))
    ratio, text = large.seconds / ours.seconds, f"{shown(large)}, effect {bench.overall('large'):.3f}"
    met = ratio <= 12 and large.peak_mb <= 2000
    work = "Ten times the rows, `memory_limit: 2GB`"
    yield Row(work, text, "The paper's size", shown(ours), f"{ratio:.1f}× its time", "≤ 12×, ≤ 2 GB", met)


def items(bench: Bench) -> Iterator[Row]:
    path, settings = bench.scanner(1, "items")
    tree = settings | {"model": settings["model"] | {"heterogeneity": [], "hierarchy": ["category", "item"]}}
    commands = [bench.run("few", settings), bench.run("tree", tree), bench.run("each", _by_series(settings))]
    measure(commands[1])
    few, items, each, peer = side_by_side([*commands, script("within_by_group.py", path)], 3)
    times = peer.seconds / few.seconds
    yield Row(
        "3.9 million rows, 40 groups",
        f"{shown(few)}, effect {bench.overall('few'):.3f}",
        "pyfixest, a within regression by group",
        f"{shown(peer)}, effect {json.loads(peer.output)['estimate']:.3f}",
        f"{times:.1f}× faster",
    )
    yield against("The same, 2,000 items in a tree", items, "40 groups", few, 2, 2.5)
    yield against("The same, 18,608 groups", each, "40 groups", few, 3, 2.5)
    large = _by_series(bench.scanner(10, "items")[1]) | {"execution": {"memory_limit": "4GB"}}
    work = "39 million rows, 186,080 groups, `memory_limit: 4GB`"
    yield against(work, measure(bench.run("all", large)), "18,608 groups", each, 12, 4)


def other_moments(bench: Bench) -> Iterator[Row]:
    path, settings = bench.scanner(1, "counts")
    data, model = settings["data"], settings["model"]
    variants = {
        "ordinary": settings,
        "instrumented": {
            "data": data | {"derive": data["derive"] | {"log_cost": "ln(cost)"}},
            "model": model | {"instruments": "log_cost"},
        },
        "horizons": settings | {"model": model | {"horizons": 8}},
        "counts": {
            "data": data | {"lags": {"sold": 1, "log_price": 1}},
            "model": model | {"outcome": "sold", "outcome_link": "log"},
        },
    }
    commands = [bench.run(name, each) for name, each in variants.items()]
    measure(commands[2])
    ordinary, instrumented, horizons, counts = side_by_side(commands, 3)
    yield against("3.9 million rows with an instrument", instrumented, "Without", ordinary, 1.5, 2.5)
    yield against("The same with eight horizons", horizons, "Without", ordinary, 3, 2.5)
    peer = measure(script("within_by_group.py", path, "poisson"))
    row = faster("The same as counts, under the log link", counts, "pyfixest's `fepois` by group", peer, 1)
    yield row._replace(target="1×, ≤ 2.5 GB", met=row.met and counts.peak_mb <= 2500)


def sale_lines(bench: Bench) -> Iterator[Row]:
    settings = json.loads(measure(script("sale_lines.py", "write", bench.folder, 50_000_000)).output)
    tasks = ("ours", "polars-streaming", "polars-in-memory")
    ours, *engines = side_by_side([script("sale_lines.py", task, bench.folder) for task in tasks], 3)
    polars = min(engines, key=lambda cost: cost.seconds)
    if any(cost.output != ours.output for cost in engines):
        raise RuntimeError(f"The panels differ: {ours.output} and {polars.output}")
    work = "50 million sale lines joined and summed to weeks"
    yield against(work, ours, "The bare Polars query, on its quicker engine", polars, 2, 2)
    whole = measure(bench.run("lines", settings))
    text = f"{shown(whole)}, effect {bench.overall('lines'):.3f}"
    yield Row(
        "The whole run on those lines, `memory_limit: 2GB`",
        text,
        "",
        "",
        "",
        "≤ 2 GB",
        whole.peak_mb <= 2000,
    )


def dask(bench: Bench) -> Iterator[Row]:
    """The cluster is started beforehand, so that the peak memory is the driver's alone."""

    def on_workers(count: int, settings: dict) -> Cost:
        # Otherwise each run would also pay for deleting the one before, whatever its size.
        shutil.rmtree(bench.folder / "dask", ignore_errors=True)
        with start_local_dask(count) as address:
            execution = {"execution": {"backend": "dask", "scheduler": address()}}
            return measure(bench.run("dask", settings | execution))

    small, large = (bench.scanner(scale, "items")[1] for scale in (1, 10))
    runs = [partial(on_workers, 2, small), partial(on_workers, 1, large), partial(on_workers, 2, large)]
    tenth, one, two = in_turns(runs, 3)
    yield faster("39 million rows on two Dask workers, and the driver's memory", two, "One worker", one, 1.5)
    growth = two.peak_mb / tenth.peak_mb
    yield Row(
        "The same",
        shown(two),
        "A tenth of the rows",
        shown(tenth),
        f"{growth:.1f}× its memory",
        "≤ 1.5×",
        growth <= 1.5,
    )
