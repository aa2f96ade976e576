"""What `data.join` and `data.aggregate` did, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any


def lines_to_rows(lines: Mapping[str, Any]) -> str:
    dropped = lines["read"] - lines["used"]
    filled = f", and {lines['rows_filled']:,} rows were filled in" if lines["rows_filled"] else ""
    return (
        f"{lines['read']:,} read, {dropped:,} dropped; the other {lines['used']:,} made "
        f"{lines['rows_made']:,} rows{filled}"
    )


def matches(join: Mapping[str, Any]) -> str:
    return f"{join['rows'] - join['unmatched']:,} of {join['rows']:,} rows matched"
