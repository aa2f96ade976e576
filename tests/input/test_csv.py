import bz2
import csv
import gzip
import io
import random

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import csv_table, open_source
from orthopanel.errors import ConfigError, DataError

CLEAN = "store,week,price,city\n007,1,1.5,Köln\n7,2,1234.25,NA\n8,3,,Orléans\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pl.DataFrame(
    {
        "store": ["007", "7", "8"],
        "week": [1, 2, 3],
        "price": [1.5, 1234.25, None],
        "city": ["Köln", "NA", "Orléans"],
    }
)


@pytest.fixture
def source(tmp_path):
    def source(content, name="sales.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_source(str(tmp_path / name), ReadOptions(**options))

    return source


def whole(source):
    frame = source.read(source.columns)
    assert dict(frame.schema) == source.schema and frame.height == source.rows
    assert_frame_equal(pl.concat(source.batches(source.columns, 2)), frame)
    return frame


def column(source, *values, **options):
    return whole(source("id\tx\n" + "".join(f"1\t{value}\n" for value in values), **options))["x"].to_list()


VARIANTS = {
    "mark": (CLEAN.encode("utf-8-sig"), None),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), "encoding"),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), "encoding"),
    "code page": (CLEAN.encode("cp1252"), "encoding_guessed"),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "no last newline": (CLEAN.rstrip(), None),
    "end-of-file mark": (CLEAN + "\x1a", None),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), None),
    "bzip2": (bz2.compress(CLEAN.encode()), None),
    "pipes": (CLEAN.replace(",", "|"), "separator"),
    "decimal commas": (SEMICOLONS, "number_format"),
    "sep line": ("sep=;\n" + SEMICOLONS, "separator"),
    "grouped by points": (SEMICOLONS.replace("1234", "1.234"), "number_format"),
    "grouped by spaces": (SEMICOLONS.replace("1234", "1\u202f234"), "number_format"),
    "grouped by commas": (CLEAN.replace("1234.25", '"1,234.25"'), "number_format"),
    "title": ("Weekly sales\n\n" + CLEAN, "title_rows"),
    "padded title": ("Weekly sales,,,\nYear:,2020,,\n,,,\n" + CLEAN, "title_rows"),
    "title as wide as the data": ("Sales, by store, week, and city\n\n" + CLEAN, "title_rows"),
    "title with commas over semicolons": ("Sales, 2020\n" + SEMICOLONS, "title_rows"),
    "empty rows": (CLEAN.replace("\n", '\n\n,,,\n  \n""\n'), "empty_rows"),
    "padding": (CLEAN.replace(",", " , "), "trimmed"),
    "padded quotes": (CLEAN.replace("Köln", ' "Köln"'), None),
    **{
        f"missing {word}": (CLEAN.replace(",,", f",{word},"), "missing_words")
        for word in ("NA", ".", "#N/A", "NaN")
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(source, variant):
    content, code = VARIANTS[variant]
    opened = source(content, "SALES.TXT")
    assert_frame_equal(whole(opened), EXPECTED)
    assert code is None or code in [note.code for note in opened.notes]


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [
        ("cp1252", ["São Paulo", "Málaga", "Besançon", "Århus", "Gießen"]),
        ("cp1250", ["Łódź", "Białystok", "Wrocław", "Częstochowa", "Gdańsk"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Казань", "Нижний Новгород"]),
        ("cp932", ["東京都", "さいたま市", "大阪府", "いわき市", "つくば市"]),
    ],
)
def test_code_pages(source, encoding, cities):
    content = ("id,city\n" + "".join(f"1,{city}\n" for city in cities)).encode(encoding)
    assert whole(source(content))["city"].to_list() == cities
    assert whole(source(content, encoding=encoding))["city"].to_list() == cities


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["9007199254740993", "NA"], {}, [9007199254740993, None]),
        (["123456789012345678901", "5"], {}, ["123456789012345678901", "5"]),
        (["TRUE", "false", "NA"], {}, [True, False, None]),
        (["1e-3", "−2", "+3", "-Inf"], {}, [0.001, -2, 3, float("-inf")]),
        (["1", "2", "n.d."], {}, ["1", "2", "n.d."]),
        (["1.5", "-999.0", "n.d."], {"missing": [-999, "n.d."]}, [1.5, None, None]),
        (["NA", "EU", "", "None"], {}, ["NA", "EU", None, "None"]),
        (["27.12.2015", "03.01.2016"], {}, ["27.12.2015", "03.01.2016"]),
        (["1.234", "0.125"], {}, [1.234, 0.125]),
        (["1.234", "1.234.567"], {}, [1234, 1234567]),
        (["1,234", "12,34,567"], {}, [1234, 1234567]),
        (["1.234", "12"], {"decimal": ","}, [1234, 12]),
        (["1.234", "12"], {"decimal": "."}, [1.234, 12]),
        (["1,234", "12"], {"thousands": ","}, [1234, 12]),
        (["1.234", "12"], {"thousands": "none"}, [1.234, 12]),
        (["1.5", "1,5"], {}, ["1.5", "1,5"]),
        (["1", "2"], {"text": "X"}, ["1", "2"]),
        ([" a", "a"], {"trim": False}, [" a", "a"]),
        (['5" nail', '6" nail'], {}, ['5" nail', '6" nail']),
        (['"a', "b"], {"quote": "none"}, ['"a', "b"]),
    ],
)
def test_values(source, values, options, expected):
    assert column(source, *values, **options) == expected


