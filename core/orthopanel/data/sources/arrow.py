"""Arrow data as Polars columns, one column at a time so that an exotic one harms no other."""

from collections.abc import Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from orthopanel.data.sources.periods import PERIOD_TYPE
from orthopanel.data.sources.table import RawTable


def _stand_in(kind: Any) -> Any:
    """A type that Polars takes, for those it does not."""
    if isinstance(kind, pa.BaseExtensionType):
        return _stand_in(kind.storage_type)
    if pa.types.is_decimal(kind) and (kind.precision > 38 or kind.scale < 0):
        return pa.large_string()
    if pa.types.is_decimal(kind):
        return pa.decimal128(max(kind.precision, kind.scale), kind.scale)
    if pa.types.is_dictionary(kind):
        is_text = kind.value_type in (pa.string(), pa.large_string(), pa.string_view())
        return kind if is_text else _stand_in(kind.value_type)
    return kind


def to_series(name: str, values: Any) -> pl.Series:
    original, kind = values.type, _stand_in(values.type)
    series = pl.Series(name, values if kind == original else values.cast(kind))
    has_fraction = pa.types.is_decimal(original) and original.scale != 0
    return series.cast(pl.Float64) if has_fraction and series.dtype == pl.String else series


def to_frame(batch: Any, columns: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame({name: to_series(name, batch.column(name)) for name in columns})


def _dtype_of(field: Any) -> pl.DataType:
    # Arrow gives a Period its own type only where pandas has been loaded, and otherwise a tag.
    is_period = getattr(field.type, "extension_name", None) == PERIOD_TYPE
    if is_period or (field.metadata or {}).get(b"ARROW:extension:name") == PERIOD_TYPE.encode():
        about = (
            field.type.__arrow_ext_serialize__() if is_period else field.metadata[b"ARROW:extension:metadata"]
        )
        return pl.Extension(PERIOD_TYPE, pl.Int64(), about.decode())
    return to_series(field.name, pa.nulls(0, field.type)).dtype


def describe_columns(table: RawTable, schema: Any) -> None:
    table.refuse_repeats(schema.names)
    for field in schema:
        try:
            if pa.types.is_union(field.type) or pa.types.is_run_end_encoded(field.type):
                raise TypeError
            table.dtypes[field.name] = _dtype_of(field)
        except (TypeError, pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            table.dtypes[field.name] = pl.Object()
            table.faults[field.name] = f"its type, {field.type}, cannot be read. Store it as numbers or text"
