"""One function for each kind of chart. Numbers go in, and SVG text comes out."""

import math
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.report import palette
from orthopanel.report.drawing import (
    FONT_SIZE,
    LINE_HEIGHT,
    MARGIN,
    WIDTH,
    Box,
    Canvas,
    Key,
    Point,
    Range,
    Scale,
    Subplot,
    bulk_range,
    fit_text,
    padded_range,
    panel_grid,
    text_width,
    x_axis,
)
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import counted, exact_percent, label, number
from orthopanel.report.treatments import Row, stands_out

_ROW_HEIGHT = 23
_LABEL_WIDTH = 330
_STANDS_OUT = "Differs from overall"
_ROLES = {palette.ORANGE: "Held out", palette.MID_BLUE: "Trained on", palette.GRID: "Left out as a neighbour"}
_MOST_HEIGHT = 400
_PERIODS_WIDTH = 340


def interval_chart(
    title: str, axis: str, rows: Sequence[tuple[str, Row]], level: float, overall: Row | None = None
) -> str:
    """`overall` is drawn first, and as a line through the other rows."""
    lines = [("Overall", overall), *rows] if overall else list(rows)
    keys: list[Key] = [
        ("dot", palette.BLUE, "Estimate"),
        ("line", palette.BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, f"{exact_percent(level)} simultaneous band"),
    ]
    if any(stands_out(row) and not row.get("is_doubtful") for _, row in rows):
        keys.append(("diamond", palette.ORANGE, _STANDS_OUT))
    if any(row.get("is_doubtful") for _, row in rows):
        keys.append(("dot", palette.MUTED, "Less reliable"))
    has_revenue_line = lines[0][1].get("p_minus_one") is not None
    if has_revenue_line:
        keys.append(("line", palette.GREEN, "−1: revenue does not change"))
    canvas = Canvas(title, keys)

    values = [number(row["estimate"], row["std_error"]) for _, row in lines]
    names = [label(name) for name, _ in lines]
    widest = max(text_width(fit_text(name, _LABEL_WIDTH, FONT_SIZE), FONT_SIZE) for name in names)
    left = MARGIN + max(widest, 56) + 12
    right = WIDTH - MARGIN - max(text_width(value, FONT_SIZE, bold=True) for value in values) - 12
    x = Scale(
        *_limits([row for _, row in lines if not row.get("is_doubtful")], has_revenue_line), left, right
    )
    top, bottom = canvas.bottom, canvas.bottom + len(lines) * _ROW_HEIGHT + 6
    x_axis(canvas, x, top, bottom)
    canvas.line([(x(0), top), (x(0), bottom)], palette.MUTED)
    if has_revenue_line:
        canvas.line([(x(-1), top), (x(-1), bottom)], palette.GREEN, 1.5)
    for position, (name, value, (_, row)) in enumerate(zip(names, values, lines, strict=True)):
        y, bold = top + (position + 0.5) * _ROW_HEIGHT, row is overall
        canvas.text(left - 12, y, name, max_width=_LABEL_WIDTH, anchor="end", bold=bold)
        canvas.text(WIDTH - MARGIN, y, value, anchor="end", bold=bold)
        if row["estimate"] is not None:
            _draw_estimate(canvas, x, y, row, bold)
    if overall and rows and overall["estimate"] is not None:
        place = x(overall["estimate"])
        canvas.line([(place, top + _ROW_HEIGHT / 2), (place, bottom)], palette.INK, dashed=True)
    canvas.bottom = bottom + 1.4 * LINE_HEIGHT
    return canvas.svg(axis, (left + right) / 2)


def _limits(rows: Sequence[Row], with_minus_one: bool) -> Range:
    """Zero and every estimate. A band far wider than is typical is cut, or it would flatten the rest."""
    estimates = [
        0.0,
        -1.0 * with_minus_one,
        *(row["estimate"] for row in rows if row["estimate"] is not None),
    ]
    bands = [(row["band_low"], row["band_high"]) for row in rows if row["band_low"] is not None]
    typical = median(high - low for low, high in bands) if bands else 0.0
    reach = max(2 * typical, max(estimates) - min(estimates))
    floor, ceiling = min(estimates) - reach, max(estimates) + reach
    return padded_range([*estimates, *(min(max(end, floor), ceiling) for band in bands for end in band)])


