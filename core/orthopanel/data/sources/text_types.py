"""Infer the type of a text column, and convert it.

`Evidence` records what the values allow, and adds up over batches and files. `decide_type` turns it into a
`TextType`.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.spellings import (
    FALSE_WORDS,
    TRUE_WORDS,
    NumberStyle,
    Symbols,
    is_declared_missing,
    is_missing,
    without_symbols,
)

# A month or a week, then its year, as in 01.2020.
_PERIOD_DOT_YEAR = r"^0{0,2}(?:[1-9]|[1-4][0-9]|5[0-3])\.(?:19|20)[0-9]{2}$"


@dataclass
class Evidence:
    # Each decimal mark under which all values so far are numbers → the type they then have.
    readings: dict[str, type[pl.DataType]] = field(default_factory=lambda: {".": pl.Int64, ",": pl.Int64})
    boolean: bool = True
    has_values: bool = False
    # Whether any value needs respelling before it can be cast.
    decorated: bool = False
    # A value with a point or a comma, to show in messages.
    marked: str | None = None
    leading_zero: str | None = None
    long_integer: bool = False
    padded: bool = False
    # In a comma-separated file, an unquoted point is a decimal point.
    expects_point: bool = False
    missing_words: Counter[str] = field(default_factory=Counter)
    symbols: Symbols = field(default_factory=Symbols)
    # Whether every value could be a period such as 01.2020, and one whose leading zero shows that it is.
    like_periods: bool = True
    padded_period: str | None = None

    def merge(self, other: "Evidence") -> None:
        self.readings = {
            mark: kind if kind == other.readings[mark] else pl.Float64
            for mark, kind in self.readings.items()
            if mark in other.readings
        }
        self.boolean &= other.boolean
        self.has_values |= other.has_values
        self.decorated |= other.decorated
        self.marked = self.marked or other.marked
        self.leading_zero = self.leading_zero or other.leading_zero
        self.long_integer |= other.long_integer
        self.padded |= other.padded
        self.expects_point |= other.expects_point
        self.symbols.merge(other.symbols)
        self.like_periods &= other.like_periods
        self.padded_period = self.padded_period or other.padded_period
        self.missing_words += other.missing_words

    def observe(self, raw: pl.Series, options: ReadOptions) -> None:
        text = raw.str.strip_chars()
        self.padded = self.padded or text.str.len_bytes().sum() != raw.str.len_bytes().sum()
        if not self.readings and not self.boolean:
            return
        text = text.drop_nulls()
        if options.missing:
            text = self._without(text, is_declared_missing(text, options))
        integers = text.cast(pl.Int64, strict=False)
        if integers.has_nulls():
            numbers = text.cast(pl.Float64, strict=False).fill_nan(None)
            if numbers.has_nulls():
                odd = text.filter(numbers.is_null()).unique()
                text = self._without(text, text.is_in(odd.filter(is_missing(odd)).implode()))
                self.decorated = self.decorated or not is_missing(odd).all()
        if text.is_empty():
            return
        self.has_values = True
        if self.boolean:
            words = TRUE_WORDS + FALSE_WORDS
            self.boolean = text[0].lower() in words and text.str.to_lowercase().is_in(words).all()
        if not self.readings:
            return
        self.like_periods = self.like_periods and _all_match(text, _PERIOD_DOT_YEAR)
        if self.like_periods:
            self.padded_period = self.padded_period or _first(text, "^0")
        digits = self.symbols.observe(text) if self.decorated and _has_symbols(text) else None
        if digits is None:
            self.symbols.observe_bare(text)
            digits = text
        self.leading_zero = self.leading_zero or _first(digits, r"^[-+]?0[0-9]+$")
        if integers.has_nulls():
            self._observe_numbers(digits, options)

    def _without(self, text: pl.Series, missing: pl.Series) -> pl.Series:
        for word, count in text.filter(missing).rename("word").value_counts(sort=True).iter_rows():
            if word:
                self.missing_words[word] += count
        return text.filter(~missing)

    def _observe_numbers(self, text: pl.Series, options: ReadOptions) -> None:
        self.marked = self.marked or _first(text, "[.,]")
        for mark in list(self.readings):
            style = NumberStyle.of(mark, options.thousands if options.thousands != mark else "none")
            castable = mark == "." and not self.decorated
            if not castable and not text.str.contains(style.pattern).all():
                del self.readings[mark]
            elif self.readings[mark] == pl.Int64:
                plain = style.plain(text)
                if not plain.str.contains(r"^[-+]?[0-9]+$").all():
                    self.readings[mark] = pl.Float64
                elif plain.cast(pl.Int64, strict=False).has_nulls():
                    self.long_integer = True


def _has_symbols(text: pl.Series) -> bool:
    return text.str.contains(r"[^-+−0-9.,'’\s]|[-−]$").any()


def _all_match(text: pl.Series, pattern: str) -> bool:
    """The first value settles it for most columns."""
    return text.head(1).str.contains(pattern).all() and text.str.contains(pattern).all()


def _first(text: pl.Series, pattern: str) -> str | None:
    found = text.filter(text.str.contains(pattern))
    return found[0] if len(found) else None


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
        count = evidence.missing_words.total()
        notes.append(Notice("missing_words", f"In '{name}', {words} is read as missing ({count:,} in all)."))
    if evidence.boolean:
        return TextType(pl.Boolean(), notes=notes)
    stated = options.stated_decimal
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
