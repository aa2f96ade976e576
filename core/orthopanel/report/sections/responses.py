"""What a change does over the following periods."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Figure, Section
from orthopanel.report.charts.responses import response_chart
from orthopanel.report.formatting import counted, exact_percent, number, span
from orthopanel.report.treatments import Row, Treatment, panel_titles
from orthopanel.results import Results

_MOST_PANELS = 9


def responses_section(results: Results, treatment: Treatment) -> Section:
    table, summary = results.responses, results.summary
    if table.is_empty():
        return Section("responses", "Lasting effects", [])
    last, paths = results.config["model"]["horizons"], {}
    for name, row in panel_titles(treatment.leading(_MOST_PANELS)).items():
        path = table.filter(by=row["by"], group=row["group"]).drop_nulls("std_error").to_dicts()
        if any(each["kind"] == "lasting" for each in path):
            paths[name] = path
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
    if paths:
        title = f"{treatment.measure.capitalize()} over the following periods"
        blocks.append(Figure(("responses",), response_chart(title, paths, summary["level"])))
    lasting = {
        (row["by"], row["group"]): row for row in table.filter(kind="lasting", horizon=last).to_dicts()
    }
    rows = [lasting[row["by"], row["group"]] | {"now": row["estimate"]} for row in treatment.listed]
    columns = [
        tables.text("By", "by"),
        tables.named("Group", "group"),
        tables.estimate("In the same period", "now"),
        tables.estimate(f"After {counted(last, 'period')}"),
        tables.span(f"{exact_percent(summary['level'])} interval", "ci"),
        tables.notes(),
    ]
    return Section(
        "responses", "Lasting effects", [*blocks, tables.make_table("lasting-table", columns, rows)]
    )


def lasting_finding(results: Results, treatment: Treatment) -> str:
    """The overall lasting response at the last horizon, in a sentence."""
    rows: list[Row] = results.responses.filter(by="overall", kind="lasting").tail(1).to_dicts()
    if not rows or (error := rows[0]["std_error"]) is None:
        return ""
    return (
        f"That is in the same period. If the change stays, then {counted(rows[0]['horizon'], 'period')} "
        f"later the {treatment.measure} is {number(rows[0]['estimate'], error)} "
        f"({span(rows[0]['ci_low'], rows[0]['ci_high'], error)})."
    )
