"""How strong the instruments are, and what they change."""

import math

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Cell, Header, Section
from orthopanel.report.formatting import exact_percent, names, number, quoted, span
from orthopanel.report.treatments import Row, Treatment


def instruments_section(treatment: Treatment, summary: Row) -> Section:
    instruments = summary["config"]["model"].get("instruments")
    if not instruments:
        return Section("instruments", "Instruments", [])
    level = exact_percent(summary["level"])
    columns = [
        tables.text("By", "by"),
        tables.named("Group", "group"),
        tables.estimate("Instrumented"),
        tables.estimate("Uninstrumented", "uninstrumented"),
        tables.numeric("First-stage F", "first_stage_f"),
        tables.span(f"Usual {level} interval", "ci"),
        tables.Column(Header(f"Robust {level} set", "number"), lambda row: Cell(robust_set(row))),
    ]
    blocks: list[Block] = [
        f"The estimates use only the changes in {quoted(treatment.name)} that follow {names(instruments)}. "
        "They are right only if nothing else links the instruments to the outcome, which no test can show. "
        "The uninstrumented estimate uses every change.",
        "Where F is below 10 the instruments are weak, and the usual interval fails. The robust set holds "
        "however weak they are, and is unbounded when the data rule out too little.",
        tables.make_table("instruments-table", columns, treatment.listed),
    ]
    return Section("instruments", "Instruments", blocks)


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
    return text + (
        ""
        if row["robust_low"] is None
        else f" Allowing for weak instruments, the data permit {robust_set(row)}."
    )
