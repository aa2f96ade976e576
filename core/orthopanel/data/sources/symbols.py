"""Numbers written with a currency, a percent sign, or an accountant's minus: $3.18, 12%, (40), 40-."""

from dataclasses import dataclass, field

import polars as pl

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
