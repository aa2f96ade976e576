"""The one-file summary of a plan of prices."""

import math

import polars as pl

from orthopanel.exports import PRICES_TITLE
from orthopanel.report import palette, tables
from orthopanel.report import wording as words
from orthopanel.report.charts import histogram_chart
from orthopanel.report.formatting import MISSING, counted, exact_percent, percent
from orthopanel.report.page import Block, Cell, Figure, Finding, Header, ReportTable, Section, render_page
from orthopanel.report.treatments import Row
from orthopanel.results import Prices

_MOST_ROWS = 100
# How the flag of a row begins that keeps its price because something is wrong with it.
HELD = "held: "
_FLAGS = tables.remarks("Flag", "flag", "codes")
_LIMITS = {
    "max_change": "The largest step",
    "stay_in_range": "The range of prices seen",
    "min_margin": "The least margin",
    "endings": "Price endings",
    "round_to": "Rounding",
    "same_price": "One price across a zone",
    "require": "The gain must be certain",
    "keep_order": "The order within a family",
    "gaps": "Gaps between prices",
    "lock": "Locked prices",
    "min_change": "The least step",
    "max_changes": "The number of changes",
    "max_index_change": "The price index",
    "max_units_loss": "The loss of units",
}


def summary_page(prices: Prices) -> str:
    summary = prices.summary
    has_profit = summary["profit_change"]["estimate"] is not None
    measure = summary["rules"]["objective"] if summary["rules"] else "profit" if has_profit else "revenue"
    numbered = pl.format("row {}", pl.int_range(1, pl.len() + 1))
    rows = prices.frame.select(
        *("new_price", "action", "limited_by", "flag", "elasticity", "elasticity_low", "elasticity_high"),
        name=numbered if prices.names is None else prices.names,
        price=prices.today,
        tested=pl.col("tested").replace_strict({True: "yes", False: "no"})
        if summary["basis"]["experiment"]
        else pl.lit(None),
        **{f"gain{end}": f"{measure}_change{end}" for end in ("", "_low", "_high")},
    ).with_columns(
        step=pl.col("new_price") / pl.col("price") - 1,
        # Roughly, which is enough to round and to rank by.
        std_error=(pl.col("elasticity_high") - pl.col("elasticity_low")) / 4,
    )
    moved = rows.filter(pl.col("action").is_in(["raise", "cut"]))
    sections = [
        _changes(moved, summary),
        _rules(summary),
        _largest(moved, measure),
        _held(rows, summary),
        _tests(rows),
        _reading(summary),
    ]
    kind = "A recommendation" if summary["rules"] else "A plan"
    return render_page(
        summary,
        sections,
        {key: summary[key] for key in ("basis", "rules") if summary[key]},
        title=PRICES_TITLE,
        subtitle=f"{kind} for {counted(summary['rows'], 'row')}",
        findings=[_finding(summary, measure)],
        config_title="Settings",
        config_sentence="The estimates and any rules that were used.",
    )


def _finding(summary: Row, measure: str) -> Finding:
    total, moved = summary[f"{measure}_change"], summary["actions"]["raise"] + summary["actions"]["cut"]
    rows = words.total_rows(summary)
    if not moved:
        return Finding("No price changes.", [f"Of the rows: {words.actions(summary)}."])
    subject = f"Changing {moved:,} of {counted(summary['rows'], 'price')}"
    if total["estimate"] is None:
        return Finding(f"{subject} has no estimate.", ["The run has no elasticity for these rows."])
    size = words.amount(abs(total["estimate"]), total["estimate"], signed=False)
    headline = (
        f"{subject} {'lowers' if total['estimate'] < 0 else 'raises'} {measure} by about {size} a period."
    )
    if total["low"] is None or total["low"] < 0 < total["high"]:
        headline += " The data cannot tell that from zero."
    titles = ("Total", "Today", "Change", f"{exact_percent(summary['level'])} interval", "Change in percent")
    headers = [Header(title, "number" if place else "text") for place, title in enumerate(titles)]
    table = ReportTable("totals-table", headers, [[Cell(text) for text in row] for row in rows])
    sentences = [words.optimism(summary), f"Actions: {words.actions(summary)}.", f"{words.basis(summary)}."]
    return Finding(headline, [table, *filter(None, sentences)])


def _changes(moved: pl.DataFrame, summary: Row) -> Section:
    steps, blocks = moved["step"].to_numpy(), list[Block]()
    if len(steps):
        reach, colours = 100 * float(abs(steps).max()), [("Cut", palette.ORANGE), ("Raise", palette.BLUE)]
        svg = histogram_chart(
            "The prices that change",
            "Change in price, in percent",
            {"Rows": 100 * steps},
            (-reach, reach),
            colours,
            (steps > 0) * 1,
        )
        blocks.append(Figure(("changes",), svg))
    if moved.height and summary["index_change"] is not None:
        change = f"{summary['index_change']:+z.2%}".replace("-", "−")
        blocks.append(f"Weighted by today’s revenue, prices change by {change} on average.")
    return Section("changes", "The changes", blocks)


