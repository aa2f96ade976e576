"""How far a hidden confounder could move each effect."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Section
from orthopanel.report.formatting import exact_percent, percent
from orthopanel.report.treatments import Treatment
from orthopanel.results import Results


def sensitivity_section(results: Results, treatments: list[Treatment]) -> Section:
    settings = results.config["inference"]["sensitivity"]
    correlation = settings["correlation"]
    alignment = (
        "in the worst case" if correlation == 1 else f"with a correlation of {correlation:g} between the two"
    )
    columns = [
        *tables.treatment_column(results.summary),
        tables.text("By", "by"),
        tables.named("Group", "group"),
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
    return Section("sensitivity", "Hidden confounding", blocks if rows else [])
