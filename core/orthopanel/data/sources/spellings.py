"""How numbers, booleans and missing values are spelled in text."""

import re
from dataclasses import dataclass

import polars as pl

MISSING_WORDS = (
    *(
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        "–",
        "—",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "<na>",
        "nan",
        "-nan",
        "nat",
    ),
    *("null", "(null)", "none", "\\n", "#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#div/0!", "#value!"),
    *("#ref!", "#num!", "#name?"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's coded missing values
)
TRUE_WORDS = ("true", "wahr", "vrai", "verdadero")
FALSE_WORDS = ("false", "falsch", "faux", "falso")
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?")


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
