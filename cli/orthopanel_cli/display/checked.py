"""What `check` prints."""

from typing import Any

from orthopanel.runtime.workspace import format_size
from orthopanel_cli.display.findings import panel_facts, unit_effects_fact
from orthopanel_cli.display.grid import counted, facts, grid

_SCHEMES = {"nlo": "blocks of time, neighbours left out", "unit": "of whole units", "random": "at random"}


def checked_lines(report: dict[str, Any]) -> list[str]:
    sizes, folds, memory, cluster = (report[key] for key in ("dictionary", "folds", "memory", "cluster"))
    groups = ", ".join(f"{name} ({count:,})" for name, count in report["groups"].items())
    place = (
        "in memory" if memory["in_memory"] else f"streamed in {counted(memory['partitions'], 'partition')}"
    )
    pairs = [
        *panel_facts(report),
        ("Groups", groups or "None"),
        ("Dictionaries", f"{counted(sizes['coefficients'], 'coefficient')} of the effect"),
        ("", f"{counted(sizes['treatment_columns'], 'column')} in the treatment equation"),
        ("", f"{counted(sizes['outcome_columns'], 'column')} in the outcome equation"),
        unit_effects_fact(report),
        ("Clustering", cluster if isinstance(cluster, str) else ", ".join(cluster)),
        (
            "Memory",
            f"About {format_size(memory['expected_bytes'])} of {format_size(memory['limit_bytes'])}, {place}",
        ),
        ("Folds", f"{folds['count']} {_SCHEMES[folds['scheme']]}"),
    ]
    return [*facts(pairs), "", *_fold_table(report["fold_layout"]), "", "The config and the data are valid."]


def _fold_table(layout: list[dict[str, Any]]) -> list[str]:
    headers = {
        "fold": "Fold",
        "first_period": "From",
        "last_period": "To",
        "rows": "Rows",
        "training_rows": "Training rows",
    }
    keys = [key for key in headers if layout[0].get(key) is not None]
    rows = [[f"{fold[key]:,}" if key.endswith("rows") else str(fold[key]) for key in keys] for fold in layout]
    return grid([[headers[key] for key in keys], *rows], [False] * len(keys))
