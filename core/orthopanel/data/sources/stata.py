"""Stata's .dta files, through pandas."""

import warnings
from pathlib import Path

import polars as pl

from orthopanel.data.sources.frames import PandasTable
from orthopanel.errors import DataError, missing_extra


class StataTable(PandasTable):
    def __init__(self, file: Path) -> None:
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


def _check_ending(file: Path) -> None:
    with file.open("rb") as raw:
        is_tagged = raw.read(11) == b"<stata_dta>"
        raw.seek(max(0, file.stat().st_size - 64))
        if is_tagged and b"</stata_dta>" not in raw.read():
            raise DataError(f"{file} is truncated: the Stata file has no closing tag.")
