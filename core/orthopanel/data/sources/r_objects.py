"""The objects in an R file. rdata parses them, and only those that are asked for are converted.

Its own conversion takes in everything, and fails on many a function or fit that is saved beside a table.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from orthopanel.errors import DataError

# One string: the flags that give its encoding, and its bytes. NA has none.
Text = tuple[int, bytes | None]
_XDR_START = re.compile(rb"(?:RDX[23]\n)?X\n")
_FLAGS_AND_LENGTH = struct.Struct(">2i")
_UTF8, _LATIN1 = int(CharFlags.UTF8), int(CharFlags.LATIN1)
# The base namespace and an unbound value, as in the functions that a glm fit holds. Nothing follows them.
_MARKERS = (250, 252)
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
        if start := _XDR_START.match(content):
            parser = _QuickParser(content[start.end() :], shortcuts)
            parsed = parser.parse_all()
            parser.check_complete()
        else:
            parsed = parse_data(content, altrep_constructor_dict=shortcuts)
    # Files from before R 3.5 do not state their encoding, and a session without a locale states ASCII.
    own = "utf-8" if parsed.extra.encoding in (None, "", "ANSI_X3.4-1968") else parsed.extra.encoding
    return RValue(parsed.object, own if encoding == "auto" else encoding)


class _QuickParser(ParserXDR):
    """rdata builds several objects for each string, which takes a minute for a few million of them.

    It also lacks raw vectors, and two markers.
    """

    def __init__(self, content: bytes, shortcuts: Any) -> None:
        super().__init__(content, expand_altrep=True, altrep_constructor_dict=shortcuts)
        self._content = content

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        at = self.file.tell()
        # The last byte of an object's flags is its type. With `info_int`, they may have been read already.
        kind = self._content[at + 3] if info_int is None else None
        if kind not in (RObjectType.STR.value, RObjectType.RAW.value, *_MARKERS):
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        has_attributes = self.parse_int() & 1 << 9
        if kind in _MARKERS:
            return RObject(_info(RObjectType.NILVALUE), None, None)
        count = self.parse_int()
        value = self._texts(count) if kind == RObjectType.STR.value else self.file.read(count)
        attributes = self.parse_R_object(reference_list, bytecode_rep_list) if has_attributes else None
        return RObject(_info(RObjectType(kind)), value, attributes)

    def _texts(self, count: int) -> list[Text]:
        content, at = self._content, self.file.tell()
        texts, distinct = list[Text](), dict[Text, Text]()
        for _ in range(count):
            flags, length = _FLAGS_AND_LENGTH.unpack_from(content, at)
            start = at + _FLAGS_AND_LENGTH.size
            at = start + max(length, 0)
            text = flags >> 12, None if length < 0 else content[start:at]
            texts.append(distinct.setdefault(text, text))
        self.file.seek(at)
        return texts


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
