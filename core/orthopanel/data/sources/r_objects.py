"""The objects in an R file. rdata parses them, and only those that are asked for are converted.

Its own conversion takes in everything, and fails on many a function or fit that is saved beside a table.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObjectInfo, RObjectType, parse_data

from orthopanel.errors import DataError

# One string: the flags that give its encoding, and its bytes. NA has none.
Text = tuple[int, bytes | None]
_UTF8, _LATIN1 = int(CharFlags.UTF8), int(CharFlags.LATIN1)
_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


class RValue:
    def __init__(self, stored: Any, encoding: str) -> None:
        while stored.info.type is RObjectType.REF:
            stored = stored.referenced_object
        self._stored, self._encoding = stored, encoding

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return (
            dict(RValue(self._stored.attributes, self._encoding).members()) if self._stored.attributes else {}
        )

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].series().to_list() if name in self.attributes else []

    def is_a(self, name: str) -> bool:
        return name in self.attribute("class")

    def members(self) -> Iterator[tuple[str, "RValue"]]:
        """The named elements of a list, such as a data frame's columns, or the objects of a workspace."""
        pair = self._stored
        if pair.info.type is RObjectType.VEC:
            values = (RValue(each, self._encoding) for each in pair.value)
            yield from zip(map(str, self.attribute("names")), values, strict=False)
        while pair.info.type is RObjectType.LIST:
            if pair.tag:
                name = RValue(pair.tag, self._encoding)._stored.value
                yield str(self._decoded((name.info.gp, name.value))), RValue(pair.value[0], self._encoding)
            pair = pair.value[1]

    def series(self) -> pl.Series:
        """A plain vector's values."""
        kind, stored = self._stored.info.type, self._stored.value
        # A matrix of one column is what scale() returns.
        if kind not in (*_NUMBERS, RObjectType.STR) or np.prod(self.attribute("dim")[1:]) != 1:
            raise DataError("it holds a list, a matrix or complex numbers. Make it a plain column in R")
        if kind is RObjectType.STR:
            texts = [each if isinstance(each, tuple) else (each.info.gp, each.value) for each in stored]
            decoded = {text: self._decoded(text) for text in dict.fromkeys(texts)}
            return pl.Series([decoded[text] for text in texts], dtype=pl.String)
        values = pl.Series(np.ma.getdata(stored).astype(stored.dtype.newbyteorder("=")))
        return values.set(pl.Series(np.ma.getmaskarray(stored)), None) if np.ma.is_masked(stored) else values

    def _decoded(self, text: Text) -> str | None:
        flags, content = text
        stated = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN1 else self._encoding
        try:
            return None if content is None else content.decode(stated)
        except (UnicodeError, LookupError):
            raise DataError(
                f"{(content or b'')[:40]!r} is not {stated} text. Set data.read.encoding"
            ) from None


def parse_r(content: bytes, encoding: str) -> RValue:
    """The object of an .rds file, or the list of those in an .RData file."""
    shortcuts = {
        **DEFAULT_ALTREP_MAP,
        b"deferred_string": _numbers_as_text,
        b"compact_intseq": _integer_sequence,
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    with warnings.catch_warnings():
        # It warns that it cannot see the file's extension.
        warnings.simplefilter("ignore")
        parsed = parse_data(content, altrep_constructor_dict=shortcuts)
    # Files from before R 3.5 do not state their encoding, and a session without a locale states ASCII.
    own = "utf-8" if parsed.extra.encoding in (None, "", "ANSI_X3.4-1968") else parsed.extra.encoding
    return RValue(parsed.object, own if encoding == "auto" else encoding)


def _info(kind: Any) -> Any:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _numbers_as_text(state: Any) -> tuple[Any, list[Text]]:
    """as.character(numbers) is stored as the numbers. rdata would spell an NA as "nan"."""
    numbers, preference = state.value[0].value, int(state.value[1].value[0])
    is_whole = numbers.dtype.kind == "i"
    distinct, codes = np.unique(np.ma.filled(numbers.astype(float), np.nan), return_inverse=True)
    texts = [(0, _spelled(number, np.inf if is_whole else preference)) for number in distinct.tolist()]
    return _info(RObjectType.STR), [texts[code] for code in codes.tolist()]


def _spelled(number: float, preference: float) -> bytes | None:
    """As R does: 15 digits, in scientific form if that is shorter by more than the option `scipen`."""
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).title().encode()
    # Long ids keep all their digits, so that none become one.
    rounded = number if number.is_integer() else float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded + 0.0, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return (scientific if len(fixed) - len(scientific) > preference else fixed).encode()


def _integer_sequence(state: Any) -> tuple[Any, Any]:
    """rdata cuts short a falling one, such as 10:1."""
    count, first, step = map(int, state.value)
    return _info(RObjectType.INT), (first + step * np.arange(count)).astype(np.int32)
