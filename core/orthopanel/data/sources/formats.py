"""Recognise a file's format and compression, by its content first and its extension second."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, cast

from orthopanel.data.sources.s3 import DataFile
from orthopanel.errors import DataError

_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"FEA1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"<stata_dta>": "stata",
    b"\xd0\xcf\x11\xe0": "excel",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*******LIB": "sas",
}
# A workspace's tag, if any, then the serialization's kind and version: binary, native or ASCII.
_R_START = re.compile(rb"(?:RD[XBA][23]\r?\n)?(?:X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)")
# Some writers use backslashes, other capitals, or another folder than xl.
_WORKBOOK_PART = re.compile(r"content\.xml|(?:.*[/\\])?workbook\d*\.(?:xml|bin)(?:\.rels)?", re.IGNORECASE)
FORMAT_NAMES = "Parquet, CSV, Arrow, Excel, Stata, SAS, SPSS or R"
_UNSUPPORTED = {
    b"PARE": "an encrypted Parquet file",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS can read",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"version https://git-lfs": "a Git LFS pointer to data that was not downloaded",
    b"<?xml": "an XML document",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b'{"': "JSON",
    b'[{"': "JSON",
}
_BINARY_SUFFIXES = {
    "Parquet": (".parquet", ".pq"),
    "Arrow": (".feather", ".arrow", ".ipc"),
    "Stata": (".dta",),
    "Excel": (".xlsx",),
    "SAS": (".sas7bdat", ".xpt"),
    "SPSS": (".sav", ".zsav"),
    "saved R": (".rds", ".rda", ".rdata"),
}


def detect_format(file: DataFile, stated: str) -> str:
    with file.open("rb") as raw:
        start = raw.read(512)
    if not start:
        raise DataError(f"{file} is empty.")
    if stated != "auto":
        return stated
    if kind := _binary_format(start):
        return kind
    is_archive = start.startswith(b"PK\x03\x04")
    if is_archive and _is_workbook(file):
        return "excel"
    with open_bytes(file) as content:
        start = content.read(512)
    if _R_START.match(start) and not is_archive:
        return "r"
    if kind := _binary_format(start) or (_R_START.match(start) and "R"):
        raise DataError(f"{file} is a compressed {kind} file. Unpack it first: only CSV is read compressed.")
    for signature, description in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise DataError(f"{file} is {description}. Give {FORMAT_NAMES} data.")
    claimed = next((name for name, ends in _BINARY_SUFFIXES.items() if file.suffix.lower() in ends), None)
    if claimed and not _is_delimited_text(start):
        raise DataError(f"{file} does not start as a {claimed} file does. It is corrupt, or misnamed.")
    return "csv"


def _binary_format(start: bytes) -> str | None:
    if len(start) > 4 and 102 <= start[0] <= 115 and start[1] in (1, 2) and start[2] == 1:
        return "stata"  # before Stata 13: version, byte order, file type
    if b"SPSSPORT" in start[450:].replace(b"\r", b"").replace(b"\n", b""):
        return "spss"  # portable: the tag follows 456 characters of headers
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def _is_delimited_text(start: bytes) -> bool:
    return b"\n" in start and any(mark in start for mark in b",;\t") and min(start) >= ord("\t")


def _is_workbook(file: DataFile) -> bool:
    with file.open("rb") as raw, zipfile.ZipFile(raw) as archive:
        return any(map(_WORKBOOK_PART.fullmatch, archive.namelist()))


@contextmanager
def open_bytes(file: DataFile) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is compressed."""
    with file.open("rb") as raw:
        start = raw.read(10)
        raw.seek(0)
        if start.startswith(b"\x1f\x8b"):
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw))
        elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            yield bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ"):
            with lzma.LZMAFile(raw) as unpacked:
                yield unpacked
        elif start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(raw) as archive:
                names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
                if len(names) != 1:
                    raise DataError(f"{file} is an archive of {len(names):,} files. Unpack it first.")
                yield archive.open(names[0])
        else:
            yield raw
