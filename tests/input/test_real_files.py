"""Files from other writers. Their terms differ from the project's licence, so they are read in place."""

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from orthopanel.config.inputs import CalendarOptions, ReadOptions
from orthopanel.data.calendar import build_calendar
from orthopanel.data.sources import open_source
from small_panels import VALIDATION_DATA, validation_data

# Without any, the pattern stands in for them, so that the skip says what is missing.
PARQUET_FILES = sorted(path.name for path in VALIDATION_DATA.glob("parquet_testing/*.parquet")) or [
    "*.parquet"
]


def comparable(values):
    return ["NaN" if value != value else value for value in values]


def as_bytes(text):
    return bytes.fromhex(text[2:]) if text.startswith("\\x") else text.encode()


@pytest.mark.parametrize("name", PARQUET_FILES)
def test_parquet_gives_pyarrows_values(name):
    path = validation_data(f"parquet_testing/{name}")
    # Spark's file holds years past 2262, on which PyArrow's default of nanoseconds wraps around.
    table = pq.read_table(path, coerce_int96_timestamp_unit="us" if "spark" in path.name else "ns")
    source = open_source(str(path), ReadOptions())
    assert (source.columns, source.rows) == (table.column_names, table.num_rows)
    streamed = pl.concat(source.batches(source.columns, 500))
    for frame in (source.read(source.columns), streamed, source.head(source.rows)):
        assert dict(frame.schema) == source.schema
        for ours, theirs in zip(frame, table.columns, strict=True):
            if pa.types.is_timestamp(theirs.type):
                ours, theirs = ours.to_physical(), theirs.cast(pa.int64())
            found, expected = ours.to_list(), theirs.to_pylist()
            if pa.types.is_decimal(theirs.type):
                expected = [value and float(value) for value in expected]
            elif pa.types.is_binary(theirs.type) or pa.types.is_fixed_size_binary(theirs.type):
                found = [None if value is None else as_bytes(value) for value in found]
            assert comparable(found) == comparable(expected), ours.name


def test_avocado_reads_as_published():
    path = validation_data("avocado.csv")
    source = open_source(str(path), ReadOptions())
    frame = source.read(source.columns)
    assert frame.equals(pl.read_csv(path, infer_schema_length=None))
    calendar = build_calendar(frame["date"].unique(), CalendarOptions())
    assert (calendar.step, sorted(calendar.periods), calendar.warnings) == ("1 week", list(range(169)), [])
