"""Read Stata files through pandas, and SAS and SPSS files through pyreadstat, with their value labels and
user-defined missing values.
"""

import codecs
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.frames import PandasTable
from orthopanel.data.sources.s3 import DataFile, file_size
from orthopanel.data.sources.table import RawTable, SeriesTable
from orthopanel.errors import DataError, missing_extra

_TRANSPORT_RECORD = 80
_DAY = 86_400
_UNIX_ORIGIN = date(1970, 1, 1)
_ORIGINS = {"sas": date(1960, 1, 1), "spss": date(1582, 10, 14)}
# Only a column's display format says that its numbers are times. pyreadstat knows few of the formats, and
# takes DTDATE's seconds for days. Each entry: the formats' names, the type, and the seconds in one unit.
_TIME_FORMATS: dict[str, list[tuple[str, type[pl.DataType], int]]] = {
    "sas": [
        (
            "DATE|(YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|(YYMM|MMYY|YYQR?)[CDNPS]?|MONYY|YYMON|YEAR|(YY)?WEEK[UVW]"
            "|(WEEK|WORD)DAT[EX]|JULIAN|NLDATE[A-Z]*|(B|E|IS)8601DA|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO",
            pl.Date,
            _DAY,
        ),
        (
            "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
            "|(B|E|IS)8601(D[NTXZ]|LX)",
            pl.Datetime,
            1,
        ),
        ("TIME(AMPM)?|HHMM|TOD|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)", pl.Time, 1),
    ],
    "spss": [
        ("[AEJS]?DATE|MOYR|QYR|WKYR", pl.Date, 1),
        ("DATETIME|YMDHMS", pl.Datetime, 1),
        ("D?TIME", pl.Time, 1),
    ],
}


class StataTable(PandasTable):
    def __init__(self, file: DataFile) -> None:
        try:
            from pandas.io.stata import StataReader
        except ImportError:
            raise missing_extra("formats", f"Reading the Stata file {file}") from None
        _check_ending(file)
        with (
            warnings.catch_warnings(record=True) as caught,
            file.open("rb") as raw,
            StataReader(raw, convert_categoricals=False) as reader,
        ):
            warnings.simplefilter("always")
            frame = reader.read()
            label_sets = reader.value_labels()
            # pandas' own conversion refuses repeated labels, and it has no public list of who uses which set.
            set_names = reader._lbllist
        super().__init__(frame, str(file))
        for message in dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught):
            self.note("stata", message)
        for column, set_name in zip(frame.columns, set_names, strict=True):
            self.label_values(column, label_sets.get(set_name, {}))

    def column(self, name: str) -> pl.Series:
        values = super().column(name)
        # Stata's missing text is the empty string.
        return values.replace("", None) if values.dtype == pl.String else values


def _check_ending(file: DataFile) -> None:
    with file.open("rb") as raw:
        is_tagged = raw.read(11) == b"<stata_dta>"
        raw.seek(max(0, file_size(file) - 64))
        if is_tagged and b"</stata_dta>" not in raw.read():
            raise DataError(f"{file} is truncated: the Stata file has no closing tag.")


