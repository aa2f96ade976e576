"""Other views of the coefficients: continuous modifiers, contrasts, hidden confounding, and β itself."""

from orthopanel.exports import rows_by
from orthopanel.report import tables
from orthopanel.report.charts import curve_chart
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import exact_percent, names, percent, quoted
from orthopanel.report.page import Block, Figure, Heading
from orthopanel.report.treatments import MOST_DESCRIBED, Treatment, chart_name, chart_title
from orthopanel.report.wording import joint_test
from orthopanel.results import Results

_MOST_CURVES = 9
_MOST_OF_MANY = 100


def modifiers_section(results: Results, treatments: list[Treatment]) -> list[Block]:
    summary = results.summary
    if not summary["continuous_modifiers"]:
        return []
    columns = [
        *tables.treatment_column(summary),
        tables.text("Modifier", "by"),
        *tables.inference_columns(summary, "Slope"),
    ]
    return [
        "Each line moves one modifier and keeps the others at their means. It is straight because the "
        "model is linear in the modifier. The uniform band holds for the whole of one line at once.",
        *(figure for each in treatments[:MOST_DESCRIBED] for figure in _curve_figure(results, each)),
        "A slope is the change in the effect when the modifier rises by 1.",
        tables.make_table("slopes-table", columns, [row for each in treatments for row in each.slopes]),
    ]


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


def contrasts_section(results: Results) -> list[Block]:
    summary, settings = results.summary, results.config["inference"]["contrasts"]
    if not (rows := results.contrasts.to_dicts()):
        return []
    for row in rows:
        contrast = settings[row["contrast"]]
        weights = [*contrast["effects"].items(), *contrast["coefficients"].items()]
        row["weights"] = ", ".join(
            f"{weight:+g}".replace("-", "−") + f" × {name}" for name, weight in weights
        )
    columns = [
        *tables.treatment_column(summary),
        tables.text("Contrast", "contrast"),
        tables.text("Weights", "weights"),
        *tables.inference_columns(summary),
    ]
    return [
        "Weighted sums of effects or coefficients, as the config defines them.",
        tables.make_table("contrasts-table", columns, rows),
        *(f"Joint test {joint_test(test)}." for test in summary.get("joint_tests", [])),
    ]


def coefficients_section(results: Results) -> list[Block]:
    summary = results.summary
    text = "The baseline is the effect"
    where = ["in the left-out levels"] if summary["groups"] else []
    where += ["with every continuous modifier at zero"] if summary["continuous_modifiers"] else []
    text += f" {', '.join(where)}, and each other term adds to it." if where else " itself."
    for by, levels in summary["left_out"].items():
        text += f" Left out of {quoted(by)}: {names(levels, most=3)}."
    coefficients = results.coefficients
    if max(summary["groups"].values(), default=0) > MOST_LISTED:
        coefficients = coefficients.sort("p_value", nulls_last=True, maintain_order=True).head(_MOST_OF_MANY)
        text += f" These are the {_MOST_OF_MANY} clearest; coefficients.parquet has them all."
    columns = [tables.named("Term", "term"), *tables.inference_columns(summary, compare=True)]
    by_treatment = [*tables.treatment_column(summary), *columns]
    blocks: list[Block] = [
        text,
        tables.make_table("coefficients-table", by_treatment, coefficients.to_dicts()),
    ]
    if not results.main_effects.is_empty():
        blocks += [
            Heading("Main effects"),
            "How the modifiers themselves relate to the outcome, at the mean of each treatment.",
            tables.make_table("main-effects-table", columns, results.main_effects.to_dicts()),
        ]
    return blocks


def sensitivity_section(results: Results, treatments: list[Treatment]) -> list[Block]:
    settings = results.config["inference"]["sensitivity"]
    correlation = settings["correlation"]
    alignment = (
        "in the worst case" if correlation == 1 else f"with a correlation of {correlation:g} between the two"
    )
    columns = [
        *tables.group_columns(results.summary),
        tables.estimate("Estimate"),
        tables.span("Bounds", "bound"),
        tables.numeric("Robustness value", "robustness_value", percent),
    ]
    rows = [row for each in treatments for row in each.listed if row["bound_low"] is not None]
    blocks: list[Block] = [
        "The bounds show how far each estimate could move if a factor missing from the model explained "
        f"{exact_percent(settings['outcome_share'])} of the outcome’s unexplained variance and "
        f"{exact_percent(settings['treatment_share'])} of the treatment’s, {alignment}; they leave out "
        "sampling error. The robustness value is the share, the same in both, at which a bound reaches "
        "zero: the larger it is, the harder the effect is to explain away.",
        tables.make_table("sensitivity-table", columns, rows),
    ]
    return blocks if rows else []
