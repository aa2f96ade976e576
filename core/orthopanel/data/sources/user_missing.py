"""Values that a file itself declares missing, as SPSS does."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.data.sources.table import RawTable


def without_user_missing(
    table: RawTable,
    column: str,
    values: pl.Series,
    ranges: Sequence[tuple[Any, Any]],
    labels: Mapping[Any, str],
) -> pl.Series:
    """Each range includes both its ends. What is removed is noted in the table."""
    inside = (pl.first().is_between(pl.lit(low), pl.lit(high)) for low, high in ranges)
    absent = values.to_frame().select(pl.any_horizontal(inside).fill_null(False)).to_series()
    if not absent.any():
        return values
    shown = [
        str(code).removesuffix(".0") + (f" ({labels[code]!r})" if code in labels else "")
        for code in values.filter(absent).unique().sort()
    ]
    message = f"In '{column}', the file marks {name_some(shown)} as missing ({absent.sum():,} in all)."
    table.note_on(column, "missing_words", message)
    return values.set(absent, None)
