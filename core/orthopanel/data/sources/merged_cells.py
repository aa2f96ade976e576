"""Merged cells in ODS and xlsb, which calamine reports only for xlsx and xls."""

import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

# The first and the last cell, each as (row, column), from 0.
Range = tuple[tuple[int, int], tuple[int, int]]
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# The records BrtBeginMergeCells, any number of BrtMergeCell, and BrtEndMergeCells.
_XLSB_MERGES = re.compile(rb"\xb1\x01\x04.{4}((?:\xb0\x01\x10.{16})+)\xb2\x01\x00", re.DOTALL)


def merged_ranges(file: Path, sheet: str) -> list[Range]:
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as book:
        if "xl/workbook.bin" in book.namelist():
            return list(_in_xlsb(book, sheet))
        return list(_in_ods(book, sheet)) if "content.xml" in book.namelist() else []


def _in_ods(book: zipfile.ZipFile, sheet: str) -> Iterator[Range]:
    if b"number-rows-spanned" not in book.read("content.xml"):
        return
    name, top = None, 0
    with book.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                name, top = element.get(f"{_TABLE}name"), 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if name == sheet:
                    yield from _in_ods_row(element, top)
                top += _count(element, "rows-repeated")
                element.clear()


def _in_ods_row(row: ElementTree.Element, top: int) -> Iterator[Range]:
    left = 0
    for cell in row:
        repeats, height = _count(cell, "columns-repeated"), _count(cell, "rows-spanned")
        for column in range(left, left + repeats) if height > 1 else ():
            yield (top, column), (top + height - 1, column + _count(cell, "columns-spanned") - 1)
        left += repeats


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _in_xlsb(book: zipfile.ZipFile, sheet: str) -> Iterator[Range]:
    index = book.read("xl/workbook.bin")
    for link in ElementTree.fromstring(book.read("xl/_rels/workbook.bin.rels")):
        # A sheet's record ends with the id of its link, and its name.
        if _xlsb_text(link.attrib["Id"]) + _xlsb_text(sheet) in index:
            target = link.attrib["Target"]
            part = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
            for records in _XLSB_MERGES.findall(part):
                for top, bottom, left, right in struct.iter_unpack("<3x4I", records):
                    yield (top, left), (bottom, right)


def _xlsb_text(text: str) -> bytes:
    encoded = text.encode("utf-16-le")
    return struct.pack("<I", len(encoded) // 2) + encoded
