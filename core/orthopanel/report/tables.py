"""Columns that turn result rows into table cells."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from orthopanel.exports import with_label
from orthopanel.report import formatting
from orthopanel.report.page import Cell, Header, ReportTable
from orthopanel.report.treatments import Row


@dataclass(frozen=True)
class ReportColumn:
    header: Header
    cell: Callable[[Row], Cell]


def make_table(table_id: str, columns: Sequence[ReportColumn], rows: Iterable[Row]) -> ReportTable:
    """Columns with nothing in them are left out."""
    cells = [[column.cell(row) for column in columns] for row in rows]
    kept = [
        j for j in range(len(columns)) if any(row[j].text not in ("", formatting.MISSING) for row in cells)
    ]
    return ReportTable(table_id, [columns[j].header for j in kept], [[row[j] for j in kept] for row in cells])


def text(title: str, key: str) -> ReportColumn:
    return ReportColumn(
        Header(title, "text"), lambda row: Cell("" if row[key] is None else formatting.label(row[key]))
    )


def named(title: str, key: str) -> ReportColumn:
    """Text, with the name that `data.labels` gives it."""
    return ReportColumn(Header(title, "text"), lambda row: Cell(formatting.label(with_label(row, key))))


def computed(title: str, show: Callable[[Row], str], key: str | None = None) -> ReportColumn:
    """A column of numbers, each written by `show` from its whole row, that sorts by `key`."""
    return ReportColumn(Header(title, "number"), lambda row: Cell(show(row), row[key] if key else None))


def numeric(title: str, key: str, show: Callable[[float], str] = formatting.number) -> ReportColumn:
    return computed(title, lambda row: formatting.MISSING if row[key] is None else show(row[key]), key)


def count(title: str, key: str) -> ReportColumn:
    return numeric(title, key, "{:,}".format)


def estimate(title: str, key: str = "estimate") -> ReportColumn:
    return computed(title, lambda row: formatting.number(row[key], row["std_error"]), key)


def span(title: str, prefix: str) -> ReportColumn:
    """`<prefix>_low` to `<prefix>_high`, sorted by the lower end."""
    low, high = f"{prefix}_low", f"{prefix}_high"
    return computed(title, lambda row: formatting.span(row[low], row[high], row["std_error"]), low)


def remarks(title: str, key: str, style: Literal["note", "codes"]) -> ReportColumn:
    """Text that is shown whole. A row may lack it, as the rows of a run of format 1 lack warnings."""
    return ReportColumn(Header(title, style), lambda row: Cell(row.get(key) or ""))


def demand() -> ReportColumn:
    """Only a price elasticity has it."""
    return ReportColumn(
        Header("Demand", "text"),
        lambda row: Cell("" if row.get("p_minus_one") is None else row["demand"] or "unclear"),
    )


def treatment_column(summary: Row) -> list[ReportColumn]:
    return [text("Treatment", "treatment")] if len(summary["treatments"]) > 1 else []


def inference_columns(
    summary: Row, title: str = "Estimate", compare: bool = False, shrunk: bool = False
) -> list[ReportColumn]:
    """`compare` adds the estimators that were not the final one."""
    level = formatting.exact_percent(summary["level"])
    others = [estimate("Lasso", "lasso")]
    if summary["second_stage"]["estimator"] != "ols":
        others.append(estimate("OLS", "ols"))
    return [
        estimate(title),
        estimate("Std. error", "std_error"),
        span(f"{level} interval", "ci"),
        span(f"{level} band", "band"),
        numeric("p", "p_value", formatting.p_value),
        numeric("Adj. p", "p_adjusted", formatting.p_value),
        *(_shrunk_columns() if shrunk else []),
        *(others if compare and not summary["config"]["model"].get("instruments") else []),
        remarks("Note", "note", "note"),
    ]


def _shrunk_columns() -> list[ReportColumn]:
    """A run of format 1 has none."""

    def where_known(column: ReportColumn) -> ReportColumn:
        return ReportColumn(
            column.header, lambda row: Cell("") if row.get("shrunk") is None else column.cell(row)
        )

    return [where_known(estimate("Shrunk", "shrunk")), where_known(span("Its interval", "shrunk"))]


def group_columns(summary: Row) -> list[ReportColumn]:
    """What identifies an effect: its treatment if there are several, its grouping and its group."""
    return [*treatment_column(summary), text("By", "by"), named("Group", "group")]
