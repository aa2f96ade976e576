"""The effect along each continuous modifier."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Figure, Section
from orthopanel.report.charts.curves import curve_chart
from orthopanel.report.sections.effects import chart_name, chart_title
from orthopanel.report.treatments import MOST_DESCRIBED, Treatment, rows_by
from orthopanel.results import Results

_MOST_CURVES = 9


def modifiers_section(results: Results, treatments: list[Treatment]) -> Section:
    summary = results.summary
    blocks: list[Block] = []
    if summary["continuous_modifiers"]:
        columns = [
            *tables.treatment_column(summary),
            tables.text("Modifier", "by"),
            *tables.inference_columns(summary, "Slope"),
        ]
        blocks = [
            "Each line moves one modifier and keeps the others at their means. It is straight because the "
            "model is linear in the modifier. The uniform band holds for the whole of one line at once.",
            *(figure for each in treatments[:MOST_DESCRIBED] for figure in _curve_figure(results, each)),
            "A slope is the change in the effect when the modifier rises by 1.",
            tables.make_table("slopes-table", columns, [row for each in treatments for row in each.slopes]),
        ]
    return Section("modifiers", "Continuous modifiers", blocks)


def _curve_figure(results: Results, treatment: Treatment) -> list[Figure]:
    summary, curves = results.summary, results.curves
    curves = curves.filter(curves["treatment"] == treatment.name)
    available = set(curves["modifier"])
    chosen = [row["by"] for row in treatment.slopes if row["by"] in available][:_MOST_CURVES]
    if not chosen:
        return []
    points = rows_by(curves.filter(curves["modifier"].is_in(chosen)).to_dicts(), "modifier")
    caption = ""
    if len(chosen) < len(treatment.slopes):
        caption = (
            f"The chart shows {len(chosen)} of {len(treatment.slopes):,} modifiers: those with the most "
            "evidence of a slope, which some show by chance. The table has them all, with adjusted "
            "p-values."
        )
    svg = curve_chart(
        chart_title(treatment, summary, "along each continuous modifier"),
        {name: points[name] for name in chosen},
        summary["level"],
        treatment.overall["estimate"],
    )
    return [Figure(chart_name("curves", treatment, summary), svg, caption)]