def _draw_estimate(canvas: Canvas, x: Scale, y: float, row: Row, is_overall: bool) -> None:
    dark, pale = (
        (palette.ORANGE, palette.PALE_ORANGE) if stands_out(row) else (palette.BLUE, palette.PALE_BLUE)
    )
    if is_overall:
        dark, pale = palette.INK, palette.GREY
    if row.get("is_doubtful"):
        dark, pale = palette.MUTED, palette.GRID
    if row["band_low"] is not None:
        canvas.boxes([(x(row["band_low"]), y - 5, x(row["band_high"]), y + 5)], pale)
        canvas.line([(x(row["ci_low"]), y), (x(row["ci_high"]), y)], dark, 2)
        for end, outward in ((row["band_low"], -7), (row["band_high"], 7)):
            if not x.holds(end):
                canvas.polygon([(x(end), y - 6), (x(end) + outward, y), (x(end), y + 6)], dark)
    if not x.holds(row["estimate"]):
        return
    if stands_out(row):
        canvas.diamond(x(row["estimate"]), y, dark)
    else:
        canvas.dots([(x(row["estimate"]), y)], dark)


def ranking_chart(title: str, axis: str, rows: Sequence[Row], level: float, overall: float | None) -> str:
    """Every row must have an estimate."""
    ranked = list(enumerate(sorted(rows, key=lambda row: row["estimate"]), start=1))
    width = max(len(rows) / MOST_LISTED, 1.0)
    ranked = [ranked[int((place + 0.5) * width)] for place in range(min(len(rows), MOST_LISTED))]
    inferred = [(rank, row) for rank, row in ranked if row["band_low"] is not None]
    reach = median(row["band_high"] - row["estimate"] for _, row in inferred) if inferred else 0.0
    low, high = bulk_range([row["estimate"] for row in rows])
    limits = padded_range([low - reach, high + reach, 0.0, overall or 0.0])

    keys: list[Key] = [
        ("dot", palette.BLUE, "Estimate"),
        ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, f"{exact_percent(level)} simultaneous band"),
        ("dashes", palette.INK, "Overall"),
    ]
    if any(stands_out(row) for _, row in ranked):
        keys.append(("dot", palette.ORANGE, _STANDS_OUT))
    canvas = Canvas(title, keys)
    [(x, y)] = panel_grid(canvas, [Subplot(axis, (0, len(rows) + 1), limits, whole_x=True)], height=260)
    half = 0.5 * width if len(rows) > 150 else 0.4
    for kind, colour in (("band", palette.PALE_BLUE), ("ci", palette.MID_BLUE)):
        canvas.boxes(
            (
                (x(k - half), y(row[f"{kind}_high"]), x(k + half), y(row[f"{kind}_low"]))
                for k, row in inferred
            ),
            colour,
        )
    canvas.line([(x.start, y(0)), (x.end, y(0))], palette.MUTED)
    if overall is not None:
        canvas.line([(x.start, y(overall)), (x.end, y(overall))], palette.INK, dashed=True)
    for marked, colour, radius in ((False, palette.BLUE, 1.6), (True, palette.ORANGE, 2.6)):
        points = ((x(k), y(row["estimate"])) for k, row in ranked if stands_out(row) == marked)
        canvas.dots(points, colour, radius)
    return canvas.svg("Groups, ranked from the lowest estimate to the highest")


def curve_chart(title: str, curves: Mapping[str, Sequence[Row]], level: float, overall: float) -> str:
    points = [point for curve in curves.values() for point in curve]
    effects = padded_range(point[end] for point in points for end in ("band_low", "band_high"))
    panels = [
        Subplot(name, padded_range((point["value"] for point in curve), padding=0.0), effects)
        for name, curve in curves.items()
    ]
    keys: list[Key] = [
        ("line", palette.BLUE, "Estimate"),
        ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, f"{exact_percent(level)} uniform band"),
        ("dashes", palette.INK, "Overall"),
    ]
    canvas = Canvas(title, keys)
    grid = panel_grid(canvas, panels, height=200 if len(panels) < 3 else 140)
    for (x, y), curve in zip(grid, curves.values(), strict=True):
        _draw_curve(canvas, x, y, curve, "value", (overall, palette.INK, True))
    return canvas.svg("The modifier’s value")


def _draw_curve(
    canvas: Canvas, x: Scale, y: Scale, points: Sequence[Row], along: str, rule: tuple[float, str, bool]
) -> None:
    """The band, the interval and the estimate. `rule` is a level line's height, colour and dashing."""

    def trace(key: str) -> list[Point]:
        return [(x(point[along]), y(point[key])) for point in points]

    for kind, colour in (("band", palette.PALE_BLUE), ("ci", palette.MID_BLUE)):
        canvas.polygon(trace(f"{kind}_low") + trace(f"{kind}_high")[::-1], colour)
    height, colour, dashed = rule
    canvas.line([(x.start, y(height)), (x.end, y(height))], colour, dashed=dashed)
    canvas.line(trace("estimate"), palette.BLUE, 2)