@pytest.mark.parametrize("value", ["1.234", "1,234"])
def test_an_ambiguous_number_is_refused_only_when_read(source, value):
    opened = source(f"id;x\n1;{value}\n2;12\n")
    assert opened.read(["id"]).height == 2
    with pytest.raises(DataError, match=r"sales\.csv.*'x'.*1.234.*data\.read\.decimal"):
        opened.read(["x"])


def test_other_columns_settle_an_ambiguous_number(source):
    assert whole(source("x;y\n1.234;0,5\n"))["x"].to_list() == [1234]
    assert whole(source("x;y\n1.234;0.5\n"))["x"].to_list() == [1.234]
    assert whole(source("x,y\n1.234,5\n"))["x"].to_list() == [1.234]


@pytest.mark.parametrize(("last", "dtype"), [("0.5", pl.Float64), ("007", pl.String), ("oops", pl.String)])
def test_the_last_row_counts_towards_the_type(source, monkeypatch, last, dtype):
    monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", 2_000)
    assert source("id,x\n" + "1,2\n" * 2_000 + f"1,{last}\n").schema["x"] == dtype


def test_labels_that_would_merge_as_numbers_stay_text(source):
    opened = source("code,size\n1.1,7\n1.10,7.0\n2,0.5\n")
    opened.declare(labels=["code", "size"])
    assert whole(opened).to_dict(as_series=False) == {"code": ["1.1", "1.10", "2"], "size": [7, 7, 0.5]}


def test_quoted_values_survive_any_block_boundary(source, monkeypatch):
    generator = random.Random(0)
    pieces = ["a", ",", '"', "\n", "\n\n", "é", ";"]
    rows = [(n, "x" + "".join(generator.choices(pieces, k=4)) + "x") for n in range(150)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([("id", "x"), *rows])
    for size in (7, 100, 10_000):
        monkeypatch.setattr(csv_table, "BLOCK_CHARACTERS", size)
        assert source(text.getvalue()).read(["id", "x"]).rows() == rows


def test_header_and_footer_options(source):
    assert whole(source("a,b\nx,y\n1,2\nTotal\n\n", header_row=2, footer_rows=1)).to_dicts() == [
        {"x": 1, "y": 2}
    ]
    assert whole(source("1,2\n3,4\n", header_row=0))["column_2"].to_list() == [2, 4]


def test_a_row_of_totals_is_no_observation(source):
    content = "region,x\nNorth,1\nSouth,2\nTotal,3\n"
    with pytest.raises(DataError, match=r"'Total'.*data\.read\.footer_rows"):
        source(content)
    assert [source(content, footer_rows=rows).rows for rows in (0, 1)] == [3, 2]
    assert source(content + "North,1\nSouth,2\nTotal,3\n").rows == 6


def test_odd_headers(source):
    assert whole(source(",2020,*,^a$,a:b\n0,1,2,3,4\n")).columns == ["column_1", "2020", "*", "^a$", "a:b"]
    assert whole(source("a,b\n1,2,\n3,4,\n"))["b"].to_list() == [2, 4]
    assert whole(source("a,b,c\nx,NA,\ny,NA,NA\nz,1,2\nw,3,4\n")).height == 4


def test_a_repeated_name_matters_only_when_read(source):
    opened = source("a,b,b\n1,2,3\n")
    assert opened.head(1).to_dicts() == [{"a": 1}]
    with pytest.raises(DataError, match=r"'b'.*more than one column"):
        opened.read(["b"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n", "line 4.*3 field"),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", "line 2.*2 field"),
        ("a,b\n1,2,3\n4,5,6\n", "line 2.*3 field"),
        (CLEAN[:-12], "line 4"),
        ('a,b\n1,2\n3,"x\n4,y\n', "line 3.*quote"),
        ('a,b\n1,"x\n2,y\n3,"z\n', "line 2.*quote"),
        (CLEAN.encode() + "9,4,1,Köln\n".encode("cp1252"), "mixes UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        ("a,b\n" + "1,2\n" * 400 + "\0" * 50, "zero bytes"),
        (random.Random(0).randbytes(3_000), "not delimited text|encoding"),
        ('{"a": 1, "b": 2}\n', "JSON"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_files_are_refused_with_the_cause(source, content, expected):
    with pytest.raises(DataError, match=expected) as caught:
        source(content).read(["a"])
    assert "sales.csv" in str(caught.value)


def test_a_wrong_or_idle_option_is_named(source):
    with pytest.raises(DataError, match=r"data\.read\.encoding"):
        source(CLEAN.encode("cp1252"), encoding="utf-8")
    with pytest.raises(ConfigError, match=r"data\.read\.sheet"):
        source(CLEAN, sheet="Sales")


def test_a_file_that_changes_after_opening_is_noticed(source, tmp_path):
    opened = source("a,b\n1,2\n")
    (tmp_path / "sales.csv").write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(DataError, match="changed"):
        opened.read(["a"])
