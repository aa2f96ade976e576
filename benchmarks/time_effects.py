"""Runs on millions of rows beside fereg, with and without time effects."""

import json
import statistics
from collections.abc import Iterator

from comparisons import Bench, Row, against
from processes import Cost, measure, script, side_by_side

# The tools fit their controls differently, so their estimates can agree only to within sampling error.
_AGREEMENT = 1.0


def _by_item(settings: dict) -> dict:
    """An effect for each item, beside item × week effects."""
    return {
        "data": settings["data"] | {"categorical": ["item"]},
        "model": settings["model"] | {"heterogeneity": "item", "time_effects": ["item"]},
    }


def _gap(bench: Bench, name: str, peer: Cost) -> float:
    """The root mean square, over groups, of our estimate less fereg's, in fereg's standard errors."""
    effects = json.loads((bench.folder / name / "effects.json").read_text())["effects"]
    ours = {each["group"]: each["estimate"] for each in effects if each["by"] != "overall"}
    theirs = json.loads(peer.output)
    if ours.keys() != theirs.keys():
        raise RuntimeError(f"The tools give effects to different groups: {ours.keys() ^ theirs.keys()}")
    return (
        statistics.fmean(((ours[g] - estimate) / error) ** 2 for g, (estimate, error) in theirs.items())
        ** 0.5
    )


def fereg(bench: Bench) -> Iterator[Row]:
    """The defaults are timed against unit effects alone, which is fereg's quickest model.

    That model misses the panel's season, so their estimates are compared with those under week effects.
    """
    path, settings = bench.scanner(1, "items")
    by_week = settings | {"model": settings["model"] | {"time_effects": ["category"]}}
    configs = {"defaults": settings, "by-week": by_week, "by-item": _by_item(settings)}
    models = [("category", "unit"), ("category", "unit + week"), ("item", "unit + week")]
    commands = [bench.run(name, each) for name, each in configs.items()]
    # The first runs compile.
    side_by_side(commands, 1)
    costs = side_by_side([*commands, *(script("fereg_by_group.py", path, *each) for each in models)], 3)
    ours, peers = costs[:3], costs[3:]
    cases = [
        ("3.9 million rows, 40 groups, the defaults", 1, peers[1]),
        ("The same, with group × week effects", 1.25, peers[1]),
        ("2,000 items, each with its effect, and item × week effects", 1.25, peers[2]),
    ]
    for name, cost, peer, (work, times, alike) in zip(configs, ours, peers, cases, strict=True):
        row, gap = against(work, cost, "fereg, by group", peer, times, 2), _gap(bench, name, alike)
        yield row._replace(
            result=f"{row.result}; estimates {gap:.2f} errors apart",
            target=f"{row.target}, ≤ {_AGREEMENT:g} error apart",
            met=row.met and gap <= _AGREEMENT,
        )


def tenfold(bench: Bench) -> Iterator[Row]:
    small, large = (_by_item(bench.scanner(scale, "items")[1]) for scale in (1, 10))
    command = bench.run("by-item", small)
    (tenth,) = side_by_side([command], 3)
    cost = measure(bench.run("tenfold", large | {"execution": {"memory_limit": "4GB"}}))
    work = "39 million rows, 20,000 items, with item × week effects, `memory_limit: 4GB`"
    yield against(work, cost, "A tenth of the rows and items", tenth, 12, 4)
