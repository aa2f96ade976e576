"""Finds the names that `data.labels` shows beside groups' codes."""

from collections.abc import Mapping

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data.columns.groupings import Grouping, as_text
from orthopanel.data.distinct import COUNT


def name_groups(
    counts: Mapping[str, pl.DataFrame], groupings: Mapping[str, Grouping]
) -> tuple[dict[str, dict[str, str]], list[Notice]]:
    """For each column, its groups' names. A code with several has its commonest."""
    found, notes = {}, []
    for column, pairs in counts.items():
        ranked = pairs.sort(COUNT, "name", descending=[True, False])
        names: dict[str | None, list[str]] = {}
        for code, name in zip(as_text(ranked["code"]), as_text(ranked["name"]), strict=True):
            if code is not None and name and name.strip():
                names.setdefault(code, []).append(name.strip())
        grouping = groupings[column]
        levels = [
            (label, names[code])
            for label, code in zip(grouping.labels, grouping.values, strict=True)
            if code in names
        ]
        found[column] = {label: each[0] for label, each in levels}
        if several := [(label, each) for label, each in levels if len(set(each)) > 1]:
            label, (first, *others) = several[0]
            message = (
                f"{len(several):,} groups of '{column}' have several names, and show their commonest. "
                f"{label} is shown as '{first}', and is also called '{others[-1]}'."
            )
            notes.append(Notice("several_names", message))
    return found, notes