def response_chart(title: str, paths: Mapping[str, Sequence[Row]], level: float) -> str:
    """Each path holds its group's rows of the responses table that have an error."""
    rows = [row for path in paths.values() for row in path]
    ends = [row[end] for row in rows if row["kind"] == "lasting" for end in ("band_low", "band_high")]
    limits = padded_range([0.0, *ends, *(row["estimate"] for row in rows if row["kind"] == "one_off")])
    horizons = padded_range(row["horizon"] for row in rows)
    keys: list[Key] = [
        ("line", palette.BLUE, "A lasting change"),
        ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, "Band over the horizons"),
        ("dot", palette.ORANGE, "A change for one period"),
    ]
    canvas = Canvas(title, keys)
    panels = [Subplot(name, horizons, limits, whole_x=True) for name in paths]
    for (x, y), path in zip(
        panel_grid(canvas, panels, 200 if len(paths) < 3 else 140), paths.values(), strict=True
    ):
        lasting, one_off = ([row for row in path if row["kind"] == kind] for kind in ("lasting", "one_off"))
        _draw_curve(canvas, x, y, lasting, "horizon", (0.0, palette.MUTED, False))
        for row in one_off:
            canvas.line([(x(row["horizon"]), y(row[end])) for end in ("ci_low", "ci_high")], palette.ORANGE)
        canvas.dots(((x(row["horizon"]), y(row["estimate"])) for row in one_off), palette.ORANGE, 2.5)
    return canvas.svg("Periods since the change began")


def event_chart(title: str, path: Sequence[Row], level: float) -> str:
    """`path` holds the rows of the event study's table that have an error."""
    keys: list[Key] = [
        ("dot", palette.BLUE, "Effect"),
        ("dot", palette.MUTED, "Placebo, before adoption"),
        ("box", palette.MID_BLUE, f"{exact_percent(level)} interval"),
        ("box", palette.PALE_BLUE, "Band over the whole path"),
    ]
    canvas = Canvas(title, keys)
    times = (min(path[0]["since"], 0) - 0.6, max(path[-1]["since"], 0) + 0.6)
    [(x, y)] = panel_grid(canvas, [Subplot("", times, _limits(path, False), whole_x=True)], height=260)
    half = 0.5 if len(path) > 60 else 0.2
    for kind, colour in (("band", palette.PALE_BLUE), ("ci", palette.MID_BLUE)):
        ends = ((row["since"], row[f"{kind}_high"], row[f"{kind}_low"]) for row in path)
        canvas.boxes(((x(at - half), y(high), x(at + half), y(low)) for at, high, low in ends), colour)
    canvas.line([(x.start, y(0)), (x.end, y(0))], palette.MUTED)
    canvas.line([(x(-0.5), y.start), (x(-0.5), y.end)], palette.INK, dashed=True)
    for is_before, colour in ((True, palette.MUTED), (False, palette.BLUE)):
        points = ((x(row["since"]), y(row["estimate"])) for row in path if (row["since"] < 0) == is_before)
        canvas.dots(points, colour, 1.6 if len(path) > 60 else 3.5)
    return canvas.svg("Periods since adoption")


def evidence_chart(title: str, axis: str, groups: Mapping[str, tuple[float, Sequence[Row]]]) -> str:
    """Each group has its slope and its bins."""
    panels, lines = [], []
    for name, (slope, bins) in groups.items():
        across = [row["treatment_residual"] for row in bins]
        lines.append([(end, slope * end) for end in (min(across), max(across))])
        heights = [*(row["outcome_residual"] for row in bins), *(height for _, height in lines[-1])]
        panels.append(Subplot(name, padded_range(across), padded_range(heights)))
    keys: list[Key] = [
        ("dot", palette.BLUE, "Mean of a bin of rows"),
        ("line", palette.ORANGE, "The estimate"),
    ]
    canvas = Canvas(title, keys)
    grid = panel_grid(canvas, panels, 220 if len(panels) < 3 else 140)
    for (x, y), line, (_, bins) in zip(grid, lines, groups.values(), strict=True):
        canvas.line([(x(across), y(height)) for across, height in line], palette.ORANGE, 2)
        canvas.dots(
            ((x(row["treatment_residual"]), y(row["outcome_residual"])) for row in bins), palette.BLUE, 3
        )
    return canvas.svg(axis)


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
    panels = []
    for name, (edges, counts) in zip(samples, binned, strict=True):
        tallest = int(counts.sum(axis=0).max(initial=1))
        panels.append(Subplot(name, padded_range(edges[[0, -1]].tolist()), (0, 1.05 * tallest), whole_y=True))
    canvas = Canvas(title, [("box", colour, name) for name, colour in stacks])
    for (x, y), (edges, counts) in zip(panel_grid(canvas, panels, height=160), binned, strict=True):
        for colour, own, tops in zip(colours, counts, counts.cumsum(axis=0), strict=True):
            canvas.boxes(
                (
                    (x(edges[j]) + 0.4, y(tops[j]), x(edges[j + 1]) - 0.4, y(tops[j] - own[j]))
                    for j in np.flatnonzero(own)
                ),
                colour,
            )
    return canvas.svg(axis)


