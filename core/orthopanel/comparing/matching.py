"""Lines up several runs' effects, and says how each differs from the first run's.

    move = (estimate − the first run's estimate) / the first run's standard error

Runs that share their data are not independent, so a move is a size and not a test.
"""

from collections.abc import Sequence
from typing import Any

from orthopanel.exports import rows_by
from orthopanel.report.treatments import Row, branch_of
from orthopanel.results import Results

# In standard errors, as in the audit. Beyond it, the runs disagree by more than either is likely to be off.
MOVED = 1.0
OVERALL = "overall"
KEY_COLUMNS = ("treatment", "by", "group")
_COPIED = ("rows", "estimate", "std_error", "ci_low", "ci_high", "warnings", "note")

# A treatment and a grouping column.
Section = tuple[str, str]


def matched_effects(runs: Sequence[Results]) -> list[Row]:
    """A record for each effect that any run has: its keys, its `label`, and in `runs` each run's figures.

    Those are None where the run lacks the effect. After the first run they include `change` and `move`.
    """
    sections = [_sections(run) for run in runs]
    treatments = list(dict.fromkeys(treatment for each in sections for treatment, _ in each))
    order = dict.fromkeys(section for each in sections for section in each)
    matched = []
    for section in sorted(order, key=lambda section: treatments.index(section[0])):
        groups = _by_name(section, runs, sections)
        for name in dict.fromkeys(name for each in groups for name in each):
            rows = [each.get(name) for each in groups]
            present = [row for row in rows if row]
            matched.append(
                {
                    **{key: present[0][key] for key in KEY_COLUMNS},
                    "label": next(filter(None, (row.get("label") for row in present)), None),
                    "runs": [
                        row
                        and {key: row.get(key) for key in _COPIED} | _change(row, rows[0] if place else None)
                        for place, row in enumerate(rows)
                    ],
                }
            )
    return matched


def _sections(run: Results) -> dict[Section, list[Row]]:
    return {
        (treatment, by): rows
        for treatment, own in rows_by(run.records(), "treatment").items()
        for by, rows in rows_by(own, "by").items()
    }


def _by_name(
    section: Section, runs: Sequence[Results], sections: Sequence[dict[Section, list[Row]]]
) -> list[dict[str, Row]]:
    """Each run's groups of one column, by their paths.

    Where the runs put the column under different trees, the paths differ too. The groups then go by their own
    names, unless two of those are the same.
    """
    treatment, by = section
    by_path = [{row["group"]: row for row in each.get(section, [])} for each in sections]
    trees = [run.config["model"]["hierarchy"] for run in runs]
    above = [tuple(tree[: tree.index(by)]) if by in tree else () for tree in trees]
    if len({levels for levels, groups in zip(above, by_path, strict=True) if groups}) == 1:
        return by_path
    by_name = []
    for levels, groups, each in zip(above, by_path, sections, strict=True):
        parents = {row["group"] for row in each.get((treatment, levels[-1]), [])} if levels else set()
        by_name.append(
            {path.removeprefix(f"{branch_of(path, parents)} / "): row for path, row in groups.items()}
        )
    return by_name if list(map(len, by_name)) == list(map(len, by_path)) else by_path


def _change(row: Row, first: Row | None) -> dict[str, float | None]:
    """A first run without an error borrows the other's."""
    if first is None or first["estimate"] is None or row["estimate"] is None:
        return {"change": None, "move": None}
    change, error = row["estimate"] - first["estimate"], first["std_error"] or row["std_error"]
    return {"change": change, "move": change / error if error else None}


def changes_from_first(effects: Sequence[Row], place: int) -> dict[str, Any]:
    """For one run: the effects that `moved`, largest first, and the groups that `came` or `went`.

    A group comes or goes with its estimate. Treatments and columns that only one of the two runs has are a
    difference of settings, and their groups are not listed.
    """
    had, has = (
        {(effect["treatment"], effect["by"]) for effect in effects if effect["runs"][each]}
        for each in (0, place)
    )
    found: dict[str, list[Row]] = {"moved": [], "came": [], "went": [], "without_error": []}
    shared, compared = had & has, 0
    for effect in effects:
        if (effect["treatment"], effect["by"]) not in shared:
            continue
        before, after = (effect["runs"][each] or {} for each in (0, place))
        record = {key: effect[key] for key in (*KEY_COLUMNS, "label")}
        record |= {
            "before": before.get("estimate"),
            "after": after.get("estimate"),
            "move": after.get("move"),
        }
        if record["move"] is not None:
            compared += 1
            found["moved"] += [record] if abs(record["move"]) > MOVED else []
        elif record["before"] is not None:
            found["went" if record["after"] is None else "without_error"].append(record)
        elif record["after"] is not None:
            found["came"].append(record)
    found["moved"].sort(key=lambda record: -abs(record["move"]))
    return {"compared": compared, **found}
