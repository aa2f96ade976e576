"""A comparison's record as rounded cells, for a terminal or a paper."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from orthopanel._base.notices import name_some
from orthopanel.comparing.matching import MOVED, OVERALL
from orthopanel.exports import decimals_for, latex_escaped, rounded, rows_by, visible, with_label
from orthopanel.report.treatments import Row

ABSENT = "-"
# Of a column with more groups, only a few are shown, as in the table that `run` prints.
_MOST_GROUPS, _GROUPS_OF_MANY = 30, 10
_MOST_NAMED = 10
# A reader has no use for a path, and the table states the others already.
_NOT_IN_A_PAPER = (
    *("data.path", "model.outcome", "model.treatment", "model.unit_effects", "model.window"),
    *("model.time_effects", "inference.cluster"),
)


def excerpt(effects: Sequence[Row]) -> list[Row]:
    """All the groups of a column; or of many, those that moved most."""
    shown = []
    for own in rows_by(effects, "treatment").values():
        for groups in rows_by(own, "by").values():
            is_long = len(groups) > _MOST_GROUPS
            shown += sorted(groups, key=_largest_move, reverse=True)[:_GROUPS_OF_MANY] if is_long else groups
    return shown


def _largest_move(effect: Row) -> float:
    return max(abs(each["move"] or 0.0) for each in effect["runs"] if each)


def side_by_side(summary: Row, effects: Sequence[Row]) -> list[list[str]]:
    """A header; each effect's estimates, errors and moves; and what each run was made from."""
    header = _with_moves([visible(run["name"]) for run in summary["runs"]], ["Move"] * len(summary["runs"]))
    lines = [["", *header]]
    for name, effect, figures in _named_rows(effects):
        cells = [" ".join(each).strip() for each in figures]
        moves = [(each or {}).get("move") for each in effect["runs"]] if effect else [None] * len(cells)
        lines.append([name, *_with_moves(cells, ["" if each is None else f"{each:+z.1f}" for each in moves])])
    lines.append([""] * len(lines[0]))
    return lines + [[name, *_with_moves(cells, [""] * len(cells))] for name, *cells in _run_rows(summary)]


def _with_moves(cells: Sequence[str], moves: Sequence[str]) -> list[str]:
    return [cells[0], *(each for pair in zip(cells[1:], moves[1:], strict=True) for each in pair)]


def _named_rows(effects: Sequence[Row]) -> Iterator[tuple[str, Row | None, list[tuple[str, str]]]]:
    """Each line's name, its effect unless it is a heading, and each run's estimate and (error).

    A treatment's line holds its overall effect. Its columns and their groups are indented below it.
    """
    for treatment, own in rows_by(effects, "treatment").items():
        decimals = decimals_for(each for effect in own for each in effect["runs"] if each)
        for by, groups in rows_by(own, "by").items():
            is_overall = groups[0] is own[0] and by == OVERALL
            if not is_overall:
                yield f"  {visible(by)}", None, [("", "")] * len(groups[0]["runs"])
            for effect in groups:
                name = treatment if is_overall else f"    {with_label(effect, 'group')}"
                yield visible(name), effect, [_figures(each, decimals) for each in effect["runs"]]


def _figures(row: Row | None, decimals: int) -> tuple[str, str]:
    """Blank where the run has no such effect, and a dash where it could not estimate it."""
    if row is None or row["estimate"] is None:
        return "" if row is None else ABSENT, ""
    error = rounded("std_error", row["std_error"], decimals) or ABSENT
    return rounded("estimate", row["estimate"], decimals), f"({error})"


