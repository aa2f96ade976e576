"""Read a data frame from an R file, with its factors, dates, times and haven's labels."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.formats import open_bytes
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.s3 import DataFile
from orthopanel.data.sources.statistical_packages import without_user_missing
from orthopanel.data.sources.table import SeriesTable
from orthopanel.errors import ConfigError, DataError, did_you_mean, missing_extra

if TYPE_CHECKING:
    from orthopanel.data.sources.r_objects import RValue

_ROW_NAMES = "rownames"


class RTable(SeriesTable):
    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        super().__init__(str(file))
        content = _parsed(file, options.encoding)
        frame = self._chosen(content, options.object)
        columns, row_names = list(frame.members()), frame.attributes["row.names"].series()
        # R's short form for rows that are only numbered: NA, then the count with either sign.
        self.rows = abs(row_names[1]) if row_names.has_nulls() and len(row_names) == 2 else len(row_names)
        if row_names.dtype == pl.String and _ROW_NAMES not in dict(columns):
            self.add(_ROW_NAMES, row_names)
        for name, stored in columns:
            try:
                self.add(name, self._series(name, stored))
            except DataError as error:
                self.dtypes[name], self.faults[name] = pl.Object(), str(error)
        self.refuse_repeats([name for name, _ in columns])

    def _chosen(self, content: "RValue", wanted: str | None) -> "RValue":
        """An .RData file is a set of named objects, and an .rds file is one object, which may be a list."""
        # A fit is a list too, but the data frame inside it is not what was meant.
        is_one = "class" in content.attributes and not content.is_a("list")
        objects = {Path(self.name).stem: content} if is_one else dict(content.members())
        frames = {name: each for name, each in objects.items() if each.is_a("data.frame")}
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

    def _series(self, name: str, stored: "RValue") -> pl.Series:
        values = stored.series()
        if stored.is_a("integer64"):
            # bit64 keeps an integer's bits in a double, and its NA is the least integer.
            bits = pl.Series(values.to_numpy().view(np.int64))
            return bits.set(bits == np.iinfo(np.int64).min, None)
        values = values.fill_nan(None) if values.dtype.is_float() else values
        if stored.is_a("factor"):
            return stored.attributes["levels"].series().gather(values - 1).cast(pl.Categorical)
        if stored.is_a("Date"):
            return values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
        if stored.is_a("POSIXct"):
            return self._times(name, values, next(iter(stored.attribute("tzone")), ""))
        if not stored.is_a("haven_labelled") and not stored.is_a("labelled"):
            return values
        # haven keeps them as a vector of codes, whose names are the labels.
        codes = stored.attribute("labels")
        labels = (
            dict(zip(codes, stored.attributes["labels"].attribute("names"), strict=False)) if codes else {}
        )
        ranges = [(code, code) for code in stored.attribute("na_values")]
        if bounds := stored.attribute("na_range"):
            ranges.append((bounds[0], bounds[1]))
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


def _parsed(file: DataFile, encoding: str) -> "RValue":
    try:
        import rdata  # noqa: F401
    except ImportError:
        raise missing_extra("formats", f"Reading the R file {file}") from None
    from orthopanel.data.sources.r_objects import parse_r

    with open_bytes(file) as stream:
        content = stream.read()
    try:
        return parse_r(content, encoding)
    except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):
            raise
        raise DataError(
            f"{file} holds an R object of a kind that cannot be read ({error}). In R, save the table alone, "
            'as in saveRDS(sales, "sales.rds"), without any column of lists.'
        ) from None
