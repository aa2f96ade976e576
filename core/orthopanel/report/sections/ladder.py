"""The ladder: the overall effect under coarser and finer time effects than the run's."""

from orthopanel.report import tables
from orthopanel.report.formatting import percent
from orthopanel.report.page import Block
from orthopanel.report.treatments import Row


def ladder_section(summary: Row) -> list[Block]:
    # An earlier run folder has no ladder.
    rows = [row | {"remark": _remark(row)} for row in summary.get("ladder", [])]
    if not rows:
        return []
    columns = [
        *([tables.text("Treatment", "treatment")] if len(summary["treatments"]) > 1 else []),
        tables.text("Time effects", "time_effects"),
        tables.estimate("Overall effect"),
        tables.estimate("Standard error", "std_error"),
        tables.numeric("Variation left", "variation_left", percent),
        tables.remarks("Note", "remark", "note"),
    ]
    verdict = (
        "Those marked differ from this run by more than its standard error, and by more than chance."
        if any(row["matters"] for row in rows)
        else "No finer effects that leave enough of the treatment give a clearly different answer."
    )
    return [
        "Time effects remove the shocks that units share in a period, along with any change in the treatment "
        "that they share. Finer ones guard against more, and leave less to learn from. The other rows are "
        f"approximate: each is this run’s estimate, moved as far as a plain regression moves. {verdict}",
        tables.make_table("ladder-table", columns, rows),
    ]


def _remark(row: Row) -> str:
    if row["taken"]:
        return "This run"
    if row["matters"]:
        return f"Differs. To fit it, set model.time_effects: {row['setting']}"
    return "Nothing is left of the treatment" if row["variation_left"] == 0 else ""
