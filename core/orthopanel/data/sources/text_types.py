"""Deciding the type of each text column from its evidence, and converting to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.evidence import Evidence, is_declared_missing
from orthopanel.data.sources.spellings import FALSE_WORDS, TRUE_WORDS, NumberStyle
from orthopanel.data.sources.symbols import Symbols, without_symbols


@dataclass(frozen=True)
class TextType:
    dtype: pl.DataType
    style: NumberStyle | None = None
    fault: str | None = None
    notes: list[Notice] = field(default_factory=list)
    # Set where the numbers are written with a currency, a percent sign or an accountant's minus.
    symbols: Symbols | None = None

    def convert(self, raw: pl.Series, options: ReadOptions) -> pl.Series:
        text = raw.str.strip_chars()
        if self.dtype == pl.String:
            absent = text == ""
            if options.missing:
                absent |= is_declared_missing(text, options)
            kept = text if options.trim else raw
            return kept.set(absent.fill_null(False), None) if absent.any() else kept
        if options.missing:
            text = text.set(is_declared_missing(text, options), None)
        if self.dtype == pl.Boolean:
            words = dict.fromkeys(TRUE_WORDS, True) | dict.fromkeys(FALSE_WORDS, False)
            return text.str.to_lowercase().replace_strict(words, default=None, return_dtype=pl.Boolean)
        # The evidence has shown that whatever does not cast spells a missing value.
        text = without_symbols(text) if self.symbols else text
        text = self.style.plain(text) if self.style else text
        if self.symbols and self.symbols.is_percent:
            # Unlike a division, this gives the float nearest to the share.
            text = text + "e-2"
        numbers = text.cast(self.dtype, strict=False)
        return numbers.fill_nan(None) if self.dtype.is_float() else numbers


def proven_marks(columns: Mapping[str, Evidence]) -> set[str]:
    """The decimal marks that some column can only be read with."""
    return {
        mark
        for evidence in columns.values()
        if len(evidence.readings) == 1 and evidence.marked and not evidence.like_periods
        for mark in evidence.readings
    }


def as_text(name: str, evidence: Evidence, options: ReadOptions, reason: str = "") -> TextType:
    notes = [Notice("kept_as_text", f"'{name}' is kept as text: {reason}.")] if reason else []
    if evidence.padded and options.trim:
        notes.append(Notice("trimmed", f"Spaces around the values of '{name}' were removed."))
    return TextType(pl.String(), notes=notes)


def decide_type(name: str, evidence: Evidence, proven: set[str], options: ReadOptions) -> TextType:
    if not evidence.has_values:
        return as_text(name, evidence, options) if evidence.missing_words else TextType(pl.Float64())
    notes = []
    if evidence.missing_words:
        words = name_some([repr(word) for word in sorted(evidence.missing_words)])
        count = sum(evidence.missing_words.values())
        notes.append(Notice("missing_words", f"In '{name}', {words} is read as missing ({count:,} in all)."))
    if evidence.boolean:
        return TextType(pl.Boolean(), notes=notes)
    stated = {".": ",", ",": "."}.get(options.thousands) if options.decimal == "auto" else options.decimal
    marks = [mark for mark in evidence.readings if stated in (None, mark)]
    if not marks:
        return as_text(name, evidence, options)
    if evidence.leading_zero:
        return as_text(name, evidence, options, f"{evidence.leading_zero!r} has a leading zero")
    if evidence.like_periods and evidence.padded_period:
        return as_text(name, evidence, options, f"{evidence.padded_period!r} is a period and its year")
    if evidence.symbols.examples and evidence.symbols.conflict:
        return as_text(name, evidence, options, mixed_symbols(evidence.symbols))
    if len(marks) == 2 and evidence.marked:
        hints = proven | ({"."} if evidence.expects_point and not evidence.decorated else set())
        if len(hints) != 1:
            return TextType(pl.Float64(), fault=_ambiguity(evidence.marked))
        marks = list(hints)
    mark = marks[0]
    dtype = evidence.readings[mark]()
    if evidence.long_integer and dtype == pl.Int64:
        return as_text(name, evidence, options, "its integers are too long for 64 bits")
    if not evidence.decorated and mark == ".":
        return TextType(dtype, notes=notes)
    style = NumberStyle.of(mark, options.thousands)
    if examples := evidence.symbols.examples:
        dtype = pl.Float64() if evidence.symbols.is_percent else dtype
        decided = TextType(dtype, style, symbols=evidence.symbols)
        numbers = decided.convert(pl.Series(examples), options)
        shown = " and ".join(
            f"{text!r} is read as {number}" for text, number in zip(examples, numbers, strict=True)
        )
        return replace(decided, notes=[*notes, Notice("number_format", f"In '{name}', {shown}.")])
    if evidence.marked:
        number = style.plain(pl.Series([evidence.marked]))[0]
        notes.append(Notice("number_format", f"In '{name}', {evidence.marked!r} is read as {number}."))
    else:
        notes.append(Notice("number_format", f"In '{name}', marks between groups of digits are ignored."))
    return TextType(dtype, style, notes=notes)


def mixed_symbols(symbols: Symbols) -> str:
    return "its numbers are written in different ways, as " + " and ".join(map(repr, symbols.conflict))


def _ambiguity(example: str) -> str:
    point, comma = (NumberStyle.of(mark).plain(pl.Series([example]))[0] for mark in ".,")
    return (
        f"{example!r} could be {point} or {comma}, and the file does not show which. "
        "Set data.read.decimal to '.' or ','"
    )