def _run_rows(summary: Row) -> list[list[str]]:
    """The foot of the table: a name, and each run's entry. Rows that no run fills are left out."""
    entries: dict[str, Callable[[Row], Any]] = {
        "Outcome": lambda run: run["outcome"],
        "Rows": lambda run: f"{run['rows_used']:,}",
        "Units": lambda run: f"{run['units']:,}",
        "Periods": lambda run: run["time"] and f"{run['periods']:,}",
        "First period": lambda run: run["time"] and run["time"]["first"],
        "Last period": lambda run: run["time"] and run["time"]["last"],
        "Unit effects": lambda run: run["unit_effects"],
        "Window": lambda run: run["window"],
        "Time effects": lambda run: run["time"] and _time_effects(run["time_effects"]),
        "Clustered by": lambda run: ", ".join(run["cluster"]["by"]),
        "Warnings": lambda run: len(run["warnings"]),
    }
    rows = {name: [entry(run) for run in summary["runs"]] for name, entry in entries.items()}
    return [
        [name, *(ABSENT if each in (None, "") else visible(str(each)) for each in values)]
        for name, values in rows.items()
        if any(values)
    ]


def _time_effects(setting: bool | list[str]) -> str:
    return f"by {', '.join(setting)}" if setting and isinstance(setting, list) else "yes" if setting else "no"


def setting_rows(summary: Row) -> list[list[str]]:
    """Each setting that differs, and each run's value."""
    return [[visible(each["key"]), *map(_spelt, each["values"])] for each in summary["settings"]]


def _spelt(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_spelt, value)) or ABSENT
    if isinstance(value, dict):
        return "{" + ", ".join(f"{visible(key)}: {_spelt(each)}" for key, each in value.items()) + "}"
    return ABSENT if value is None else visible(value) if isinstance(value, str) else json.dumps(value)


def named_changes(summary: Row, changes: Row, everything: bool = False) -> list[tuple[str, str]]:
    """A label and a sentence for the effects of one run that moved, came and went."""
    kinds = {"moved": "Moved", "came": "Came", "went": "Went", "without_error": "No error"}
    several = any(len(run["treatments"]) > 1 for run in summary["runs"])
    lines = []
    for kind, label in kinds.items():
        text = f"{len(changes[kind]):,}"
        if kind == "moved":
            text += f" of {changes['compared']:,} effects, by over {MOVED:g} standard error"
        if names := [_name(each, several) for each in changes[kind]]:
            text += f": {name_some(names, len(names) if everything else _MOST_NAMED)}"
        if names or kind == "moved":
            lines.append((label, visible(text)))
    return lines


def _name(record: Row, with_treatment: bool) -> str:
    name = OVERALL if record["by"] == OVERALL else f"{record['by']}={with_label(record, 'group')}"
    name = f"{record['treatment']}: {name}" if with_treatment else name
    return name if record["move"] is None else f"{name} ({record['move']:+.1f})"


def latex(summary: Row) -> str:
    """A `tabular` that needs no package. Each error is under its estimate, and the settings close it."""
    runs = summary["runs"]

    def line(name: str, cells: Sequence[str]) -> str:
        indent = r"\quad " * ((len(name) - len(name.lstrip())) // 2)
        return " & ".join([indent + latex_escaped(name.lstrip()), *cells]) + r" \\"

    def text_lines(rows: Sequence[Sequence[str]]) -> list[str]:
        return [line(name, [latex_escaped(cell) for cell in cells]) for name, *cells in rows]

    body = []
    for name, effect, figures in _named_rows(summary["effects"]):
        estimates, errors = zip(*figures, strict=True)
        body.append(line(name, [f"$-${each[1:]}" if each.startswith("-") else each for each in estimates]))
        body += [line("", errors)] if effect else []
    settings = [row for row in setting_rows(summary) if row[0] not in _NOT_IN_A_PAPER]
    header = [["", *(f"({place})" for place in range(1, len(runs) + 1))]]
    header.append(["", *(visible(run["name"]) for run in runs)])
    parts = [text_lines(header), body, text_lines([*_run_rows(summary), *settings])]
    ruled = [each for part in parts for each in (r"\hline", *part)]
    return (
        "\n".join([rf"\begin{{tabular}}{{l{'c' * len(runs)}}}", *ruled, r"\hline", r"\end{tabular}"]) + "\n"
    )
