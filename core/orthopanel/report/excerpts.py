"""Which of very many groups the report and the terminal show. The files have them all."""

from collections.abc import Sequence

from orthopanel.exports import AnyRow, Row

# Nobody reads more rows than this, and a page with thousands is slow to write and to open.
MOST_LISTED = 500
PERCENTILES = (10, 50, 90)
# An interval this many times as wide as a good one says little beside it.
_WIDEST = 8


def best_guess(row: Row) -> float | None:
    """The shrunk estimate, where there is one. The most extreme estimates of many are mostly noise."""
    return row["estimate"] if row.get("shrunk") is None else row["shrunk"]


def split_by_reliability(rows: Sequence[AnyRow]) -> tuple[list[AnyRow], list[AnyRow]]:
    """The groups to lead with; and those with a warning, with no error, or with one far above the usual."""
    errors = sorted(row["std_error"] for row in rows if row["std_error"] is not None)
    # The lower quartile, since half of the groups may be hopeless.
    limit = _WIDEST * errors[len(errors) // 4] if errors else 0.0
    sound: list[AnyRow] = []
    doubtful: list[AnyRow] = []
    for row in rows:
        is_sound = row["std_error"] is not None and row["std_error"] <= limit and not row.get("warnings")
        (sound if is_sound else doubtful).append(row)
    return sound, doubtful


def extremes(rows: Sequence[AnyRow], count: int) -> list[AnyRow]:
    """The lowest `count` and the highest, in order."""
    ranked = sorted(
        (row for row in rows if row["estimate"] is not None), key=lambda row: best_guess(row) or 0.0
    )
    return ranked if len(ranked) <= 2 * count else [*ranked[:count], *ranked[-count:]]


def percentiles(rows: Sequence[Row]) -> list[float | None]:
    values = sorted(value for value in map(best_guess, rows) if value is not None)
    return [values[round(share / 100 * (len(values) - 1))] if values else None for share in PERCENTILES]
