"""Parquet, Arrow, Stata, Excel and frames in memory."""

import subprocess
import sys
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import frame_source, open_source
from orthopanel.errors import ConfigError, DataError

FRAME = pl.DataFrame({"id": ["007", "7", None], "x": [0.1 + 0.2, None, 1.234], "*": [1, 2, 3]})


def opened(path, **options):
    return open_source(str(path), ReadOptions(**options))


def whole(source, columns=None):
    columns = columns or source.columns
    frame = source.read(columns)
    assert (
        dict(frame.schema) == {name: source.schema[name] for name in columns} and frame.height == source.rows
    )
    assert_frame_equal(pl.concat(source.batches(columns, 2)), frame)
    return frame


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "parquet": lambda path: pq.write_table(FRAME.to_arrow(), path, row_group_size=2),
    "feather": lambda path: FRAME.write_ipc(path, compression="zstd"),
    "arrows": lambda path: FRAME.write_ipc_stream(path),
    "xlsx": lambda path: workbook(path, Data=[FRAME.columns, *FRAME.rows()]),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_recognised_by_content(tmp_path, kind):
    WRITERS[kind](tmp_path / "data [1].CSV")
    source = opened(tmp_path / "data [1].CSV")
    assert_frame_equal(whole(source), FRAME)
    assert_frame_equal(whole(source, ["*", "id"]), pl.DataFrame([FRAME["*"], FRAME["id"]]))
    assert_frame_equal(source.head(2), FRAME.head(2))


@pytest.mark.parametrize("kind", [*WRITERS, "dta"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_truncated_files(tmp_path, kind, share):
    path = tmp_path / f"data.{kind}"
    WRITERS.get(kind, pd.DataFrame({"x": np.arange(500.0)}).to_stata)(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DataError, match=path.name):
        whole(opened(path))


def test_damage_in_the_middle_of_a_stream(tmp_path):
    path = tmp_path / "data.parquet"
    pq.write_table(pa.table({"x": range(4_000)}), path, row_group_size=1_000, use_dictionary=False)
    start = pq.read_metadata(path).row_group(3).column(0).data_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 100 + content[start + 100 :])
    batches = opened(path).batches(["x"], 1_000)
    assert next(batches).height == 1_000
    for read in (lambda: list(batches), lambda: opened(path).read(["x"])):
        with pytest.raises(DataError, match=r"data\.parquet"):
            read()


TYPES = {
    "decimal": (pa.array([Decimal("1234567.89"), None], pa.decimal128(20, 2)), [1234567.89, None]),
    "decimal id": (pa.array([2**53 + 1, 1], pa.decimal128(38, 0)), [2**53 + 1, 1]),
    "long decimal id": (pa.array([10**30 + 1, 1], pa.decimal128(38, 0)), [str(10**30 + 1), "1"]),
    "wide decimal": (pa.array([Decimal("0.25"), None], pa.decimal256(60, 2)), [0.25, None]),
    "half": (pa.array(np.array([0.5, 65504], np.float16)), [0.5, 65504]),
    "unsigned": (pa.array([2**64 - 1, 0], pa.uint64()), [2**64 - 1, 0]),
    "binary text": (pa.array(["é".encode(), None]), ["é", None]),
    "binary": (pa.array([b"\xff", b"\\xff", b"a", None]), ["\\xff", "\\x5c786666", "a", None]),
    "uuid": (pa.array([b"\xfe" * 16], pa.uuid()), ["\\x" + "fe" * 16]),
    "dictionary": (pa.array(["b", "a", "b"]).dictionary_encode(), ["b", "a", "b"]),
    "dictionary of numbers": (pa.array([5, 7, 5]).dictionary_encode(), [5, 7, 5]),
    "zone": (pa.array([None], pa.timestamp("s", "Europe/Paris")), [None]),
}


@pytest.mark.parametrize("kind", TYPES)
def test_stored_types(tmp_path, kind):
    values, expected = TYPES[kind]
    table = pa.table({"x": values})
    pq.write_table(table, tmp_path / "data.parquet")
    with pa.ipc.new_file(tmp_path / "data.arrow", table.schema) as writer:
        writer.write(table)
    for source in (opened(tmp_path / "data.parquet"), opened(tmp_path / "data.arrow"), frame_source(table)):
        assert whole(source)["x"].to_list() == expected


@pytest.mark.parametrize("year", [2020, 9999, 1500])
@pytest.mark.parametrize("store_schema", [True, False])
def test_int96(tmp_path, year, store_schema):
    table = pa.table({"x": [datetime(year, 12, 31, 3)]})
    pq.write_table(
        table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=store_schema
    )
    if pq.read_table(tmp_path / "a.parquet", coerce_int96_timestamp_unit="us") != table:
        pytest.skip("this PyArrow writes INT96 before 1970 wrongly, though it reads it correctly")
    assert whole(opened(tmp_path / "a.parquet"))["x"].to_list() == [datetime(year, 12, 31, 3)]


def test_unused_exotic_and_repeated_columns_are_no_obstacle(tmp_path):
    columns = [[1], [2], [3], pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8())), [{"a": [1]}]]
    pq.write_table(pa.table(columns, ["x", "twice", "twice", "map", "struct"]), tmp_path / "a.parquet")
    source = opened(tmp_path / "a.parquet")
    assert whole(source, ["x"]).to_dicts() == [{"x": 1}]
    with pytest.raises(DataError, match="more than one column"):
        source.read(["twice"])
    union = pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])])
    interval = pa.array([(1, 2, 3)], pa.month_day_nano_interval())
    assert frame_source(pa.table({"x": [1], "u": union, "i": interval})).read(["x"]).height == 1


