"""Runs with an effect for each of many items: beside a second modifier, and under a tight memory limit."""

import json
from collections.abc import Iterator

from comparisons import Bench, Row, against, shown
from processes import measure, script, side_by_side


def _settings(bench: Bench, shape: tuple[int, int, int], **model: object) -> dict:
    """Writes a panel of items × stores × periods, and gives its config with these changes to the model."""
    path = bench.folder / f"items-{'-'.join(map(str, shape))}.parquet"
    settings = json.loads(measure(script("item_panel.py", path, *shape)).output)
    return settings | {"model": settings["model"] | model}


def modifiers(bench: Bench) -> Iterator[Row]:
    for name in ("region", "size"):
        commands = [
            bench.run(f"{name}-{items}", _settings(bench, (items, 4, 52), heterogeneity=["item", name]))
            for items in (1000, 3000)
        ]
        measure(commands[0])
        few, many = side_by_side(commands, 3)
        yield against(f"3,000 items beside the store's {name}", many, "1,000 items", few, 4, 2)


def limits(bench: Bench) -> Iterator[Row]:
    cases = [
        ("4,000 items × 2 stores × 156 weeks, with four horizons", (4000, 2, 156), {"horizons": 4}, 500),
        (
            "400 items × 3 stores × 1,095 days, with time effects",
            (400, 3, 1095),
            {"time_effects": True},
            1200,
        ),
    ]
    for work, shape, model, limit in cases:
        settings = _settings(bench, shape, **model) | {"execution": {"memory_limit": f"{limit}MB"}}
        command = bench.run("limited", settings)
        # The first run compiles.
        measure(command)
        cost, work = measure(command), f"{work}, `memory_limit: {limit}MB`"
        yield Row(work, shown(cost), "", "", "", f"≤ {limit:,} MB", cost.peak_mb <= limit)
