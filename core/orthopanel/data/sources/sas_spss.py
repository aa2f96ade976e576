"""SAS (sas7bdat, xpt) and SPSS (sav, zsav, por), through pyreadstat."""

import re
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.frames import SeriesTable
from orthopanel.data.sources.user_missing import without_user_missing
from orthopanel.errors import DataError, missing_extra

_TRANSPORT_RECORD = 80
# Formats of dates that pyreadstat would leave as counts of days or seconds. A width may follow the name.
_SAS_DATES = "MONYY|YYMON|YYMM[CDNPS]?|MMYY[CDNPS]?|YYQR?[CDNPS]?|YEAR|WEEK[UVW]|WEEKDAT[EX]|WORDDAT[EX]"
_DATE_FORMATS = re.compile(
    rf"(?:{_SAS_DATES}|DATE|(?:YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|JULIAN|NLDATE|[BE]8601DA|MOYR|QYR|WKYR)\d*\.?"
)


class SasSpssTable(SeriesTable):
    def __init__(self, file: Path, kind: str, options: ReadOptions) -> None:
        super().__init__(str(file))
        frame, about = _read(file, kind, options)
        self.rows = frame.height
        for name in frame.columns:
            values = frame[name].rename("")
            labels = about.variable_value_labels.get(name, {})
            if ranges := [(each["lo"], each["hi"]) for each in about.missing_ranges.get(name, [])]:
                values = without_user_missing(self, name, values, ranges, labels)
            # Both programs write missing text as blanks.
            self.add(name, values.replace("", None) if values.dtype == pl.String else values)
            self.label_values(name, labels)


def _read(file: Path, kind: str, options: ReadOptions) -> tuple[pl.DataFrame, Any]:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra("formats", f"Reading the {kind.upper()} file {file}") from None
    with file.open("rb") as raw:
        start = raw.read(13)
    settings: dict[str, Any] = {"output_format": "polars"}
    if options.encoding != "auto":
        settings["encoding"] = options.encoding
    read: Any = pyreadstat.read_sas7bdat
    if kind == "spss" and start.startswith(b"$FL"):
        read, settings["user_missing"] = pyreadstat.read_sav, True
    elif kind == "spss":
        read = pyreadstat.read_por
        if settings.pop("encoding", None):
            raise DataError(
                f"{file} is a portable file, to which data.read.encoding cannot apply. Remove it."
            )
    elif start == b"HEADER RECORD":
        _check_transport(file)
        read = pyreadstat.read_xport
    try:
        formats = read(str(file), metadataonly=True, **settings)[1].original_variable_types.values()
        dates = [name for name in formats if name and _DATE_FORMATS.fullmatch(name)]
        return read(str(file), extra_date_formats=dates, **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise DataError(
                f"Cannot read the text in {file}: {error}. Set data.read.encoding, as in cp1252."
            ) from None
        raise


def _check_transport(file: Path) -> None:
    """The format states no count of rows, so whatever follows the first table would pass for more."""
    content = file.read_bytes()
    if len(content) % _TRANSPORT_RECORD:
        raise DataError(f"{file} is truncated: it does not end on a whole record.")
    if (tables := content.count(b"HEADER RECORD*******MEMB")) > 1:
        raise DataError(f"{file} holds {tables} data sets. Export the one you need to a file of its own.")
