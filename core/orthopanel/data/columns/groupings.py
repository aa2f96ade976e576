"""Categorical columns as integer codes, alone or as the levels of a tree, and the names shown for them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel._base.notices import Notice
from orthopanel.data.distinct import COUNT, Distinct

MISSING_LABEL = "(missing)"
PATH_SEPARATOR = " / "


@dataclass(frozen=True)
class Grouping:
    """The levels of one column. Below the top of a tree, a level is a whole path."""

    name: str
    parent: str | None
    # For each level: its own text (None for a null), its parent's level, and its label.
    values: list[str | None]
    parents: Ints
    labels: list[str]
    rows: Ints
    # The first treatment's variance in the level: breaks ties in size without looking at labels.
    spread: Floats
    varies_in_unit: bool
    # Equal for two columns that group the rows alike.
    fingerprint: float

    @property
    def size(self) -> int:
        return len(self.values)

    @cached_property
    def _text_codes(self) -> dict[str | None, int]:
        return {text: code for code, text in enumerate(dict.fromkeys(self.values))}

    @cached_property
    def _path_keys(self) -> tuple[Ints, Ints]:
        own = np.array([self._text_codes[text] for text in self.values])
        keys = self.parents.astype(np.int64) * len(self._text_codes) + own
        order = np.argsort(keys)
        return keys[order], order

    def encode(self, column: pl.Series, parent_codes: Ints | None = None) -> Ints:
        """Each row's level, or −1 for one that is not known."""
        texts, index = text_levels(column)
        own = np.array([self._text_codes.get(text, -1) for text in texts], dtype=np.int32)
        if parent_codes is None:
            return own.take(index, mode="clip")
        pair, pairs = cells_of(parent_codes + 1, int(parent_codes.max(initial=0)) + 2, index, len(texts))
        parents, own = pairs // len(texts) - 1, own[pairs % len(texts)]
        keys, order = self._path_keys
        wanted = parents * len(self._text_codes) + own
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        known = (keys[found] == wanted) & (own >= 0) & (parents >= 0)
        return np.where(known, order[found], -1).astype(np.int32).take(pair, mode="clip")


def encode_all(
    frame: pl.DataFrame, groupings: Mapping[str, Grouping], names: Iterable[str]
) -> dict[str, Ints]:
    """Codes for these groupings, and for their ancestors."""
    codes: dict[str, Ints] = {}
    for name in with_ancestors(groupings, names):
        parent = groupings[name].parent
        codes[name] = groupings[name].encode(frame.get_column(name), codes[parent] if parent else None)
    return codes


def with_ancestors(groupings: Mapping[str, Grouping], names: Iterable[str]) -> list[str]:
    """Parents come before their children."""
    ordered: list[str] = []
    for name in names:
        parent = groupings[name].parent
        ordered += [*(with_ancestors(groupings, [parent]) if parent else []), name]
    return list(dict.fromkeys(ordered))


def text_levels(column: pl.Series) -> tuple[list[str | None], Ints]:
    """Levels as text, and each row's place among them. An Enum has both already."""
    if isinstance(dtype := column.dtype, pl.Enum):
        texts, places = dtype.categories.to_list(), column.to_physical()
        if places.null_count():
            texts, places = [*texts, None], places.cast(pl.UInt32).fill_null(len(texts))
        return texts, places.to_numpy()
    distinct = _distinct(column)
    return as_text(distinct.rows.to_series()), distinct.codes


def find_keys(rows: pl.DataFrame, columns: list[str], keys: Sequence[Sequence[str | None]]) -> Ints:
    """Each row's place among `keys`, or −1. Text that does not match as it is matches as a number: 007, 7."""
    if any(name not in rows for name in columns):
        return np.full(rows.height, -1)
    if not columns:
        return np.zeros(rows.height, np.int64)

    def as_number(text: str | None) -> str | None:
        return text and (text.strip().removesuffix(".0").lstrip("0") or "0")

    exact = {tuple(key): place for place, key in enumerate(keys)}
    own = list(zip(*(as_text(rows.get_column(name)) for name in columns), strict=True))
    seen = set(own)
    loose = {tuple(map(as_number, key)): place for key, place in exact.items() if key not in seen}
    found = {key: exact.get(key, loose.get(tuple(map(as_number, key)), -1)) for key in seen}
    return np.array([found[key] for key in own], dtype=np.int64)


def as_enum(column: pl.Series) -> pl.Series:
    """The labels with their codes, and no level that does not occur. Later passes need not hash them."""
    distinct = _distinct(column)
    texts = as_text(distinct.rows.to_series())
    levels = pl.Enum([text for text in dict.fromkeys(texts) if text is not None])
    return distinct.each_row(pl.Series(column.name, texts, levels))


def _distinct(column: pl.Series) -> Distinct:
    return Distinct.of((column.cast(pl.String) if column.dtype == pl.Null else column).to_frame("value"))


def as_text(values: pl.Series) -> list[str | None]:
    """Levels as text. 64 and 64.0 are one level, and NaN is a null."""
    if values.dtype.is_float():
        texts = (values.fill_nan(None) + 0.0).cast(pl.String).str.strip_suffix(".0")
        return texts.to_list()
    if values.dtype == pl.Duration:
        return values.dt.to_string("polars").to_list()
    return values.cast(pl.String).to_list()


def name_groups(
    counts: Mapping[str, pl.DataFrame], groupings: Mapping[str, Grouping]
) -> tuple[dict[str, dict[str, str]], list[Notice]]:
    """For each column in `data.labels`, the name of each group, and notes on codes with several names.

    `counts` holds the rows of each pair of a code and a name. A code is shown by its commonest name.
    """
    found, notes = {}, []
    for column, pairs in counts.items():
        ranked = pairs.sort(COUNT, "name", descending=[True, False])
        names: dict[str | None, list[str]] = {}
        for code, name in zip(as_text(ranked["code"]), as_text(ranked["name"]), strict=True):
            if code is not None and name and name.strip():
                names.setdefault(code, []).append(name.strip())
        grouping = groupings[column]
        levels = [
            (label, names[code])
            for label, code in zip(grouping.labels, grouping.values, strict=True)
            if code in names
        ]
        found[column] = {label: each[0] for label, each in levels}
        if several := [(label, each) for label, each in levels if len(set(each)) > 1]:
            label, (first, *others) = several[0]
            message = (
                f"{len(several):,} groups of '{column}' have several names, and show their commonest. "
                f"{label} is shown as '{first}', and is also called '{others[-1]}'."
            )
            notes.append(Notice("several_names", message))
    return found, notes


def number_rows(table: pl.DataFrame, names: Iterable[str], within: Ints | None = None) -> Ints:
    """Numbers the distinct rows of these columns from zero, in sorted order, and returns each row's number.

    `within` holds earlier numbers for the rows, which the columns then divide further.
    """
    codes = np.zeros(table.height, dtype=np.int64) if within is None else within.astype(np.int64)
    for name in names:
        ranks = table.get_column(name).rank("dense").fill_null(0).to_numpy()
        codes = np.unique(codes * (table.height + 1) + ranks, return_inverse=True)[1]
    return codes
