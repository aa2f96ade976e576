"""Which of very many groups the report and the terminal show. The files have them all."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

Row = TypeVar("Row", bound=Mapping[str, Any])


# Nobody reads more rows than this, and a page with thousands is slow to write and to open.
MOST_LISTED = 500
PERCENTILES = (10, 50, 90)


def best_guess(row: Mapping[str, Any]) -> float | None:
    """The shrunk estimate, where there is one. The most extreme estimates of many are mostly noise."""
    return row["estimate"] if row.get("shrunk") is None else row["shrunk"]


def extremes(rows: Sequence[Row], count: int) -> list[Row]:
    """The lowest `count` and the highest, in order."""
    ranked = sorted(
        (row for row in rows if row["estimate"] is not None), key=lambda row: best_guess(row) or 0.0
    )
    return ranked if len(ranked) <= 2 * count else [*ranked[:count], *ranked[-count:]]


def percentiles(rows: Sequence[Mapping[str, Any]]) -> list[float | None]:
    values = sorted(value for value in map(best_guess, rows) if value is not None)
    return [values[round(share / 100 * (len(values) - 1))] if values else None for share in PERCENTILES]
