"""The overall effect and each group's, as charts and tables."""

from orthopanel.exports import with_label
from orthopanel.report import tables
from orthopanel.report.blocks import Block, Figure, Heading, Section
from orthopanel.report.charts.intervals import interval_chart
from orthopanel.report.charts.ranking import ranking_chart
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import exact_percent, names
from orthopanel.report.sections.tree import tree_blocks
from orthopanel.report.treatments import EXTREMES, MOST_DESCRIBED, Row, Treatment, evidence_rank
from orthopanel.report.words.findings import averaging
from orthopanel.results import Results

MOST_LABELLED = 36
MOST_GROUPINGS = 8
_CLEAREST = 20
_MOST_DIFFERENCES = 100


def effects_section(results: Results, treatments: list[Treatment]) -> Section:
    summary = results.summary
    level = exact_percent(summary["level"])
    blocks: list[Block] = [
        f"A {level} interval is for one effect chosen in advance. The wider bands are built to hold all the "
        f"effects at once, with {level} confidence, so use them when you pick out groups after looking. An "
        "arrowhead marks a band that runs off the chart."
    ]
    if len(treatments) > 1 or not summary["groups"]:
        blocks.append(_overall_figure(treatments, summary))
    for treatment in treatments[:MOST_DESCRIBED]:
        for by in list(treatment.groups)[:MOST_GROUPINGS]:
            blocks += _group_figures(treatment, by, summary)
    blocks += tree_blocks(treatments[0], summary)
    if len(summary["groups"]) > MOST_GROUPINGS:
        blocks.append(
            f"Only the first {MOST_GROUPINGS} grouping columns are charted. The table has them all."
        )
    keys = [*tables.treatment_column(summary), tables.text("By", "by"), tables.named("Group", "group")]
    columns = [
        *keys,
        tables.count("Rows", "rows"),
        *tables.inference_columns(summary, compare=True, shrunk=True),
    ]
    effects = [row for each in treatments for row in sorted(each.listed, key=each.is_reliable, reverse=True)]
    legend = "Here p tests whether an effect is zero, and the adjusted p allows for testing every row."
    if treatments[0].doubtful:
        legend += " The less reliable groups come last."
    if treatments[0].overall.get("p_minus_one") is not None:
        legend += " Demand is elastic where the whole interval is below −1, and inelastic where it is above."
    if any(row.get("warnings") for row in effects):
        legend += " The last column has the codes of the warnings and notes that concern a row."
    if any(row.get("shrunk") is not None for row in effects):
        legend += (
            " A shrunk estimate is drawn toward the group’s siblings, as far as its own data are noisy. Its "
            "interval covers on average over the groups, not for each."
        )
    if many := [by for by, size in summary["groups"].items() if size > MOST_LISTED]:
        legend += (
            f" Of {names(many)}, only the {EXTREMES} lowest and highest are listed; effects.csv has them all."
        )
    blocks += [
        Heading("The effects" if many else "All effects"),
        *filter(None, [averaging(summary)]),
        legend,
        tables.make_table("effects-table", [*columns, tables.demand(), tables.warning_codes()], effects),
    ]
    if differences := sorted(
        (row for each in treatments for row in each.differences[: _MOST_DIFFERENCES if many else None]),
        key=evidence_rank,
    ):
        blocks += [
            Heading("Differences from the overall effect"),
            f"A group stands out when its adjusted p is below {1 - summary['level']:.6g}. Its band above can "
            "still cross the overall effect, or miss it when it does not stand out: the difference has its "
            "own error." + (f" These are the {_MOST_DIFFERENCES} clearest." if many else ""),
            tables.make_table(
                "differences-table",
                [*keys, *tables.inference_columns(summary, "Difference")],
                differences,
            ),
        ]
    return Section("effects", "Effects", blocks)


def axis_title(treatment: Treatment, summary: Row) -> str:
    if treatment.logs:
        return f"% change in {treatment.logs.outcome} for a 1% rise in {treatment.logs.treatment}"
    return f"Change in {summary['outcome']} for a rise of 1 in {treatment.name}"


def chart_title(treatment: Treatment, summary: Row, ending: str) -> str:
    subject = f" to {treatment.name}" if treatment.logs else f" of {treatment.name}"
    return f"{treatment.measure.capitalize()}{subject if len(summary['treatments']) > 1 else ''} {ending}"


def chart_name(kind: str, treatment: Treatment, summary: Row, *rest: str) -> tuple[str, ...]:
    return (kind, treatment.name, *rest) if len(summary["treatments"]) > 1 else (kind, *rest)


def _overall_figure(treatments: list[Treatment], summary: Row) -> Figure:
    axis, caption = axis_title(treatments[0], summary), ""
    if len(treatments) > 1:
        axis = f"Change in {summary['outcome']} for a rise of 1 in the treatment"
        caption = "Each treatment is in its own units."
    if len(treatments) > MOST_LABELLED:
        caption += f" These are the {_CLEAREST} of {len(treatments):,} that differ most clearly from zero."
        treatments = sorted(treatments, key=lambda each: evidence_rank(each.overall))[:_CLEAREST]
    rows = [(each.name, each.overall) for each in treatments]
    return Figure(("overall",), interval_chart("Overall effect", axis, rows, summary["level"]), caption)


def _group_figures(treatment: Treatment, by: str, summary: Row) -> list[Figure]:
    rows, axis, level = treatment.groups[by], axis_title(treatment, summary), summary["level"]
    known = [row for row in rows if row["estimate"] is not None]
    figures, ending, caption = [], f"by {by}", ""
    if unknown := len(rows) - len(known):
        caption = f"No estimate exists for {unknown:,} of the {len(rows):,} groups; the table says why. "
    if len(rows) > MOST_LABELLED:
        rows = known
    if len(rows) > MOST_LABELLED:
        title = chart_title(treatment, summary, f"by {by}: {len(known):,} groups")
        svg = ranking_chart(title, axis, known, level, treatment.overall["estimate"])
        if len(known) > MOST_LISTED:
            caption += f"It draws {MOST_LISTED} of them, evenly spaced in rank. "
        caption += "Values beyond the axis are drawn at its edge."
        figures.append(Figure(chart_name("ranking", treatment, summary, by), svg, caption))
        rows = sorted(
            known, key=lambda row: (not treatment.is_reliable(row), evidence_rank(row["difference"]))
        )[:_CLEAREST]
        ending = f"by {by}: {_CLEAREST} of {len(known):,} groups"
        caption = (
            f"The {_CLEAREST} groups with the most evidence of a difference from the overall effect, "
            "reliable ones first."
        )
    rows = sorted(
        rows,
        key=lambda row: (not treatment.is_reliable(row), row["estimate"] is None, row["estimate"] or 0.0),
    )
    labelled = [
        (with_label(row, "group"), row | {"is_doubtful": not treatment.is_reliable(row)}) for row in rows
    ]
    svg = interval_chart(chart_title(treatment, summary, ending), axis, labelled, level, treatment.overall)
    return [*figures, Figure(chart_name("effects", treatment, summary, by), svg, caption.strip())]
