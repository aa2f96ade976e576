"""Find out whether a column of text holds numbers or dates.

All of its values decide, so that every batch is read alike.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.calendar.building import dates_of
from orthopanel.data.sources.numbers import as_numbers, stray_text
from orthopanel.data.sources.spellings import is_missing
from orthopanel.errors import DataError

# Three fields, as in 1/3/22 and 3jan2022, or a four-digit year beside a month or a quarter.
LIKE_A_DATE = (
    r"^(?:\p{L}+\.?,? )?(?:\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|\d{1,2}\p{L}{3}\d{2}|\d{1,2}\w*,? \d{4})"
    r"|^(?:19|20)\d\d\D{1,2}\d{1,2}$|^\w{1,9}\.?[-/. ](?:19|20)\d\d$"
)
ISO_DATE = r"^\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class Numbers:
    # The size of the largest, if all are whole.
    largest_whole: int | None
    # Whether one has a leading zero, as codes do.
    padded: bool
    # Whether there are a few words among them.
    has_words: bool


@dataclass(frozen=True)
class Dates:
    # Turns a batch of the column into dates.
    read: Callable[[pl.Series], pl.Series]
    notes: list[Notice] = field(default_factory=list)


def present(batches: Iterable[pl.Series]) -> Iterator[pl.Series]:
    """Without the spellings of a missing value, and without batches that hold nothing else."""
    for values in batches:
        kept = values.filter(~is_missing(values.str.strip_chars())) if values.dtype == pl.String else values
        if len(kept):
            yield kept


def numbers_in(batches: Iterable[pl.Series]) -> Numbers | None:
    largest: int | None = 0
    padded = has_words = has_numbers = False
    for text in present(batches):
        try:
            as_numbers(text, "")
        except DataError:
            if not has_numbers and stray_text(text) is None:
                return None
            has_words = True
        has_numbers = True
        whole = text.str.strip_chars().cast(pl.Int128, strict=False)
        largest = None if largest is None or whole.has_nulls() else max(largest, whole.abs().top_k(1)[0])
        padded = padded or text.str.contains(r"^\s*0\d").any()
    return Numbers(largest, padded, has_words) if has_numbers else None


def has_a_number(batches: Iterable[pl.Series]) -> bool:
    """Also true of a column without values, which no comparison can misread."""
    found = [text.str.strip_chars().cast(pl.Float64, strict=False).count() > 0 for text in present(batches)]
    return any(found) or not found


def dates_in(
    batches: Iterable[pl.Series], name: str, options: CalendarOptions, is_time: bool
) -> Dates | None:
    """Raises the calendar's error if the values look like dates, but cannot be read as dates."""
    remaining = present(batches)
    first = next(remaining, None)
    if first is None:
        return Dates(partial(_from_table, pl.DataFrame(schema={"value": pl.String, "date": pl.Date})))
    text = first.cast(pl.String).str.strip_chars()
    if not is_time and not text.str.contains(LIKE_A_DATE + r"|^(?:19|20)\d{6}(?:\.0)?$").all():
        return None
    if options.format == "auto" and text.str.contains(ISO_DATE).all():
        # These can mean only one thing, so no table of them is kept: sale lines have millions of times.
        read = partial(_each_batch, name, options, pl.Datetime("us"))
        timed = any(has_times(read(values)) for values in chain([first], remaining))
        return Dates(read if timed else partial(_each_batch, name, options, pl.Date()))
    distinct = first
    for values in remaining:
        distinct = pl.concat([distinct, values]).unique(maintain_order=True)
    dates, notes = dates_of(distinct.alias(name), options)
    if dates is None:
        return None
    table = pl.DataFrame({"value": distinct, "date": dates if has_times(dates) else dates.dt.date()})
    return Dates(partial(_from_table, table), notes)


def has_times(stamps: pl.Series) -> bool:
    return bool((stamps != stamps.dt.truncate("1d")).any())


def _from_table(table: pl.DataFrame, values: pl.Series) -> pl.Series:
    dates = table["date"]
    return values.replace_strict(table["value"], dates, default=None, return_dtype=dates.dtype)


def _each_batch(name: str, options: CalendarOptions, dtype: pl.DataType, text: pl.Series) -> pl.Series:
    distinct = next(present([text.drop_nulls().unique(maintain_order=True)]), None)
    if distinct is None:
        return pl.repeat(None, len(text), dtype=dtype, eager=True)
    dates, _ = dates_of(distinct.alias(name), options)
    if dates is None:
        raise DataError(f"Column '{name}' holds dates, and also {distinct[0]!r}. Correct it.")
    return _from_table(pl.DataFrame({"value": distinct, "date": dates.cast(dtype)}), text)
