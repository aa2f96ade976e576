"""Where the input's rows went, and the run's notes."""

from pathlib import PurePath

from orthopanel.report import tables
from orthopanel.report.blocks import Block, Heading, Section, Table
from orthopanel.report.formatting import percent
from orthopanel.report.treatments import Row
from orthopanel.report.words.preparation import lines_to_rows, matches


def rows_section(summary: Row) -> Section:
    # A run of format 1 has neither joins nor lines.
    blocks: list[Block] = [
        f"Joined with {PurePath(join['path']).name}: {matches(join)}." for join in summary.get("joins", [])
    ]
    if lines := summary.get("lines"):
        blocks.append(f"Lines: {lines_to_rows(lines)}.")
        blocks += (
            [_fates("lines-table", "Lines", lines["used"], lines["dropped"])] if lines["dropped"] else []
        )
    read, used = summary["rows_read"], summary["rows_used"]
    if used < read:
        blocks.append(f"Of {read:,} rows{'' if lines else ' read'}, {used:,} were used.")
        blocks.append(_fates("rows-table", "Rows", used, summary["rows_dropped"]))
    else:
        blocks.append(f"All {read:,} rows were used.")
    if summary["notes"]:
        blocks += [Heading("Notes"), *dict.fromkeys(note["message"] for note in summary["notes"])]
    return Section("rows", "Rows and notes", blocks)


def _fates(table_id: str, noun: str, used: int, dropped: dict[str, int]) -> Table:
    reasons = sorted(dropped.items(), key=lambda pair: -pair[1])
    fates = [("Used", used), *((f"Dropped: {reason}", count) for reason, count in reasons)]
    total = sum(count for _, count in fates)
    columns = [
        tables.text("What happened", "fate"),
        tables.count(noun, "count"),
        tables.numeric("Share", "share", percent),
    ]
    return tables.make_table(
        table_id, columns, [{"fate": fate, "count": n, "share": n / total} for fate, n in fates]
    )
