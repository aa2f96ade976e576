"""The one-file page of a price test's result, and the sentences that the terminal shares with it."""

from orthopanel.exports import with_label
from orthopanel.report import palette, tables
from orthopanel.report.charts import interval_chart
from orthopanel.report.drawing import (
    FONT_SIZE,
    LINE_HEIGHT,
    MARGIN,
    WIDTH,
    Canvas,
    Key,
    Point,
    Scale,
    Subplot,
    padded_range,
    panel_grid,
    text_width,
    x_axis,
)
from orthopanel.report.formatting import (
    MISSING,
    counted,
    exact_percent,
    listing,
    number,
    p_statement,
    percent,
    quoted,
    span,
)
from orthopanel.report.page import Block, Figure, Finding, Section, render_page
from orthopanel.report.treatments import Row

TITLE = "The result of a price test"
_MOST_DRAWN = 30
_PATHS = {
    "price": "Price",
    "sales": "Units sold",
    "relative_price": "Price, less the item’s common moves",
    "relative_sales": "Units sold, less the item’s common moves",
}
_BESIDE = {
    "all_items": "All of a store’s items, moved or not",
    "against_unmoved": "Moved items against the others",
}


def signed_percent(share: float | None) -> str:
    return MISSING if share is None else f"{share:+z.1%}".replace("-", "−")


def arm_name(arm: Row) -> str:
    return signed_percent(arm["change"]) if arm["change"] else "No change"


def design(test: Row) -> str:
    strata = f" in {test['strata']:,} strata" if test["strata"] > 1 else ""
    when = f", {counted(test['periods'], 'period')} from {test['start']} to {test['end']}" * bool(
        test["start"]
    )
    return f"{test['assigned']:,} values of {quoted(test['by'])}{strata}{when}"


def estimates(test: Row) -> list[tuple[str, Row]]:
    """The overall results that there are, each under its name."""
    named = {"elasticity": "The test", **_BESIDE, "forecast": "The model’s forecast"}
    return [
        (name, test[key]) for key, name in named.items() if test[key] and test[key]["estimate"] is not None
    ]


def verdict(test: Row) -> str:
    """How the test compares with the model. Empty without both."""
    forecast = test["forecast"]
    if not forecast or forecast["p_value"] is None:
        return ""
    found = (
        f"From earlier periods, the model forecast {number(forecast['estimate'], forecast['std_error'])}. "
        f"The test found {forecast['ratio']:.2f} times that"
    ).replace("found -", "found −")
    if forecast["p_value"] < 1 - test["level"]:
        return f"{found}, which is more than chance explains ({p_statement(forecast['p_value'])})."
    return f"{found}. Chance could explain the difference ({p_statement(forecast['p_value'])})."


def checks(test: Row) -> list[tuple[str, str]]:
    prices, balance, dropouts = (test["checks"][name] for name in ("prices", "balance", "dropouts"))
    p_values = [each for each in balance.values() if each is not None]
    gone = [*dropouts["dropped_out"], *dropouts["not_in_data"]]
    is_unlike = any(each["code"] == "arms_differ" for each in test["warnings"])
    alike = "Not compared."
    if p_values:
        alike = (
            f"The arms {'differed' if is_unlike else 'were alike'} in the levels and trends of prices and "
            f"sales, over {counted(test['baseline_periods'], 'period')} "
            f"(smallest {p_statement(min(p_values))})."
        )
    return [
        ("Prices", f"They moved {prices['compliance']:z.0%} as far as planned.".replace("-", "−")),
        ("Beforehand", alike),
        ("Dropouts", f"{listing(gone)}." if gone else "None."),
        (
            "Zero sales",
            f"{percent(test['zero_rows'] / test['rows'])} of {counted(test['rows'], 'row')}, all counted.",
        ),
    ]


def result_page(test: Row) -> str:
    sections = [
        Section("arms", "The arms", _arms(test)),
        Section("groups", "Groups", _groups(test)),
        Section("checks", "Checks", [f"{name}: {text}" for name, text in checks(test)]),
        Section("reading", "How to read this", _reading(test)),
    ]
    settings = ("by", "where", "start", "end", "baseline_periods", "compared_within", "level")
    return render_page(
        test,
        sections,
        {"test": {key: test[key] for key in settings if test[key] is not None}},
        title=TITLE,
        subtitle=design(test),
        findings=[_finding(test)],
        config_title="Settings",
        config_sentence="What was assigned, when, and within what the arms were compared.",
    )


def _finding(test: Row) -> Finding:
    found = test["elasticity"]
    if found["estimate"] is None:
        return Finding("The test gives no elasticity.", ["The prices did not clearly follow the plan."])
    headline = (
        f"The elasticity is {number(found['estimate'], found['std_error'])}, with a "
        f"{exact_percent(test['level'])} interval of {span(found['low'], found['high'], found['std_error'])}."
    )
    chart = _interval_chart("The elasticity", estimates(test), test["level"])
    return Finding(headline, [*filter(None, [verdict(test)]), Figure(("elasticity",), chart)])


