"""The contrasts that the config names, and the model's coefficients."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Heading, Section
from orthopanel.report.excerpts import MOST_LISTED
from orthopanel.report.formatting import names, quoted
from orthopanel.results import Results

_MOST_OF_MANY = 100


def contrasts_section(results: Results) -> Section:
    summary, settings = results.summary, results.config["inference"]["contrasts"]
    blocks: list[Block] = []
    if rows := results.contrasts.to_dicts():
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
        blocks = [
            "Weighted sums of effects or coefficients, as the config defines them.",
            tables.make_table("contrasts-table", columns, rows),
        ]
    return Section("contrasts", "Contrasts", blocks)


def coefficients_section(results: Results) -> Section:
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
    blocks: list[Block] = [
        text,
        tables.make_table(
            "coefficients-table",
            [*tables.treatment_column(summary), *columns],
            coefficients.to_dicts(),
        ),
    ]
    if not results.main_effects.is_empty():
        blocks += [
            Heading("Main effects"),
            "How the modifiers themselves relate to the outcome, at the mean of each treatment.",
            tables.make_table("main-effects-table", columns, results.main_effects.to_dicts()),
        ]
    return Section("coefficients", "Coefficients", blocks)
