"""What the values of a text column say about its type. It adds up over batches and files."""

from dataclasses import dataclass, field

import polars as pl

from orthopanel.config.reading import ReadOptions
from orthopanel.data.sources.spellings import FALSE_WORDS, TRUE_WORDS, NumberStyle, is_missing
from orthopanel.data.sources.symbols import Symbols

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
    missing_words: dict[str, int] = field(default_factory=dict)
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
        for word, count in other.missing_words.items():
            self.missing_words[word] = self.missing_words.get(word, 0) + count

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
                self.missing_words[word] = self.missing_words.get(word, 0) + count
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


def is_declared_missing(text: pl.Series, options: ReadOptions) -> pl.Series:
    """Matches `data.read.missing`, where -999 also stands for -999.0."""
    bare = text.str.replace(r"^(-?[0-9]+)[.,](?:0|00|0{4,})$", "${1}")
    return (text.is_in(options.missing) | bare.is_in(options.missing)).fill_null(False)


def _has_symbols(text: pl.Series) -> bool:
    return text.str.contains(r"[^-+−0-9.,'’\s]|[-−]$").any()


def _all_match(text: pl.Series, pattern: str) -> bool:
    """The first value settles it for most columns."""
    return text.head(1).str.contains(pattern).all() and text.str.contains(pattern).all()


def _first(text: pl.Series, pattern: str) -> str | None:
    found = text.filter(text.str.contains(pattern))
    return found[0] if len(found) else None