def _rules(summary: Row) -> Section:
    if not summary["rules"]:
        return Section("rules", "What the rules cost", [])
    costs, counts, measure = words.rule_costs(summary), summary["limited_by"], summary["rules"]["objective"]
    rows = [
        {
            "what": _LIMITS[rule],
            "rule": rule,
            "rows": counts.get(rule, 0),
            "cost": summary["rule_costs"].get(rule),
        }
        for rule in costs | counts
    ]
    columns = [
        tables.text("What keeps prices from going further", "what"),
        tables.text("Rule", "rule"),
        tables.count("Rows", "rows"),
        tables.computed(f"Cost in {measure}", lambda row: costs.get(row["rule"], MISSING), "cost"),
    ]
    text = (
        f"A rule’s cost is how much more {measure} a period the estimates promise without it, if the others "
        "stay. For the largest step, it is what twice the step would add. The costs do not add up."
        + " They are estimated from a sample of the rows."
        * summary["rule_costs_sampled"]
    )
    blocks: list[Block] = [
        text,
        tables.make_table("limits-table", columns, rows),
        words.best_possible(summary),
    ]
    return Section("rules", "What the rules cost", blocks)


def _held(rows: pl.DataFrame, summary: Row) -> Section:
    held = rows.filter(pl.col("flag").str.starts_with(HELD))
    text = f"Something is wrong with {counted(summary['rows_held'], 'row')}, so the price stays."
    text += f" These are the first {_MOST_ROWS}." * (held.height > _MOST_ROWS)
    table = tables.make_table("held-table", [*_about_a_row()[:2], _FLAGS], held.head(_MOST_ROWS).to_dicts())
    return Section("held", "Rows that were held", [text, table] if held.height else [])


def _largest(moved: pl.DataFrame, measure: str) -> Section:
    shown = (
        moved.top_k(_MOST_ROWS, by=pl.col("gain").abs())
        .sort("gain", descending=True, nulls_last=True)
        .to_dicts()
    )

    def gain(row: Row, end: str = "") -> str:
        return words.amount(
            row[f"gain{end}"],
            max(abs(row[key] or 0.0) for key in ("gain", "gain_low") if math.isfinite(row[key] or 0.0)),
        )

    def interval(row: Row) -> str:
        return MISSING if row["gain"] is None else f"{gain(row, '_low')} to {gain(row, '_high')}"

    columns = [
        *_about_a_row(),
        tables.numeric("New price", "new_price", _price),
        tables.numeric("Step", "step", lambda step: ("+" if step > 0 else "−") + percent(abs(step))),
        tables.computed(f"Change in {measure}", gain, "gain"),
        tables.computed("Its interval", interval),
        tables.text("Limited by", "limited_by"),
        _FLAGS,
    ]
    text = f"The {len(shown):,} of {moved.height:,} changes that matter most. The price list has them all."
    blocks: list[Block] = [
        *([text] if len(shown) < moved.height else []),
        tables.make_table("moves-table", columns, shown),
    ]
    return Section("moves", "The largest changes", blocks if shown else [])


def _tests(rows: pl.DataFrame) -> Section:
    unsure = rows.filter(action="test")
    shown = (
        unsure.sort("std_error", descending=True, nulls_last=True, maintain_order=True)
        .head(_MOST_ROWS)
        .to_dicts()
    )
    text = (
        f"For {counted(unsure.height, 'row')} the data cannot tell whether to raise or to cut, so the price "
        "stays. Varying it at random for a few periods would tell. orthopanel experiment plan --prices FILE "
        "plans such a test."
        + (f" These {len(shown)} have the widest intervals." if len(shown) < unsure.height else "")
    )
    columns = [*_about_a_row(), tables.span("Its interval", "elasticity"), _FLAGS]
    table = tables.make_table("tests-table", columns, shown)
    return Section("tests", "Prices to test", [text, table] if shown else [])


def _reading(summary: Row) -> Section:
    text = "A total’s interval allows for the errors that rows share"
    if summary["rules"]:
        text += ", and for having chosen the prices by the same estimates, which flatters the total"
    blocks: list[Block] = [
        "Changes are against today’s units at today’s prices, for one period, with costs for each unit and "
        f"everything else unchanged. {text}. It does not allow for a wrong model, or for rivals’ answers.",
        *(note["message"] for note in summary["notes"]),
    ]
    return Section("reading", "How to read this", blocks)


def _about_a_row() -> list[tables.ReportColumn]:
    return [
        tables.text("Row", "name"),
        tables.numeric("Price", "price", _price),
        tables.estimate("Elasticity", "elasticity"),
        tables.text("Tested", "tested"),
    ]


def _price(value: float) -> str:
    return f"{value:,.2f}" if value >= 0.5 else f"{value:.3g}"
