"""An event study's path, and the sentences that describe its method."""

from orthopanel.report import tables
from orthopanel.report.charts import event_chart
from orthopanel.report.formatting import exact_percent, listing, names, p_statement, quoted
from orthopanel.report.page import Block, Figure
from orthopanel.report.treatments import Row, is_event_study, is_significant
from orthopanel.results import Results


def event_study_section(results: Results) -> list[Block]:
    summary = results.summary
    if not is_event_study(summary) or not (rows := results.event_study.to_dicts()):
        return []
    level = exact_percent(summary["level"])
    columns = [
        tables.count("Periods since", "since"),
        tables.count("Rows", "rows"),
        tables.estimate("Estimate"),
        tables.estimate("Std. error", "std_error"),
        tables.span(f"{level} interval", "ci"),
        tables.span(f"{level} band", "band"),
        tables.remarks("Note", "note", "note"),
    ]
    drawn = [row for row in rows if row["std_error"] is not None]
    title = f"Effect of {summary['treatments'][0]} on {summary['outcome']}, by time since adoption"
    return [
        "From zero on, each dot is the average effect that many periods after adoption. The later ones rest "
        "on the early adopters alone. Before zero, each is a placebo: the effect that those rows get if they "
        f"are taken to be treated. It should be zero. {pre_trend_finding(summary)}",
        *([Figure(("event-study",), event_chart(title, drawn, summary["level"]))] if drawn else []),
        tables.make_table("event-study-table", columns, rows),
    ]


def pre_trend_finding(summary: Row) -> str:
    """What the first of the run's joint tests says."""
    p_value = summary["joint_tests"][0]["p_value"]
    if p_value is None:
        return "There are too few untreated periods to test whether units moved alike before adoption."
    if is_significant(p_value, summary["level"]):
        return (
            f"Adopters were already moving apart from other units before adoption ({p_statement(p_value)})."
        )
    return f"Before adoption, there is no clear sign that units were moving apart ({p_statement(p_value)})."


def event_study_finding(summary: Row) -> str:
    return (
        "This is cause and effect only if, without the treatment, adopters would have moved like the "
        f"untreated units. {pre_trend_finding(summary)}"
    )


def event_study_method(summary: Row) -> list[str]:
    """The sentences between the sample and the clusters."""
    model = summary["config"]["model"]
    cells = f" in each level of {names(model['time_effects'])}" if model["time_effects"] is not True else ""
    fitted = ["a level for each unit", f"an effect for each period{cells}"]
    if controls := [*model["controls"], *model["outcome_controls"]]:
        fitted.append(f"slopes on {names(controls)}")
    return [
        f"Least squares on the untreated rows gave {listing(fitted)}. Each treated row’s effect is its "
        f"{quoted(summary['outcome'])} less that fit’s prediction, and the reported effects are their means.",
        "Residuals were measured from the means of cohort, period and group, pooled by time since adoption "
        "where such a cell held one cluster. The periods before adoption and their trend were tested "
        "together, by the largest t statistic.",
    ]
