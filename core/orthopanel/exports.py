"""Result tables as text."""

import csv
from io import StringIO
from typing import Any


def effects_csv(rows: list[dict[str, Any]]) -> str:
    out = StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([list(rows[0]), *(row.values() for row in rows)])
    return out.getvalue()
