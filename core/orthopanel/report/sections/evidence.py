"""The picture behind the first treatment's effect, and the range over which it was seen."""

from orthopanel.config.log_scales import log_base
from orthopanel.report import tables
from orthopanel.report.blocks import Block, Figure, Heading, Section
from orthopanel.report.charts.evidence import evidence_chart
from orthopanel.report.formatting import quoted
from orthopanel.report.treatments import Row, Treatment, panel_titles
from orthopanel.results import Results

_MOST_PANELS = 12


def evidence_section(results: Results, treatment: Treatment) -> Section:
    """A run of format 1 has none."""
    if results.evidence.is_empty():
        return Section("evidence", "The evidence", [])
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
    blocks: list[Block] = []
    if groups:
        title = f"Unexpected {summary['outcome']} against unexpected {treatment.name}"
        blocks += [
            text,
            Figure(("evidence",), evidence_chart(title, f"{treatment.name}, less its expectation", groups)),
        ]
    return Section("evidence", "The evidence", [*blocks, *_range_blocks(treatment, summary)])


def _range_blocks(treatment: Treatment, summary: Row) -> list[Block]:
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
        Heading(
            f"The range of {quoted(treatment.logs.treatment if treatment.logs else treatment.name)} that "
            "was seen"
        ),
        "The estimates say nothing of values outside it.",
        tables.make_table("range-table", columns, rows),
    ]