def _bin(values: Floats, limits: Range | None, stack_of: Ints | None, stacks: int) -> tuple[Floats, Ints]:
    known = np.isfinite(values)
    finite = values[known]
    low, high = padded_range(limits or (finite.min(initial=np.inf), finite.max(initial=-np.inf)), padding=0.0)
    bins = int(np.clip(2 * np.sqrt(len(values)), 10, 30))
    place = np.clip((finite - low) / (high - low) * bins, 0, bins - 1).astype(np.int64)
    if stack_of is not None:
        place += bins * stack_of[known]
    return np.linspace(low, high, bins + 1), np.bincount(place, minlength=stacks * bins).reshape(stacks, bins)


def fold_chart(folds: Sequence[Row], axis: str) -> str:
    """`folds` is one round of the layout."""
    held_out = [_held_out(fold) for fold in folds]
    max_width = min(max(text_width(text, FONT_SIZE) for text in held_out), _PERIODS_WIDTH)
    left, right = MARGIN + 62, WIDTH - MARGIN - max_width - 10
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
    canvas = Canvas(
        "Fold layout", [("box", colour, name) for colour, name in _ROLES.items() if cells[colour]]
    )
    top = canvas.bottom + 4
    for colour, boxes in cells.items():
        canvas.boxes(((a, top + b, c, top + d) for a, b, c, d in boxes), colour)
    for row in range(0, len(folds), math.ceil(LINE_HEIGHT / height)):
        y = top + (row + 0.5) * height
        canvas.text(left - 8, y, f"Fold {folds[row]['fold']}", anchor="end")
        canvas.text(right + 10, y, held_out[row], max_width=max_width, colour=palette.MUTED)
    canvas.bottom = top + len(folds) * height + 8
    return canvas.svg(axis, (left + right) / 2)


def _held_out(fold: Row) -> str:
    if fold["first_period"] is None:
        return counted(fold["rows"], "row")
    return " to ".join(dict.fromkeys([fold["first_period"], fold["last_period"]]))


def fit_chart(fits: Mapping[str, Sequence[Row]], folds: int) -> str:
    known = {name: [row for row in rows if row["r2"] is not None] for name, rows in fits.items()}
    limits = padded_range([0.0, 1.0, *(row["r2"] for rows in known.values() for row in rows)])
    canvas = Canvas("R² on each fold’s held-out rows")
    panels = [Subplot(name, (-0.5, folds - 0.5), limits, whole_x=True) for name in known]
    for (x, y), rows in zip(panel_grid(canvas, panels), known.values(), strict=True):
        canvas.dots(((x(row["fold"]), y(row["r2"])) for row in rows), palette.BLUE, 4 if folds <= 20 else 2)
    return canvas.svg("Fold")


def autocorrelation_chart(series: Mapping[str, Sequence[Row]]) -> str:
    """The rows are those of `checks.judged`."""
    everything = [row for rows in series.values() for row in rows]
    reach = 1.15 * max(abs(value) for row in everything for value in (row["autocorrelation"], *row["limits"]))
    lags = (0.4, max(row["lag"] for row in everything) + 0.6)
    keys: list[Key] = [("box", palette.BLUE, "Autocorrelation"), ("dashes", palette.MUTED, "Warning limit")]
    if any(row["warns"] for row in everything):
        keys.append(("box", palette.ORANGE, "Raises the warning"))
    canvas = Canvas("Autocorrelation of the residuals", keys)
    panels = [Subplot(name, lags, (-reach, reach), whole_x=True) for name in series]
    for (x, y), rows in zip(panel_grid(canvas, panels), series.values(), strict=True):
        for row in rows:
            lag = row["lag"]
            bar = (x(lag - 0.2), y(row["autocorrelation"]), x(lag + 0.2), y(0))
            canvas.boxes([bar], palette.ORANGE if row["warns"] else palette.BLUE)
            for limit in map(y, row["limits"]):
                canvas.line([(x(lag - 0.4), limit), (x(lag + 0.4), limit)], palette.MUTED, dashed=True)
    return canvas.svg("Lag, in periods")