def test_plain_parquet_needs_only_polars(tmp_path):
    FRAME.with_columns(t=pl.lit(datetime(2020, 1, 1), pl.Datetime("ns"))).write_parquet(
        tmp_path / "a.parquet"
    )
    code = (
        "import sys; from orthopanel.data.sources import open_source;"
        "from orthopanel.config.inputs import *;"
        "s = open_source(sys.argv[1], ReadOptions()); s.read(s.columns); s.head(1);"
        "print({'pyarrow', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.parquet"]).strip() == b"set()"


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_and_dates(tmp_path, version):
    days = [datetime(2020, month, 1) for month in (1, 2, 3, 4)]
    pd.DataFrame({"g": [1, 2, 3, 4], "d": [0, 1, np.nan, 0], "t": days, "s": ["a", "", "b", "c"]}).to_stata(
        tmp_path / "a.dta",
        version=version,
        write_index=False,
        convert_dates={"t": "tm"},
        value_labels={"g": {1: "Café", 2: "other", 3: "other"}, "d": {0: "no", 1: "yes"}},
    )
    source = opened(tmp_path / "a.dta")
    assert whole(source)["d"].to_list() == ["no", "yes", None, "no"]
    source.declare(numbers=["d"])
    assert whole(source).to_dict(as_series=False) == {
        "g": ["Café", "other (2)", "other (3)", "4"],
        "d": [0, 1, None, 0],
        "t": days,
        "s": ["a", None, "b", "c"],
    }
    assert whole(opened(tmp_path / "a.dta", value_labels=False))["g"].to_list() == [1, 2, 3, 4]


def test_excel_titles_gaps_and_mixed_cells(tmp_path):
    rows = [
        ["Sales"],
        [],
        [None, "day", 2020, "price", "code"],
        [None, date(2020, 1, 1), 1.234, 1.125, 7],
        [],
        [None, "NA", "#N/A", "2,5", "007"],
    ]
    source = opened(workbook(tmp_path / "a.xlsx", Notes=[["About"]], Data=rows))
    assert whole(source).to_dict(as_series=False) == {
        "day": [date(2020, 1, 1), None],
        "2020": [1.234, None],
        "price": [1.125, 2.5],
        "code": ["7", "007"],
    }
    assert {"sheet", "title_rows", "empty_rows"} <= {note.code for note in source.notes}


def test_excel_text_that_is_ambiguous(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["x", "y"], [0.5, 1], ["1,234", 2]])
    with pytest.raises(DataError, match=r"data\.read\.decimal"):
        opened(path).read(["x"])
    assert whole(opened(path, decimal="."))["x"].to_list() == [0.5, 1234]


def test_excel_cells_merged_down_a_column(tmp_path):
    book = openpyxl.load_workbook(
        workbook(tmp_path / "a.xlsx", Data=[["g", "x"], ["a", 1], [None, 2], [None, 3]])
    )
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    assert whole(opened(tmp_path / "a.xlsx"))["g"].to_list() == ["a", "a", None]


