"""Text that spells numbers, and labels that look alike, in every format."""

import csv

import pandas as pd
import polars as pl
import pytest

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import column_types, frame_source
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.errors import DataError
from sources_kit import opened, said, values


@pytest.fixture
def stored(tmp_path):
    def stored(texts, kind="parquet", **options):
        frame = pl.DataFrame({"id": range(len(texts)), "x": texts})
        if kind == "frame":
            return frame_source(frame, ReadOptions(**options))
        getattr(frame, f"write_{kind}")(tmp_path / "a")
        return opened(tmp_path / "a", **options)

    return stored


@pytest.mark.parametrize("kind", ["parquet", "ipc", "frame"])
def test_decimals_stored_as_text_are_numbers(stored, monkeypatch, kind):
    monkeypatch.setattr(column_types, "_FIRST_ROWS", 2)
    texts = ["1", "2", "-0.25", "nan", None]
    source = stored(texts, kind)
    assert values(source, "x") == [1, 2, -0.25, None, None] and "'x'" in said(source, "text_as_numbers")
    source.declare(labels=["x"])
    assert values(source, "x") == values(stored(texts, kind, text="x"), "x") == texts


@pytest.mark.parametrize(
    "texts", [["12", "7"], ["007", "1.5"], ["01.11", "47.19"], ["1.1", "1.10"], ["1E5", "2E7"], ["1.5", "A"]]
)
def test_ids_and_codes_stored_as_text_stay_labels(stored, texts):
    source = stored(texts)
    assert values(source, "x") == texts
    assert ("'12'" in said(source, "kept_as_text")) == ("12" in texts)


def test_stored_text_with_two_readings_is_settled_by_the_key(stored):
    with pytest.raises(DataError, match=r"'1,234'.*data\.read\.decimal"):
        stored(["1,234", "5"]).read(["x"])
    assert values(stored(["1,234", "5"], decimal="."), "x") == [1234, 5]
    assert values(stored(["1,234", "5"], decimal=","), "x") == [1.234, 5]


AMOUNTS = [
    (["$3.18", "$1,200.00", "-$2.50", "$-1", "0", "NA"], [3.18, 1200, -2.5, -1, 0, None]),
    (["3,18 €", "1.200,00\u00a0€", "-2 €"], [3.18, 1200, -2]),
    (["12%", "0.7 %", "-5%"], [0.12, 0.007, -0.05]),
    (["(40)", "15", "(1,200.5)"], [-40, 15, -1200.5]),
    (["40-", "15", "2,5-"], [-40, 15, -2.5]),
    (["($4.50)", "$ (2.00)", "$3"], [-4.5, -2, 3]),
    (["R$ 3,18", "R$ 4"], [3.18, 4]),
    (["12,50 Kč", "7 Kč"], [12.5, 7]),
]


@pytest.mark.parametrize(("texts", "numbers"), AMOUNTS, ids=lambda each: str(each[0]))
def test_amounts_written_one_way_are_numbers(stored, texts, numbers):
    for kind in ("csv", "parquet"):
        source = stored(texts, kind)
        assert values(source, "x") == numbers and " is read as " in said(source, "number_format")
        source.declare(labels=["x"])
        assert values(source, "x") == texts
    assert as_numbers(pl.Series(texts), "").to_list() == numbers


@pytest.mark.parametrize("texts", [["$3", "4 €"], ["12%", "0.5"], ["(40)", "-15"], ["$3", "4"]])
def test_amounts_written_in_two_ways_are_refused(tmp_path, texts):
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.csv").write_text(f"id,x\n1,{text}\n", encoding="utf-8")
    source = opened(tmp_path)
    assert values(source, "x") == texts
    source.declare(numbers=["x"])
    for read in (lambda: source.batches(["x"], 1), lambda: as_numbers(pl.Series(texts), "")):
        with pytest.raises(DataError, match="different ways") as caught:
            read()
        assert all(repr(text) in str(caught.value) for text in texts)


@pytest.mark.parametrize("texts", [["(40", "5"], ["-40-", "5"], ["$3%", "$4"], ["18-24", "25-"], ["$", "$$"]])
def test_other_symbols_make_no_number(stored, texts):
    assert values(stored(texts, "csv"), "x") == texts


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("odd", ["Café\u00a0Nord", "Café Nord\u200b", "Cafe\u0301 Nord", "Café\u202fNord "])
def test_labels_that_look_the_same_are_one(stored, kind, odd):
    texts = ["Café Nord", "Sud", "Le\u00a0Port", odd]
    source = stored(texts, kind)
    assert values(source, "x") == [*texts[:3], texts[0]] and "data.read.trim" in said(source, "labels_merged")
    assert values(stored(texts, kind, trim=False), "x") == texts


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["a", "a ", "b "])])
def test_padding_in_a_typed_format_makes_no_new_label(stored, dtype):
    assert values(stored(pl.Series(["a", "b ", "a "], dtype=dtype), "frame"), "x") == ["a", "b ", "a"]


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [
        ("cp1250", ["Plzeň", "Třebíč", "České Budějovice", "Brno"]),
        ("cp1250", ["Győr", "Pécs", "Hódmezővásárhely", "Fűzfő"]),
        ("cp1254", ["İstanbul", "Muğla", "Eskişehir", "Aydın", "Çorum"]),
        ("cp1257", ["Klaipėda", "Šiauliai", "Panevėžys", "Kazlų Rūda"]),
        ("cp1252", ["Sète", "Orléans", "Besançon"]),
    ],
)
def test_code_pages_are_told_apart_by_their_alphabets(tmp_path, encoding, cities):
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"1,{city}\n" for city in cities), encoding=encoding)
    assert values(opened(tmp_path / "a.csv"), "x") == cities


@pytest.mark.parametrize(("encoding", "city"), [("cp1250", "Plzeň"), ("cp1254", "Muğla"), ("cp1257", "Rīga")])
def test_too_few_letters_leave_a_doubt_that_is_named(tmp_path, encoding, city):
    (tmp_path / "a.csv").write_text(f"id,x\n1,{city}\n", encoding=encoding)
    assert f"In {encoding} it would be '{city}'" in said(opened(tmp_path / "a.csv"), "encoding_guessed")


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("names", [["1", "2", "3"], ["Ohio", "Utah", "Iowa"]])
def test_a_header_without_r_s_row_names(tmp_path, separator, quoting, names):
    frame = pd.DataFrame({"g": ["a", "b", "a"], "x": [0.5, 2, 3]}, names)
    frame.to_csv(tmp_path / "a.txt", sep=separator, quoting=quoting, index_label=False)
    source = opened(tmp_path / "a.txt")
    assert source.columns == ["column_1", "g", "x"] and values(source, "x") == [0.5, 2, 3]
    assert names[0] in said(source, "row_names")


def test_a_first_field_that_repeats_is_no_row_name(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{n // 2},1,5\n" for n in range(30)))
    with pytest.raises(DataError, match="3 field"):
        opened(tmp_path / "a.csv")
