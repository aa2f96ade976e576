"""Date cells that a spreadsheet swapped, and merged cells where calamine does not report them."""

import struct
import zipfile
from datetime import date, timedelta

import openpyxl
import pytest

from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar.building import dates_of
from orthopanel.errors import DataError
from sources_kit import opened, said, values

DAYS = [date(2021, 2, 1) + timedelta(day) for day in range(45)]


def dated(path, cells):
    book = openpyxl.Workbook()
    for row in [("t", "x"), *((cell, 1) for cell in cells)]:
        book.active.append(row)
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


def days_in(source):
    return dates_of(source.read(["t"])["t"], CalendarOptions())[0].dt.date().to_list()


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_swapped_date_cells_are_refused_and_the_advice_mends_them(tmp_path, pattern):
    cells = [date(day.year, day.day, day.month) if day.day <= 12 else day.strftime(pattern) for day in DAYS]
    path = dated(tmp_path, cells)
    with pytest.raises(DataError, match=rf"{cells[12]}.*2021-01-02 stands for 2021-02-01.*date_cells"):
        opened(path).read(["t"])
    assert days_in(opened(path, date_cells="swapped")) == DAYS
    assert days_in(opened(path, date_cells="as_stored"))[0] == date(2021, 1, 2)


def test_a_mix_that_may_be_harmless_is_named(tmp_path):
    source = opened(dated(tmp_path, [*DAYS[:-1], f"{DAYS[-1]:%d/%m/%Y}"]))
    assert days_in(source) == DAYS and "17/03/2021" in said(source, "mixed_dates")


def archive(path, parts):
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    return path


def test_merged_cells_in_ods(tmp_path):
    def cell(text, attributes=""):
        content = f"<text:p>{text}</text:p>"
        return f'<table:table-cell office:value-type="string" {attributes}>{content}</table:table-cell>'

    def sheet(name, *rows):
        lines = "".join(
            f'<table:table-row table:number-rows-repeated="{n}">{row}</table:table-row>' for n, row in rows
        )
        return f'<table:table table:name="{name}">{lines}</table:table>'

    pair, tall = cell("k", 'table:number-columns-repeated="2"'), 'table:number-rows-spanned="3"'
    header = (1, cell("a") + cell("b") + cell("g"))
    data = sheet(
        "Data",
        header,
        (2, pair + cell("first")),
        (1, pair + cell("merged", tall)),
        (2, pair + "<table:covered-table-cell/>"),
        (1, pair),
    )
    other = sheet("Other", header, (5, pair + cell("z")), (1, pair + cell("z", tall)))
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = f"<office:body><office:spreadsheet>{other}{data}</office:spreadsheet></office:body>"
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}>{body}</office:document-content>",
    }
    source = opened(archive(tmp_path / "a.ods", parts), sheet="Data")
    assert values(source, "g") == ["first"] * 2 + ["merged"] * 3 + [None] and said(source, "merged_cells")


def test_merged_cells_in_xlsb(tmp_path):
    def record(kind, content=b""):
        return (
            bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(content)]) + content
        )

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    rows = [["x", "g"], ["p", "a"], ["q"], ["r"]]
    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145)
    for number, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", number))
        sheet += b"".join(record(6, struct.pack("<I4x", at) + wide(text)) for at, text in enumerate(row))
    sheet += record(146) + record(177, struct.pack("<I", 1)) + record(176, struct.pack("<4I", 1, 2, 1, 1))
    listed = record(156, struct.pack("<2I", 0, 1) + wide("rId1") + wide("Data"))
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = '<Relationships><Relationship Id="rId1" Type="' + kinds + '/{}" Target="{}"/></Relationships>'
    parts = {
        "_rels/.rels": links.format("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + record(143) + listed + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": links.format("worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet + record(178) + record(130),
    }
    assert values(opened(archive(tmp_path / "a.xlsb", parts)), "g") == ["a", "a", None]


@pytest.mark.parametrize(("old", "new"), [("/", "\\"), ("xl/", ""), ("xl/", "book/"), ("xl/", "XL/")])
def test_workbooks_whose_parts_lie_elsewhere(tmp_path, old, new):
    book = openpyxl.Workbook()
    for row in (["x", "g"], [1, "a"], [2]):
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain:
        parts = {name.replace(old, new): plain.read(name) for name in plain.namelist()}
    if old == "xl/":
        parts = {name: content.replace(b"xl/", new.encode()) for name, content in parts.items()}
    source = opened(archive(tmp_path / "a.xlsx", parts))
    assert values(source, "x") == [1, 2] and values(source, "g") == ["a", "a"]