def test_excel_sheets_are_never_guessed_between(tmp_path):
    path = workbook(tmp_path / "a.xlsx", North=[["a", "b"], [1, 2]], South=[["a", "b"], [3, 4]])
    with pytest.raises(DataError, match=r"North, South.*data\.read\.sheet"):
        opened(path)
    assert whole(opened(path, sheet="south")).rows() == whole(opened(path, sheet=2)).rows() == [(3, 4)]
    with pytest.raises(ConfigError, match="Did you mean 'North'"):
        opened(path, sheet="Nort")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ConfigError, match=r"orthopanel\[formats\]"):
        opened(workbook(tmp_path / "a.xlsx", Data=[["a"], [1]]))


@pytest.mark.parametrize(
    "convert", [lambda frame: frame, pl.DataFrame.lazy, pl.DataFrame.to_pandas, pl.DataFrame.to_arrow]
)
def test_frames(convert):
    assert_frame_equal(whole(frame_source(convert(FRAME))), FRAME)


def test_pandas_indexes_and_object_columns():
    frame = pd.DataFrame(
        {
            "unit": [1, 2],
            "month": pd.period_range("2020-12", periods=2, freq="M"),
            2020: [1, "a"],
            "band": pd.cut([1, np.nan], [0, 2]),
            "odd": [object(), object()],
        }
    )
    source = frame_source(frame.set_index(["unit", "month"]))
    assert source.head(2).to_dict(as_series=False) == {
        "unit": [1, 2],
        "month": [datetime(2020, 12, 1), datetime(2021, 1, 1)],
        "2020": ["1", "a"],
        "band": ["(0, 2]", None],
    }
    with pytest.raises(DataError, match="'odd'"):
        source.read(["odd"])
    assert frame_source(frame.set_index("unit", drop=False)).read(["unit"]).height == 2


def test_anything_else_is_no_frame():
    with pytest.raises(ConfigError, match="not dict"):
        frame_source({"x": [1]})


FREQUENCIES = ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-MON", "W-WED", "W-SAT", "B", "D", "h", "15min"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("start", ["1969-11-05", "2005-01-01"])
def test_stored_periods_are_the_times_they_start(tmp_path, start):
    periods = {freq: pd.period_range(start, periods=70, freq=freq).insert(3, pd.NaT) for freq in FREQUENCIES}
    frame = pd.DataFrame(periods)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "a.feather")
    expected = pl.DataFrame({freq: pl.Series(each.start_time) for freq, each in periods.items()})
    table = pa.Table.from_pandas(frame)
    for source in (opened(tmp_path / "a.parquet"), opened(tmp_path / "a.feather"), frame_source(table)):
        assert_frame_equal(source.read(FREQUENCIES), expected.cast(pl.Datetime("us")))
        assert_frame_equal(pl.concat(source.batches(FREQUENCIES, 50)), source.read(FREQUENCIES))


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("dictionary", [True, False])
def test_a_failed_checksum_is_refused_however_the_file_is_read(tmp_path, version, dictionary):
    path, table = tmp_path / "a.parquet", pa.table({"x": [1.5, 2.25, 3.0]})
    settings = {"compression": "none", "use_dictionary": dictionary, "data_page_version": version}
    pq.write_table(table, path, write_page_checksum=True, **settings)
    assert whole(opened(path))["x"].to_list() == [1.5, 2.25, 3]
    path.write_bytes(path.read_bytes().replace(np.float64(2.25).tobytes(), np.float64(9).tobytes()))
    source = opened(path)
    for read in (lambda: source.read(["x"]), lambda: source.head(1), lambda: list(source.batches(["x"], 2))):
        with pytest.raises(DataError, match="checksum"):
            read()


def test_an_arrow_stream_needs_no_end_marker(tmp_path):
    path = tmp_path / "a.arrows"
    FRAME.write_ipc_stream(path)
    content = path.read_bytes()
    path.write_bytes(content[:-8])
    source = opened(path)
    assert_frame_equal(whole(source), FRAME)
    assert "more than 3 rows" in source.notes[0].message
    path.write_bytes(content[:-16])
    with pytest.raises(DataError, match="truncated"):
        opened(path)
