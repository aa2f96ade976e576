"""What `compare` prints."""

import sys
from typing import Any

from orthopanel.comparing import layout
from orthopanel_cli.display.text import GAP, bold, column_widths, facts, grid, prose, shortened
from orthopanel_cli.streams import terminal_width

# A name cut any shorter could not be recognised.
_LEAST_NAME_WIDTH = 24


def comparison_lines(summary: dict[str, Any], everything: bool) -> list[str]:
    effects, names = summary["effects"], [run["name"] for run in summary["runs"]]
    shown = effects if everything else layout.excerpt(effects)
    cells = layout.side_by_side(summary, shown)
    if not everything and (width := terminal_width(sys.stdout)):
        room = max(width - sum(each + len(GAP) for each in column_widths(cells)[1:]), _LEAST_NAME_WIDTH)
        cells = [[shortened(name, room), *rest] for name, *rest in cells]
    legend = f"Standard errors are in brackets. A move is the change from {names[0]}, in its standard errors."
    if hidden := len(effects) - len(shown):
        legend += f" Of a column with many groups, these moved most. --all adds the other {hidden:,}."
    lines = [*grid(cells, [True, *[False] * (len(cells[0]) - 1)]), "", *prose(legend)]
    for changes in summary["changes"]:
        lines += ["", *map(bold, prose(f"{changes['run']} against {changes['against']}"))]
        lines += facts(layout.named_changes(summary, changes, everything))
    settings = layout.setting_rows(summary)
    lines += ["", bold("Settings that differ") if settings else "The settings are the same."]
    return lines + (grid([["", *names], *settings], [True] * (len(names) + 1)) if settings else [])
