"""Where the input's rows went, and the run's notes."""

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Heading, Section
from orthopanel.report.formatting import percent
from orthopanel.report.treatments import Row


def rows_section(summary: Row) -> Section:
    read, used = summary["rows_read"], summary["rows_used"]
    blocks: list[Block] = [f"All {read:,} rows were used."]
    if used < read:
        dropped = sorted(summary["rows_dropped"].items(), key=lambda pair: -pair[1])
        fates = [("Used", used), *((f"Dropped: {reason}", rows) for reason, rows in dropped)]
        columns = [
            tables.text("What happened", "fate"),
            tables.count("Rows", "rows"),
            tables.numeric("Share", "share", percent),
        ]
        blocks = [
            f"Of {read:,} rows read, {used:,} were used.",
            tables.make_table(
                "rows-table", columns, [{"fate": fate, "rows": n, "share": n / read} for fate, n in fates]
            ),
        ]
    if summary["notes"]:
        blocks += [Heading("Notes"), *dict.fromkeys(note["message"] for note in summary["notes"])]
    return Section("rows", "Rows and notes", blocks)
