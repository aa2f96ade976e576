"""Find codes that were treated as numbers: rounded by a spreadsheet, or taken for a quantity by the model."""

from collections.abc import Iterable, Iterator
from decimal import Decimal

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.data import vocabulary as named

_SCIENTIFIC = r"^\d([.,]\d+)?[eE]\+\d\d$"
# A spreadsheet shows a number of 12 digits or more with 6 of them, and saves it so in a CSV file.
_SHOWN = r"^[1-9]\d{5}0{6,}$"
# It keeps only 15 digits of any number. Of longer codes, one in ten ends in a zero by chance.
_KEPT, _FEWEST_LONG = r"^[1-9]\d{14}0+$", 8
# Less the words that are as likely to name a count or a rank.
_THINGS = (named.IDENTIFIER | named.CATEGORY | named.KIND | {"zip", "postcode", "vendor", "supplier"}) - {
    *named.CODE,
    *("tier", "unit", "hh", "household", "person"),
}


def rounded_code(values: pl.Series) -> str | None:
    """An example, if these codes have lost their last digits."""
    if not (values.dtype.is_numeric() or values.dtype in (pl.String, pl.Categorical, pl.Enum)):
        return None
    if values.dtype.is_numeric():
        numbers = values.filter(values.cast(pl.Float64).is_between(1e11, 1e30))
        whole = numbers.cast(pl.String).unique()
        # A float prints with the fewest digits that identify it, which are those that were typed.
        floats = values.dtype.is_float()
        texts = pl.Series([_digits(text) for text in whole.head(1_000)], dtype=pl.String) if floats else whole
    else:
        texts = values.cast(pl.String)
        texts = texts.filter(texts.str.len_bytes() >= 5).unique()
    texts = texts.sort()
    found = texts.filter(texts.str.contains(_SCIENTIFIC))
    for pattern, digits, fewest in ((_SHOWN, 12, 2), (_KEPT, 16, _FEWEST_LONG)):
        long = texts.filter(texts.str.contains(rf"^[1-9]\d{{{digits - 1},}}$"))
        cut = long.filter(long.str.contains(pattern))
        if found.is_empty() and len(cut) >= max(fewest, 0.9 * len(long)):
            found = cut
    return found[0] if len(found) else None


def rounding_warnings(columns: Iterable[pl.Series]) -> Iterator[Notice]:
    for column in columns:
        if example := rounded_code(column):
            message = (
                f"'{column.name}' holds codes such as {example}, which have lost their last digits, as when "
                "a spreadsheet saves them in scientific notation. Different things may now share a code. "
                "Export the column again as text, or use a column of names in its place."
            )
            yield Notice("rounded_codes", message)


def is_code(name: str) -> bool:
    """Whether a name says that its numbers name things: `upc` and `store_no`, but not `store_size`."""
    words = [stem for word in named.words(name) if (stem := word.rstrip("0123456789"))]
    is_thing = bool(set(words) & _THINGS) and set(words) <= _THINGS | named.CODE | {"sub", "unit"}
    return is_thing or (bool(words) and words[-1] in ("id", "code", "key") and not set(words) & named.TIME)


def _digits(number: str) -> str:
    return f"{Decimal(number).normalize():f}"
