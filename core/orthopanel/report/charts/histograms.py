"""Histograms side by side, optionally stacked by colour."""

from collections.abc import Mapping, Sequence

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.report.drawing import palette
from orthopanel.report.drawing.axes import Panel, panel_grid
from orthopanel.report.drawing.canvas import Canvas
from orthopanel.report.drawing.scales import Range, padded_range


def histogram_chart(
    title: str,
    axis: str,
    samples: Mapping[str, Floats],
    limits: Range | None = None,
    stacks: Sequence[tuple[str, str]] = (),
    stack_of: Ints | None = None,
) -> str:
    """`stacks` holds names and colours, and `stack_of` each value's place in it.

    With `limits` all panels share their bins, and values beyond them count in the end bins.
    """
    colours = [colour for _, colour in stacks] or [palette.BLUE]
    binned = [_bin(values, limits, stack_of, len(colours)) for values in samples.values()]
    panels = [
        Panel(name, padded_range(edges[[0, -1]].tolist()), (0, 1.05 * _tallest(counts)), whole_y=True)
        for name, (edges, counts) in zip(samples, binned, strict=True)
    ]
    canvas = Canvas(title)
    if stacks:
        canvas.legend(("box", colour, name) for name, colour in stacks)
    for (x, y), (edges, counts) in zip(panel_grid(canvas, panels, height=160), binned, strict=True):
        for colour, own, tops in zip(colours, counts, counts.cumsum(axis=0), strict=True):
            canvas.boxes(
                (
                    (x(edges[j]) + 0.4, y(tops[j]), x(edges[j + 1]) - 0.4, y(tops[j] - own[j]))
                    for j in np.flatnonzero(own)
                ),
                colour,
            )
    canvas.footer(axis)
    return canvas.svg()


def _tallest(counts: Ints) -> int:
    return int(counts.sum(axis=0).max(initial=1))


def _bin(values: Floats, limits: Range | None, stack_of: Ints | None, stacks: int) -> tuple[Floats, Ints]:
    known = np.isfinite(values)
    finite = values[known]
    low, high = padded_range(limits or (finite.min(initial=np.inf), finite.max(initial=-np.inf)), padding=0.0)
    bins = int(np.clip(2 * np.sqrt(len(values)), 10, 30))
    place = np.clip((finite - low) / (high - low) * bins, 0, bins - 1).astype(np.int64)
    if stack_of is not None:
        place += bins * stack_of[known]
    return np.linspace(low, high, bins + 1), np.bincount(place, minlength=stacks * bins).reshape(stacks, bins)
