"""Which blocks each fold holds out, trains on and leaves aside."""

import math
from collections.abc import Sequence

from orthopanel.report.drawing import palette
from orthopanel.report.drawing.canvas import FONT_SIZE, LINE_HEIGHT, MARGIN, WIDTH, Box, Canvas
from orthopanel.report.drawing.text import text_width
from orthopanel.report.formatting import counted
from orthopanel.report.treatments import Row

_ROLES = {palette.ORANGE: "Held out", palette.MID_BLUE: "Trained on", palette.GRID: "Left out as a neighbour"}
_MOST_HEIGHT = 400
_LABEL_ROOM = 340


def fold_chart(folds: Sequence[Row], axis: str) -> str:
    """`folds` is one round of the layout."""
    held_out = [_held_out(fold) for fold in folds]
    room = min(max(text_width(text, FONT_SIZE) for text in held_out), _LABEL_ROOM)
    left, right = MARGIN + 62, WIDTH - MARGIN - room - 10
    width, height = (right - left) / len(folds), min(LINE_HEIGHT, _MOST_HEIGHT / len(folds))
    gap = min(1.0, height / 10)

    cells: dict[str, list[Box]] = {colour: [] for colour in _ROLES}
    for row, fold in enumerate(folds):
        # A run of format 1 trains on whole folds only.
        whole, halves = fold["training_folds"], fold.get("half_training_folds", [])
        upper, lower = row * height + gap, (row + 1) * height - gap
        for block in range(len(folds)):
            role = palette.ORANGE if block == row else palette.MID_BLUE if block in whole else palette.GRID
            start, end = left + block * width + gap, left + (block + 1) * width - gap
            if block in halves:
                middle = (start + end) / 2
                far, (start, end) = ((start, middle), (middle, end))[:: 1 if block < row else -1]
                cells[palette.MID_BLUE].append((far[0], upper, far[1], lower))
            cells[role].append((start, upper, end, lower))
    canvas = Canvas("Fold layout")
    canvas.legend(("box", colour, name) for colour, name in _ROLES.items() if cells[colour])
    top = canvas.bottom + 4
    for colour, boxes in cells.items():
        canvas.boxes(((a, top + b, c, top + d) for a, b, c, d in boxes), colour)
    for row in range(0, len(folds), math.ceil(LINE_HEIGHT / height)):
        y = top + (row + 0.5) * height
        canvas.text(left - 8, y, f"Fold {folds[row]['fold']}", anchor="end")
        canvas.text(right + 10, y, held_out[row], room=room, colour=palette.MUTED)
    canvas.bottom = top + len(folds) * height + 8
    canvas.footer(axis, (left + right) / 2)
    return canvas.svg()


def _held_out(fold: Row) -> str:
    if fold["first_period"] is None:
        return counted(fold["rows"], "row")
    return " to ".join(dict.fromkeys([fold["first_period"], fold["last_period"]]))
