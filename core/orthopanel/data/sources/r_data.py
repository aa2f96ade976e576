"""R's data frames, in .rds and .RData files, through rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.frames import SeriesTable
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.user_missing import without_user_missing
from orthopanel.errors import ConfigError, DataError, did_you_mean, missing_extra

# The classes whose attributes say what their values mean. Any other is read as what it is made of.
_CLASSES = ("data.frame", "factor", "Date", "POSIXct", "integer64", "haven_labelled", "labelled")
_ROW_NAMES = "rownames"


@dataclass(frozen=True)
class _Classed:
    values: Any
    attributes: Mapping[str, Any]

    def is_a(self, name: str) -> bool:
        return name in list(self.attributes.get("class", []))


class RTable(SeriesTable):
    def __init__(self, file: Path, options: ReadOptions) -> None:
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


def _load(file: Path, options: ReadOptions) -> Any:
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