def _interval_chart(title: str, rows: list[tuple[str, Row]], level: float) -> str:
    canvas = Canvas(
        title, [("dot", palette.BLUE, "Estimate"), ("line", palette.BLUE, f"{exact_percent(level)} interval")]
    )
    left = MARGIN + max(text_width(name, FONT_SIZE) for name, _ in rows) + 12
    x = Scale(
        *padded_range([0.0, *(row[end] for _, row in rows for end in ("low", "high"))]), left, WIDTH - 70
    )
    top, bottom = canvas.bottom, canvas.bottom + 1.3 * LINE_HEIGHT * len(rows)
    x_axis(canvas, x, top, bottom)
    canvas.line([(x(0), top), (x(0), bottom)], palette.MUTED)
    for place, (name, row) in enumerate(rows):
        y, colour = (
            top + 1.3 * LINE_HEIGHT * (place + 0.5),
            palette.ORANGE if "ratio" in row else palette.BLUE,
        )
        canvas.text(left - 12, y, name, anchor="end", bold=place == 0)
        canvas.text(
            WIDTH - MARGIN, y, number(row["estimate"], row["std_error"]), anchor="end", bold=place == 0
        )
        canvas.line([(x(row["low"]), y), (x(row["high"]), y)], colour, 2)
        canvas.dots([(x(row["estimate"]), y)], colour)
    canvas.bottom = bottom + 1.4 * LINE_HEIGHT
    return canvas.svg("Percent change in units for a price 1% higher", (left + WIDTH - 70) / 2)


def _arms(test: Row) -> list[Block]:
    columns = [
        tables.text("Planned change", "name"),
        tables.count("Assigned", "assigned"),
        tables.numeric("Change in price", "price_change", signed_percent),
        tables.numeric("Change in units", "sales_change", signed_percent),
    ]
    has_controls = any(arm["change"] == 0 for arm in test["arms"])
    table = tables.make_table("arms-table", columns, [arm | {"name": arm_name(arm)} for arm in test["arms"]])
    text = f"Changes are against {'the controls' if has_controls else 'the mean of the arms'}."
    return [*([Figure(("arms",), _arms_chart(test))] if len(test["times"]) > 1 else []), table, text]


def _arms_chart(test: Row) -> str:
    before, arms = test["baseline_periods"], test["arms"]
    cuts, rises = (
        [palette.ORANGE, *palette.CATEGORIES[3:7]],
        [palette.BLUE, *palette.CATEGORIES[:3], palette.GREY],
    )
    colours = [
        (cuts if arm["change"] < 0 else rises).pop(0) if arm["change"] else palette.MUTED for arm in arms
    ]
    keys: list[Key] = [("line", colour, arm_name(arm)) for colour, arm in zip(colours, arms, strict=True)]
    canvas = Canvas(
        f"Each arm’s prices and sales, in percent against its own mean{' before the test' * (before > 0)}",
        [*keys, ("box", palette.GREY, "The test")],
    )
    periods = (0.5 - before, len(test["times"]) - before + 0.5)
    panels = [
        Subplot(title, periods, padded_range(100 * (x or 0) for arm in arms for x in arm[key]), whole_x=True)
        for key, title in _PATHS.items()
    ]
    for (x, y), key in zip(panel_grid(canvas, panels, 170), _PATHS, strict=True):
        canvas.boxes([(x(0.5), y.end - 5, x.end, y.end)], palette.GREY)
        canvas.line([(x(0.5), y.start), (x(0.5), y.end)], palette.INK, dashed=True)
        for colour, arm in zip(colours, arms, strict=True):
            points: list[Point] = [
                (x(place + 1 - before), y(100 * value))
                for place, value in enumerate(arm[key])
                if value is not None
            ]
            canvas.line(points, colour, 1.8)
    return canvas.svg(f"Periods of the test. Period 1 is {test['start']}.")


def _groups(test: Row) -> list[Block]:
    blocks: list[Block] = []
    for by in dict.fromkeys(group["by"] for group in test["groups"]):
        own = [group for group in test["groups"] if group["by"] == by]
        rows = [
            (with_label(each, "group"), each | {"ci_low": each["low"], "ci_high": each["high"]})
            for each in own
        ]
        if len(rows) <= _MOST_DRAWN:
            blocks.append(
                Figure(("groups", by), interval_chart(f"By {by}", "Elasticity", rows, test["level"]))
            )
    columns = [
        tables.text("By", "by"),
        tables.named("Group", "group"),
        tables.estimate("Elasticity"),
        tables.estimate("Std. error", "std_error"),
        tables.computed("Its interval", lambda row: span(row["low"], row["high"], row["std_error"]), "low"),
        tables.estimate("The model’s", "forecast"),
    ]
    return [*blocks, tables.make_table("groups-table", columns, test["groups"])] if test["groups"] else []


def _reading(test: Row) -> list[Block]:
    return [
        "The elasticity is the assignment’s effect on log sales over its effect on the log price that was "
        "charged. Its error is that of the draw of the arms. It describes these items, stores and periods: "
        "buyers and rivals may answer a lasting change differently.",
        *(note["message"] for note in test["notes"]),
    ]
