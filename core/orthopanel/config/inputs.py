"""Settings for the input tables: how they are read, joined and summed, and how their prices are split."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from orthopanel.config.base import ConfigSection, Expression, Flag, Name, Names, Number, Whole, as_list

Format = Literal["parquet", "csv", "arrow", "stata", "excel", "sas", "spss", "r"]
TIME_FORMATS = (
    *("auto", "number", "year_half", "year_quarter", "year_month", "year_week", "year_week_52"),
    *("year_period", "excel_date", "stata_date", "unix_seconds"),
)
STEP_UNITS = ("second", "minute", "hour", "day", "business day", "week", "month", "quarter", "year")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS = get_args(Weekday)


def parse_step(text: str) -> tuple[float, str | None]:
    """The size and unit of a step such as `5`, `week` or `3 months`."""
    pattern = rf"(\d{{1,15}}(?:\.\d+)?)?\s*(?:({'|'.join(STEP_UNITS)})s?)?"
    match = re.fullmatch(pattern, text.strip().lower().replace("_", " "))
    if match and match[0]:
        size, unit = float(match[1] or 1), match[2]
        if size > 0 and (unit is None or (size.is_integer() and size <= 1_000_000)):
            return size, unit
    raise ValueError(
        "expected auto, observed, a number, or a step such as '2 weeks' in " + "s, ".join(STEP_UNITS) + "s"
    )


class ReadOptions(ConfigSection):
    """`data.read`: how to read the file."""

    format: Literal["auto"] | Format = Field(
        default="auto", description="`auto`: by content, then by extension."
    )
    encoding: str = Field(
        default="auto", description="CSV, SAS, SPSS, R: a name such as `utf-8`, `utf-16` or `cp1250`."
    )
    separator: str = Field(default="auto", description="CSV: one character, `tab` or `space`.")
    quote: str = Field(default='"', description="CSV: the quote character, or `none`.")
    decimal: Literal["auto", ".", ","] = Field(default="auto", description="The decimal mark in text.")
    thousands: Literal["auto", "none", ",", ".", " ", "'"] = Field(
        default="auto", description="The mark between groups of digits in text."
    )
    header_row: Literal["auto"] | Annotated[Whole, Field(ge=0, le=10_000)] = Field(
        default="auto", description="CSV, Excel: the line that names the columns, from 1. `0`: there is none."
    )
    footer_rows: Literal["auto"] | Annotated[Whole, Field(ge=0, le=10_000)] = Field(
        default="auto",
        description="CSV, Excel: rows to skip at the end. `auto`: none, but a row of totals is refused.",
    )
    missing: Names = Field(
        default=[], description="More values, or value labels, that mean missing, in any column."
    )
    text: Names = Field(default=[], description="Columns of text to keep as text.")
    fill_down: Names = Field(default=[], description="Columns in which a blank means the value above it.")
    trim: Flag = Field(
        default=True, description="Ignore the spaces around text, and differences that cannot be seen."
    )
    sheet: Name | None = Field(default=None, description="Excel: a sheet's name, or its position from 1.")
    date_cells: Literal["auto", "swapped", "as_stored"] = Field(
        default="auto", description="Excel: whether a spreadsheet swapped day and month in the date cells."
    )
    object: Name | None = Field(default=None, description="R: the data frame to read, if there are several.")
    value_labels: Flag = Field(
        default=True, description="Stata, SPSS, R: replace codes by their value labels."
    )

    @property
    def stated_decimal(self) -> str | None:
        """The decimal mark, if it is stated or follows from the stated mark for thousands."""
        return {".": ",", ",": "."}.get(self.thousands) if self.decimal == "auto" else self.decimal

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, value: str) -> str:
        if value != "auto":
            try:
                "a".encode(value)
            except (LookupError, ValueError):
                raise ValueError("expected auto, or an encoding such as utf-8, utf-16 or cp1252") from None
        return value

    @field_validator("separator")
    @classmethod
    def _is_a_separator(cls, value: str) -> str:
        value = _SEPARATOR_NAMES.get(value, value)
        if value != "auto" and not _is_one_mark(value):
            raise ValueError("expected auto, tab, space or one ASCII character, such as ';'")
        return value

    @field_validator("quote")
    @classmethod
    def _is_a_quote(cls, value: str) -> str:
        if value != "none" and not _is_one_mark(value):
            raise ValueError("expected none or one ASCII character")
        return value

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if self.decimal == self.thousands != "auto":
            raise ValueError("decimal and thousands must differ")
        if self.separator == self.quote:
            raise ValueError("separator and quote must differ")
        return self


def _is_one_mark(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in "\r\n\0"


class CalendarOptions(ConfigSection):
    """`data.calendar`: how to turn the time column into period numbers."""

    step: Name = Field(
        default="auto",
        description="One period: `5`, `1 week`, `1 business day`, … `observed`: each value follows the last.",
    )
    format: str = Field(
        default="auto", description=f"A pattern such as `%d/%m/%Y`, or one of: {', '.join(TIME_FORMATS)}."
    )
    order: Literal["auto", "dmy", "mdy", "ymd"] = Field(
        default="auto", description="The order of day, month and year in dates such as 01/02/2020."
    )
    timezone: Name | None = Field(
        default=None, description="The local clock, such as `America/Los_Angeles`. Zoned times are put on it."
    )
    recorded_in: Name | None = Field(
        default=None, description="The zone of a time column that does not state its own, such as `UTC`."
    )

    @property
    def for_other_columns(self) -> "CalendarOptions":
        """The order of day and month, and the local clock, hold for every column of dates."""
        return CalendarOptions.model_construct(order=self.order, timezone=self.timezone)

    @field_validator("timezone", "recorded_in")
    @classmethod
    def _is_a_zone(cls, value: str | None) -> str | None:
        if value is not None:
            # Polars converts the times, so its list of zones is the one that counts.
            import polars as pl

            try:
                pl.Series(dtype=pl.Datetime).dt.replace_time_zone(value)
            except pl.exceptions.PolarsError:
                raise ValueError("expected a zone such as America/Los_Angeles, Asia/Tokyo or UTC") from None
        return value

    @model_validator(mode="after")
    def _has_a_local_clock(self) -> Self:
        if self.recorded_in and not self.timezone:
            raise ValueError("recorded_in needs timezone, the local clock to put the times on")
        return self

    @field_validator("step")
    @classmethod
    def _is_a_step(cls, value: str) -> str:
        if value not in ("auto", "observed"):
            parse_step(value)
        return value

    @field_validator("format")
    @classmethod
    def _is_a_format(cls, value: str) -> str:
        if value not in TIME_FORMATS and "%" not in value:
            raise ValueError(f"expected a pattern such as '%d/%m/%Y', or one of {', '.join(TIME_FORMATS)}")
        return value


def _as_pairs(value: Any) -> Any:
    """A name stands for itself on both sides."""
    if isinstance(value, dict):
        return value
    pairs: dict[Any, Any] = {}
    for item in as_list(value):
        if isinstance(item, list):
            raise ValueError("expected a column, a list of columns, or {ours: theirs}")
        pairs |= item if isinstance(item, dict) else {item: item}
    return pairs


def _in_lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


Pairs = Annotated[
    dict[Name, Name], BeforeValidator(_as_pairs, json_schema_input_type=Name | list[Name] | dict[Name, Name])
]


class Join(ConfigSection):
    """One table to look rows up in."""

    path: Name = Field(description="A file, a folder or a glob, in any format.")
    by: Pairs = Field(description="The key: a column, a list, or {ours: theirs}.")
    as_of: Name | dict[Name, Name] | None = Field(
        default=None, description="Their time column. The latest row on or before data.time is taken."
    )
    columns: Pairs = Field(
        default={}, description="The columns to take, or {new name: theirs}. Default: all."
    )
    read: ReadOptions = Field(default_factory=ReadOptions)

    def times(self, time: str | None) -> dict[str, str]:
        """`as_of` as {ours: theirs}, given `data.time`."""
        if isinstance(self.as_of, str):
            return {time: self.as_of} if time else {}
        return self.as_of or {}

    def our_columns(self, time: str | None) -> list[str]:
        """What a row needs to find its partner, given `data.time`."""
        return [*self.by, *self.times(time)]

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        if not self.by and not self.as_of:
            raise ValueError("by needs a column. It may be empty only with as_of")
        if isinstance(self.as_of, dict) and len(self.as_of) != 1:
            raise ValueError("as_of takes one column, or one pair {ours: theirs}")
        return self


class Aggregate(ConfigSection):
    """`data.aggregate`: from sale lines to one row for each unit and period."""

    period: Annotated[
        Literal["day", "week", "month", "quarter", "year"] | None, BeforeValidator(_in_lower_case)
    ] = Field(default=None, description="Omit it if each value of data.time is a period already.")
    week_starts: Annotated[Weekday, BeforeValidator(_in_lower_case)] = Field(
        default="monday", description="The first day of a week."
    )
    where: Expression | None = Field(default=None, description="A filter on the lines.")
    columns: dict[Name, Expression] = Field(
        min_length=1, description="New columns, from sum, mean, median, min, max, count, first and last."
    )
    fill: dict[Name, Number | Literal["previous"] | None] = Field(
        default={}, description="Adds a unit's periods without a line. Column → its value in them."
    )
    stock_outs: Literal["keep", "drop"] = Field(
        default="keep", description="`drop`: fill adds no rows where a unit sells too well to sell nothing."
    )
    part_periods: Literal["drop", "keep"] = Field(
        default="drop",
        description="What to do with a first or last period that the lines cover only in part.",
    )

    @model_validator(mode="after")
    def _has_no_idle_key(self) -> Self:
        if self.week_starts != "monday" and self.period != "week":
            raise ValueError("week_starts needs period: week")
        if self.stock_outs == "drop" and not self.fill:
            raise ValueError("stock_outs needs fill. Without it, every period without a line is a gap")
        return self


# The columns that `data.promotions` adds.
REGULAR_PRICE, LOG_REGULAR_PRICE = "regular_price", "log_regular_price"
LOG_DISCOUNT, ON_PROMOTION = "log_discount", "on_promotion"


class Promotions(ConfigSection):
    """`data.promotions`: splits the price into a regular price and a discount."""

    price: Name = Field(description="The price that was paid.")
    regular: Name = Field(
        default="auto", description="The column of regular prices. `auto`: inferred from each unit's prices."
    )
    flags: Names = Field(
        default=[], description="Columns that are true or not zero in a promotion. They become controls."
    )
    smooth: Flag = Field(default=False, description="Keep only the lasting steps of the column `regular`.")
    longest: Literal["auto"] | Annotated[Whole, Field(ge=1, le=10_000)] = Field(
        default="auto", description="The periods that a dip may last and be a promotion. `auto`: 8 weeks."
    )

    @property
    def inferred_from(self) -> str | None:
        """The column in which the regular price's steps are looked for, if they are."""
        return self.price if self.regular == "auto" else self.regular if self.smooth else None

    @model_validator(mode="after")
    def _is_a_split(self) -> Self:
        if self.price == self.regular:
            raise ValueError("regular names the price itself. To infer the regular price, say regular: auto")
        if prices := sorted({self.price, self.regular} & set(self.flags)):
            raise ValueError(
                f"flags lists '{prices[0]}', which is a price. A flag is zero outside promotions"
            )
        if self.price in (REGULAR_PRICE, LOG_REGULAR_PRICE, LOG_DISCOUNT, ON_PROMOTION):
            raise ValueError(f"price cannot be called {self.price}, which is a column that the split adds")
        return self
