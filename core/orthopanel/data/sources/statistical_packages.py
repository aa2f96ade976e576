"""Read the files of statistical packages, with their value labels and user-defined missing values.

Stata goes through pandas, SAS and SPSS through pyreadstat, and R through rdata.
"""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.files import DataFile, file_size
from orthopanel.data.sources.frames import PandasTable
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.table import RawTable, SeriesTable
from orthopanel.errors import ConfigError, DataError, did_you_mean, missing_extra

_TRANSPORT_RECORD = 80
# Formats of dates that pyreadstat would leave as counts of days or seconds. A width may follow the name.
_SAS_DATES = "MONYY|YYMON|YYMM[CDNPS]?|MMYY[CDNPS]?|YYQR?[CDNPS]?|YEAR|WEEK[UVW]|WEEKDAT[EX]|WORDDAT[EX]"
_DATE_FORMATS = re.compile(
    rf"(?:{_SAS_DATES}|DATE|(?:YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|JULIAN|NLDATE|[BE]8601DA|MOYR|QYR|WKYR)\d*\.?"
)

# The classes whose attributes say what their values mean. Any other is read as what it is made of.
_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled", "labelled")
_ROW_NAMES = "rownames"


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


def _read(file: DataFile, kind: str, options: ReadOptions) -> tuple[pl.DataFrame, Any]:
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
    place = partial(str, file) if isinstance(file, Path) else partial(io.BytesIO, file.read_bytes())
    try:
        formats = read(place(), metadataonly=True, **settings)[1].original_variable_types.values()
        dates = [name for name in formats if name and _DATE_FORMATS.fullmatch(name)]
        return read(place(), extra_date_formats=dates, **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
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


@dataclass(frozen=True)
class _Classed:
    values: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in list(self.attributes.get("class", []))


class RTable(SeriesTable):
    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        super().__init__(str(file))
        frame = self._chosen(_load(file, options), options.object)
        self.rows, row_names = _rows(frame.attributes["row.names"])
        if row_names is not None and _ROW_NAMES not in frame.values:
            self.add(_ROW_NAMES, _plain(row_names))
        for name, stored in dict(frame.values).items():
            try:
                self.add(str(name), self._series(str(name), stored))
            except DataError as error:
                self.dtypes[str(name)], self.faults[str(name)] = pl.Object(), str(error)
        self.refuse_repeats([str(name) for name in frame.attributes.get("names", [])])

    def _chosen(self, content: Any, wanted: str | None) -> _Classed:
        """An .RData file is a set of named objects, and an .rds file is one object, which may be a list."""
        objects = content if isinstance(content, dict) else {Path(self.name).stem: content}
        frames = {
            str(name): each
            for name, each in objects.items()
            if isinstance(each, _Classed) and each.is_a("data.frame")
        }
        names = list(frames)
        if not names:
            raise DataError(f"{self.name} holds no data frame. Convert it with as.data.frame, and save that.")
        if wanted is None and len(names) > 1:
            raise DataError(
                f"{self.name} holds several data frames: {name_some(names, 8)}. Name one in data.read.object."
            )
        name = names[0] if wanted is None else match_column(wanted, names)
        if name is None:
            raise ConfigError(
                f"data.read.object: {self.name} has no data frame '{wanted}', only {name_some(names, 8)}."
                f"{did_you_mean(wanted or '', names)}"
            )
        if others := [str(other) for other in objects if other != name]:
            self.note("object", f"read the data frame '{name}', and not {name_some(others)}.")
        return frames[name]

    def _series(self, name: str, stored: Any) -> pl.Series:
        if not isinstance(stored, _Classed):
            return _plain(stored)
        if stored.is_a("integer64"):
            # bit64 keeps an integer's bits in a double, and its NA is the least integer.
            bits = pl.Series(np.asarray(stored.values, np.float64).view(np.int64))
            return bits.set(bits == np.iinfo(np.int64).min, None)
        values, attributes = _plain(stored.values), stored.attributes
        if stored.is_a("factor"):
            return _plain(attributes["levels"]).gather(values - 1).cast(pl.Categorical)
        if stored.is_a("Date"):
            return values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
        if stored.is_a("POSIXct"):
            return self._times(name, values, next(iter(attributes.get("tzone", [])), ""))
        labels = _value_labels(attributes.get("labels"))
        ranges = [(code, code) for code in np.asarray(attributes.get("na_values", [])).tolist()]
        if "na_range" in attributes:
            low, high = np.asarray(attributes["na_range"]).tolist()
            ranges.append((low, high))
        self.dtypes[name] = values.dtype
        self.label_values(name, labels)
        return without_user_missing(self, name, values, ranges, labels) if ranges else values

    def _times(self, name: str, seconds: pl.Series, zone: str) -> pl.Series:
        utc = (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
        utc = utc.cast(pl.Datetime("us", "UTC"))
        if not zone:
            self.note_on(name, "time_zone", f"The times in '{name}' name no zone, and are read in UTC.")
            return utc
        try:
            return utc.dt.convert_time_zone(str(zone))
        except pl.exceptions.PolarsError:
            raise DataError(f"its time zone, '{zone}', is unknown. Set its tzone attribute in R") from None


def _load(file: DataFile, options: ReadOptions) -> Any:
    try:
        import rdata
    except ImportError:
        raise missing_extra("formats", f"Reading the R file {file}") from None
    with warnings.catch_warnings():
        # It warns of each class that it passes over, and of text that it leaves as bytes, which is refused.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(file.read_bytes())
        # Files from before R 3.5 do not state their encoding.
        encoding = (parsed.extra.encoding or "utf-8") if options.encoding == "auto" else options.encoding
        try:
            classes = dict.fromkeys(_CLASSES, _Classed)
            return rdata.conversion.convert(parsed, classes, default_encoding=encoding)
        except UnicodeDecodeError as error:
            raise DataError(
                f"{file} holds text that is not {encoding}, such as {error.object[:40]!r}. "
                "Set data.read.encoding."
            ) from None


def _rows(row_names: Any) -> tuple[int, Any]:
    """How many rows there are, and their names if those are text."""
    if np.ma.is_masked(row_names):
        # R's short form for rows that are only numbered: NA, then the count with either sign.
        return abs(int(row_names[1])), None
    return len(row_names), None if np.asarray(row_names).dtype.kind in "if" else row_names


def _plain(stored: Any) -> pl.Series:
    array = np.asarray(stored) if hasattr(stored, "dtype") else np.empty((0, 0))
    if array.ndim == 2 and array.shape[1] == 1:
        # What scale() returns.
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.kind == "c":
        raise DataError("it holds a list, a matrix or complex numbers. Make it a plain column in R")
    if array.dtype.kind in "OSU":
        texts = array.tolist()
        if undecoded := next((text for text in texts if isinstance(text, bytes)), None):
            raise DataError(f"the encoding of {undecoded[:40]!r} is not stated. Set data.read.encoding")
        return pl.Series(texts, dtype=pl.String)
    values = pl.Series(array.astype(array.dtype.newbyteorder("=")))
    if np.ma.is_masked(stored):
        values = values.set(pl.Series(np.ma.getmaskarray(stored).ravel()), None)
    return values.fill_nan(None) if values.dtype.is_float() else values


def _value_labels(labels: Any) -> dict[Any, str]:
    """haven keeps them as a vector of codes, whose names are the labels."""
    if not hasattr(labels, "coords"):
        return {}
    (names,) = labels.coords.values()
    return dict(zip(labels.values.tolist(), names.values.tolist(), strict=True))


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
