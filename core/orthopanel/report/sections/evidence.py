"""What lies behind an effect: the binned residuals, the following periods, and the instruments."""

import math
from operator import itemgetter

from orthopanel.config.log_scales import log_base
from orthopanel.report import tables
from orthopanel.report.charts import evidence_chart, response_chart
from orthopanel.report.formatting import counted, exact_percent, names, number, quoted, span
from orthopanel.report.page import Block, Figure, Heading
from orthopanel.report.treatments import MOST_DESCRIBED, Row, Treatment, chart_name, chart_title, panel_titles
from orthopanel.results import Results

_MOST_PANELS = 12
_MOST_PATHS = 9


def evidence_section(results: Results, treatment: Treatment) -> list[Block]:
    """A run of format 1 has none."""
    if results.evidence.is_empty():
        return []
    summary, groups = results.summary, {}
    for name, row in panel_titles(treatment.leading(_MOST_PANELS)).items():
        bins = results.evidence.filter(by=row["by"], group=row["group"]).to_dicts()
        if bins and row["estimate"] is not None:
            groups[name] = row["estimate"], bins
    text = (
        f"Each dot averages rows in which {quoted(treatment.name)} was about equally far from what the "
        f"model expected. Its height is how far {quoted(summary['outcome'])} then was from its own "
        "expectation. Dots that follow the line support one effect over the whole range; a bend means that "
        "large changes act differently from small ones."
    )
    if results.config["model"]["instruments"]:
        text += (
            " Rows are sorted into dots by the instruments, so only the changes that they cause are shown."
        )
    if results.config["model"]["outcome_link"] == "log":
        text += " Under the log link, both are scaled by the root of the row’s expected outcome."
    if treatment.groups:
        text += (
            " The overall dots give most weight to the groups that vary most, and the overall line does not."
        )
    blocks = _range_blocks(treatment, summary)
    if not groups:
        return blocks
    title = f"Unexpected {summary['outcome']} against unexpected {treatment.name}"
    svg = evidence_chart(title, f"{treatment.name}, less its expectation", groups)
    return [text, Figure(("evidence",), svg), *blocks]


def _range_blocks(treatment: Treatment, summary: Row) -> list[Block]:
    name = treatment.logs.treatment if treatment.logs else treatment.name
    base = log_base(summary["config"], treatment.name) if treatment.logs else None
    rows = [
        row | {end: base ** row[end] if base else row[end] for end in ("treatment_low", "treatment_high")}
        for row in treatment.listed
        if row["treatment_low"] is not None
    ]
    columns = [
        tables.text("By", "by"),
        tables.named("Group", "group"),
        tables.numeric("Lowest", "treatment_low"),
        tables.numeric("Highest", "treatment_high"),
    ]
    return [
        Heading(f"The range of {quoted(name)} that was seen"),
        "The estimates say nothing of values outside it.",
        tables.make_table("range-table", columns, rows),
    ]


def responses_section(results: Results, treatments: list[Treatment]) -> list[Block]:
    table, summary, last = results.responses, results.summary, results.config["model"].get("horizons")
    if table.is_empty():
        return []
    blocks: list[Block] = [
        "The dots are the response to a change that lasts one period. Those after the first show what it "
        "takes from later periods, or adds to them. The line adds them up: it is the response to a change "
        "that stays."
    ]
    if results.config["model"]["controls"]:
        blocks.append(
            "The controls are held fixed in the period of the change only. If a change is usually followed "
            "by other values of them, such as fewer promotions, the responses include that."
        )
    if len(treatments) > 1:
        blocks.append("Each treatment’s response holds the others fixed, in every period.")
    blocks += [figure for each in treatments[:MOST_DESCRIBED] for figure in _response_figure(results, each)]
    key = itemgetter("treatment", "by", "group")
    lasting = {key(row): row for row in table.filter(kind="lasting", horizon=last).to_dicts()}
    rows = [lasting[key(row)] | {"now": row["estimate"]} for each in treatments for row in each.listed]
    columns = [
        *tables.group_columns(summary),
        tables.estimate("In the same period", "now"),
        tables.estimate(f"After {counted(last, 'period')}"),
        tables.span(f"{exact_percent(summary['level'])} interval", "ci"),
        tables.remarks("Note", "note", "note"),
    ]
    return [*blocks, tables.make_table("lasting-table", columns, rows)]


def _response_figure(results: Results, treatment: Treatment) -> list[Figure]:
    table, paths = results.responses.filter(treatment=treatment.name).drop_nulls("std_error"), {}
    for name, row in panel_titles(treatment.leading(_MOST_PATHS)).items():
        path = table.filter(by=row["by"], group=row["group"]).to_dicts()
        if any(each["kind"] == "lasting" for each in path):
            paths[name] = path
    summary = results.summary
    title = chart_title(treatment, summary, "over the following periods")
    file = chart_name("responses", treatment, summary)
    return [Figure(file, response_chart(title, paths, summary["level"]))] if paths else []


def lasting_finding(results: Results, treatment: Treatment) -> str:
    """The overall lasting response at the last horizon, in a sentence."""
    rows = results.responses.filter(treatment=treatment.name, by="overall", kind="lasting").tail(1).to_dicts()
    if not rows or (error := rows[0]["std_error"]) is None:
        return ""
    return (
        f"That is in the same period. If the change stays, then {counted(rows[0]['horizon'], 'period')} "
        f"later the {treatment.measure} is {number(rows[0]['estimate'], error)} "
        f"({span(rows[0]['ci_low'], rows[0]['ci_high'], error)})."
    )


def instruments_section(treatments: list[Treatment], summary: Row) -> list[Block]:
    instruments = summary["config"]["model"].get("instruments")
    if not instruments:
        return []
    level = exact_percent(summary["level"])
    columns = [
        *tables.group_columns(summary),
        tables.estimate("Instrumented"),
        tables.estimate("Uninstrumented", "uninstrumented"),
        tables.numeric("First-stage F", "first_stage_f"),
        tables.span(f"Usual {level} interval", "ci"),
        tables.computed(f"Robust {level} set", robust_set),
    ]
    return [
        f"The estimates use only the changes in {names(summary['treatments'])} that follow "
        f"{names(instruments)}. "
        "They are right only if nothing else links the instruments to the outcome, which no test can show. "
        "The uninstrumented estimate uses every change.",
        "Where F is below 10 the instruments are weak, and the usual interval fails. The robust set holds "
        "however weak they are, and is unbounded when the data rule out too little.",
        tables.make_table("instruments-table", columns, [row for each in treatments for row in each.listed]),
    ]


def robust_set(row: Row) -> str:
    error = row["std_error"]
    if row["robust_gap_low"] is not None:
        return f"any value but {span(row['robust_gap_low'], row['robust_gap_high'], error)}"
    is_unbounded = row["robust_low"] is not None and math.isinf(row["robust_low"])
    return "any value" if is_unbounded else span(row["robust_low"], row["robust_high"], error)


def instruments_finding(treatment: Treatment) -> str:
    row = treatment.overall
    if row.get("uninstrumented") is None:
        return ""
    text = f"Without the instruments it would be {number(row['uninstrumented'], row['std_error'])}."
    if row["robust_low"] is not None:
        text += f" Allowing for weak instruments, the data permit {robust_set(row)}."
    return text