class SasSpssTable(SeriesTable):
    def __init__(self, file: DataFile, kind: str, options: ReadOptions) -> None:
        super().__init__(str(file))
        self._encoding = None if options.encoding == "auto" else options.encoding
        frame, about = _read(file, kind, self._encoding is not None)
        self.rows = frame.height
        for stored in frame.columns:
            name = self._text(stored)
            try:
                self._add_column(name, frame[stored].rename(""), stored, about, kind)
            except DataError as error:
                self.dtypes[name], self.faults[name] = pl.Object(), str(error)

    def _add_column(self, name: str, values: pl.Series, stored: str, about: Any, kind: str) -> None:
        if self._encoding and values.dtype == pl.String:
            values = values.replace({text: self._text(text) for text in values.drop_nulls().unique()})
        labels = about.variable_value_labels.get(stored, {})
        labels = {self._text(code): self._text(label) for code, label in labels.items()}
        ranges = about.missing_ranges.get(stored, [])
        if ranges := [(self._text(each["lo"]), self._text(each["hi"])) for each in ranges]:
            values = without_user_missing(self, name, values, ranges, labels)
        if values.dtype == pl.String:
            # Both programs write missing text as blanks.
            self.add(name, values.replace("", None))
        else:
            self.add(name, _as_times(values, about.original_variable_types.get(stored) or "", kind))
        self.label_values(name, labels)

    def _text(self, value: Any) -> Any:
        """Text that was read byte for byte, in the stated encoding. iconv has other names than Python's."""
        if not self._encoding or not isinstance(value, str):
            return value
        content = value.encode("latin-1")
        try:
            # A column's width may cut its last character in two.
            return codecs.getincrementaldecoder(self._encoding)().decode(content)
        except UnicodeError:
            raise DataError(
                f"{content[:40]!r} in {self.name} is not {self._encoding} text. Correct data.read.encoding"
            ) from None


def _as_times(values: pl.Series, display: str, kind: str) -> pl.Series:
    """Numbers as the dates or times that their display format, such as DATE9., shows."""
    for names, dtype, unit in _TIME_FORMATS[kind]:
        if re.fullmatch(rf"({names})\d*\.?\d*", display, re.IGNORECASE):
            seconds = values.cast(pl.Float64).fill_nan(None) * unit
            if dtype == pl.Time:
                # Past one day it is a duration, which stays a number of seconds.
                fits = seconds.is_between(0, _DAY, closed="left").all()
                return ((seconds * 1e6).cast(pl.Int64) * 1_000).cast(pl.Time) if fits else values
            seconds += (_ORIGINS[kind] - _UNIX_ORIGIN).total_seconds()
            first, last = ((day - _UNIX_ORIGIN).total_seconds() for day in (date.min, date.max))
            if len(outside := values.filter(~seconds.is_between(first, last + _DAY))):
                raise DataError(
                    f"its format, {display}, puts {outside[0]:.15g} outside the years 1 to 9999. Give it a "
                    "format that suits its values"
                )
            times = (seconds * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))
            return times.dt.date() if dtype == pl.Date else times
    return values


def _read(file: DataFile, kind: str, as_bytes: bool) -> tuple[pl.DataFrame, Any]:
    """With `as_bytes`, each byte of text becomes the character with its number."""
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra("formats", f"Reading the {kind.upper()} file {file}") from None
    with file.open("rb") as raw:
        start = raw.read(13)
    settings: dict[str, Any] = {"encoding": "ISO-8859-1"} if as_bytes else {}
    read: Any = pyreadstat.read_sas7bdat
    if kind == "spss" and start.startswith(b"$FL"):
        read, settings["user_missing"] = pyreadstat.read_sav, True
    elif kind == "spss":
        read = pyreadstat.read_por
        if as_bytes:
            raise DataError(
                f"{file} is a portable file, to which data.read.encoding cannot apply. Remove it."
            )
    elif start == b"HEADER RECORD":
        _check_transport(file)
        read = pyreadstat.read_xport
    place = str(file) if isinstance(file, Path) else io.BytesIO(file.read_bytes())
    try:
        return read(place, output_format="polars", disable_datetime_conversion=True, **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise DataError(
                f"Cannot read the text in {file}: {error}. Set data.read.encoding, as in cp1252."
            ) from None
        raise


def _check_transport(file: DataFile) -> None:
    """The format states no count of rows, so whatever follows the first table would pass for more."""
    content = file.read_bytes()
    if len(content) % _TRANSPORT_RECORD:
        raise DataError(f"{file} is truncated: it does not end on a whole record.")
    if (tables := content.count(b"HEADER RECORD*******MEMB")) > 1:
        raise DataError(f"{file} holds {tables} data sets. Export the one you need to a file of its own.")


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
