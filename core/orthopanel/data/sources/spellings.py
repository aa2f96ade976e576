"""How missing values, booleans and numbers are spelled in text.

That includes the values declared in `data.read.missing`, and numbers with a currency, a percent sign or an
accountant's minus: $3.18, 12%, (40), 40-.
"""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.dtypes import is_text

MISSING_WORDS = (
    *("", ".", "..", "...", "-", "--", "–", "—", "?"),
    *("na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "null", "(null)", "none", "\\n"),
    *("#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's coded missing values
)
TRUE_WORDS = ("true", "wahr", "vrai", "verdadero")
FALSE_WORDS = ("false", "falsch", "faux", "falso")
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?")

_CURRENCY_WORDS = "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|TL|Rs|[Kk]r|zł|Kč|Ft"
# Letters before the sign give R$ and US$.
_CURRENCY = rf"[A-Z]{{0,2}}\p{{Sc}}|(?:{_CURRENCY_WORDS})\.?"
_PARTS = (
    rf"^(?<outer>[-−+(])?\s*(?<before>{_CURRENCY}|%)?\s*(?<inner>[-−+(])?\s*"
    r"(?<digits>[.,]?[0-9](?:[0-9.,'’\s]*[0-9])?)"
    rf"\s*(?<early>[-−)])?\s*(?<after>{_CURRENCY}|%)?\s*(?<late>[-−)])?$"
)
# The signs on either side of the digits → the way of writing a negative number; None for a positive one.
_MINUS_FORMS = {"#": None, "+#": None, "-#": "-#", "(#)": "(#)", "#-": "#-"}
_PLAIN_MINUS = "-#"


def is_missing(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().is_in(MISSING_WORDS).fill_null(True)


def looks_like_number(text: str) -> bool:
    return _NUMBER_LIKE.fullmatch(text.strip()) is not None


@dataclass(frozen=True)
class NumberStyle:
    decimal: str
    thousands: str

    @classmethod
    def of(cls, decimal: str, thousands: str = "auto") -> "NumberStyle":
        automatic = {".": ",", ",": "."}[decimal] + _SPACES + _APOSTROPHES
        marks = {"auto": automatic, "none": "", " ": _SPACES, "'": _APOSTROPHES}
        return cls(decimal, marks.get(thousands, thousands))

    @property
    def pattern(self) -> str:
        whole = "[0-9]+"
        if self.thousands:
            whole += f"|[1-9][0-9]{{0,2}}(?:[{self.thousands}][0-9]{{3}})+"
        if "," in self.thousands:
            whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
        point = f"[{self.decimal}]"
        digits = f"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)"
        return f"^[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))$"

    def plain(self, text: pl.Series) -> pl.Series:
        """Numbers in this style, respelled as programs write them."""
        changes = dict.fromkeys(self.thousands, "") | {"−": "-", self.decimal: "."}
        return text.str.replace_many(changes)


def missing_note(column: str, word: str) -> Notice:
    return Notice("missing_words", f"In '{column}', {word!r} is read as missing.")


def without_declared(values: pl.Series, options: ReadOptions) -> tuple[pl.Series, list[str]]:
    """The values with nulls for those that are declared missing, and the spellings that were met."""
    if values.dtype.is_numeric():
        numbers = declared_numbers(values.dtype, options)
        absent = values.is_in(pl.Series(list(numbers), dtype=values.dtype).implode()).fill_null(False)
        words = [numbers[number] for number in values.filter(absent).unique().sort()]
    elif is_text(values.dtype) or values.dtype in (pl.Date, pl.Datetime):
        distinct = values.drop_nulls().unique()
        dates_or_text = distinct.dt.date() if distinct.dtype == pl.Datetime else distinct
        text = dates_or_text.cast(pl.String).str.strip_chars()
        is_declared = is_declared_missing(text, options)
        absent = values.is_in(distinct.filter(is_declared).implode()).fill_null(False)
        words = text.filter(is_declared).unique().sort().to_list()
    else:
        return values, []
    return (values.clear(len(values)).zip_with(absent, values) if words else values), words


def declared_numbers(dtype: pl.DataType, options: ReadOptions) -> dict[int | float, str]:
    """Those of the declared spellings that are numbers, each as this type would store it."""
    found = {}
    for word in options.missing:
        try:
            number = Decimal(word.replace(",", ".") if options.decimal == "," else word)
        except InvalidOperation:
            continue
        if number.is_nan() or (dtype.is_integer() and (math.isinf(number) or number != int(number))):
            continue
        text = pl.Series([str(int(number) if dtype.is_integer() else number)])
        if (stored := text.cast(dtype, strict=False)[0]) is not None:
            found[stored] = word
    return found


def is_declared_missing(text: pl.Series, options: ReadOptions) -> pl.Series:
    """Matches `data.read.missing`, where -999 also stands for -999.0."""
    bare = text.str.replace(r"^(-?[0-9]+)[.,](?:0|00|0{4,})$", "${1}")
    return (text.is_in(options.missing) | bare.is_in(options.missing)).fill_null(False)


@dataclass
class Symbols:
    """What stands around a column's digits, each with a value that shows it. Bare numbers have unit ''."""

    units: dict[str, str] = field(default_factory=dict)
    minus_forms: dict[str, str] = field(default_factory=dict)

    def merge(self, other: "Symbols") -> None:
        self.units = other.units | self.units
        self.minus_forms = other.minus_forms | self.minus_forms

    @property
    def examples(self) -> list[str]:
        """Values that are more than digits and a leading sign."""
        shown = (self.units | self.minus_forms).items()
        return list(dict.fromkeys(value for mark, value in shown if mark not in ("", _PLAIN_MINUS)))

    @property
    def conflict(self) -> list[str]:
        """Two values that are written in different ways, if there are any."""
        return next((list(seen.values())[:2] for seen in (self.units, self.minus_forms) if len(seen) > 1), [])

    @property
    def is_percent(self) -> bool:
        return "%" in self.units

    def observe_bare(self, text: pl.Series) -> None:
        # Zero is the same in any unit.
        if "" not in self.units and len(nonzero := text.filter(text.str.contains("[1-9]"))):
            self.units[""] = nonzero[0]
        if _PLAIN_MINUS not in self.minus_forms and len(negative := text.filter(text.str.starts_with("-"))):
            self.minus_forms[_PLAIN_MINUS] = negative[0]

    def observe(self, text: pl.Series) -> pl.Series | None:
        """The distinct values' digits; None if any value is something else than a number among symbols."""
        if not text.head(1).str.contains(_PARTS).all():
            return None
        parts = _split(text.unique(maintain_order=True))
        if parts["digits"].has_nulls() or not parts["signs"].is_in(list(_MINUS_FORMS)).all():
            return None
        nonzero = parts.filter((pl.col("unit") != "") | pl.col("digits").str.contains("[1-9]"))
        for unit, value in nonzero.select("unit", "text").unique("unit", keep="first").sort("unit").rows():
            self.units.setdefault(unit, value)
        for signs, value in parts.select("signs", "text").unique("signs", keep="first").sort("signs").rows():
            if form := _MINUS_FORMS[signs]:
                self.minus_forms.setdefault(form, value)
        return parts["digits"]


def without_symbols(text: pl.Series) -> pl.Series:
    """The digits, after a minus where the value is negative. Null where the value is no number."""
    parts = _split(text.drop_nulls().unique())
    is_negative = pl.col("signs").is_in([signs for signs, form in _MINUS_FORMS.items() if form])
    bare = parts.select(pl.when(is_negative).then("-" + pl.col("digits")).otherwise("digits")).to_series()
    return text.replace_strict(parts["text"], bare, default=None, return_dtype=pl.String)


def _split(text: pl.Series) -> pl.DataFrame:
    signs = pl.concat_str("outer", "inner", pl.lit("#"), "early", "late", ignore_nulls=True)
    return (
        text.str.extract_groups(_PARTS)
        .struct.unnest()
        .select(
            "digits",
            text=text,
            unit=pl.concat_str("before", "after", ignore_nulls=True),
            signs=signs.str.replace_all("−", "-"),
        )
    )
