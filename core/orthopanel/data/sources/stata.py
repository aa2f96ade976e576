"""Stata's .dta files, through pandas."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.frames import PandasTable
from orthopanel.errors import DataError, missing_extra


class StataTable(PandasTable):
    def __init__(self, file: Path, options: ReadOptions) -> None:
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
        self._labels = {
            column: {float(code): label for code, label in label_sets[set_name].items()}
            for column, set_name in zip(frame.columns, set_names, strict=True)
            if options.value_labels
            and set_name in label_sets
            and self.dtypes[column].is_numeric()
            # A set that labels only missing values leaves its column numeric.
            and frame[column].isin(list(label_sets[set_name])).any()
        }
        self._code_dtypes = dict(self.dtypes)
        self.dtypes |= dict.fromkeys(self._labels, pl.String())
        if self._labels:
            self.note(
                "value_labels",
                f"{name_some(list(self._labels))}: value labels name the groups. "
                "For the codes, set data.read.value_labels to false.",
            )

    def use_codes(self, columns: Sequence[str]) -> None:
        for column in columns:
            if self._labels.pop(column, None) is not None:
                self.dtypes[column] = self._code_dtypes[column]

    def column(self, name: str) -> pl.Series:
        values = super().column(name)
        if name in self._labels:
            names = _group_names(values.drop_nulls().unique().to_list(), self._labels[name])
            return values.replace_strict(names, default=None, return_dtype=pl.String)
        # Stata's missing text is the empty string.
        return values.replace("", None) if values.dtype == pl.String else values


def _group_names(codes: Sequence[float], labels: Mapping[float, str]) -> dict[float, str]:
    """Each code's label, or the code itself. Where names coincide, the code keeps the groups apart."""
    spelled = {code: str(code).removesuffix(".0") for code in codes}
    names = {code: labels.get(code) or spelled[code] for code in codes}
    uses = Counter(names.values())
    return {code: name if uses[name] == 1 else f"{name} ({spelled[code]})" for code, name in names.items()}


def _check_ending(file: Path) -> None:
    with file.open("rb") as raw:
        is_tagged = raw.read(11) == b"<stata_dta>"
        raw.seek(max(0, file.stat().st_size - 64))
        if is_tagged and b"</stata_dta>" not in raw.read():
            raise DataError(f"{file} is truncated: the Stata file has no closing tag.")
