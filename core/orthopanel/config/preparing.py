"""Settings that make a panel from raw tables: `data.join` and `data.aggregate`."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from orthopanel.config.base import ConfigSection, Expression, Name, Number, as_list
from orthopanel.config.reading import ReadOptions

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS = get_args(Weekday)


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
    by: Pairs = Field(min_length=1, description="The key: a column, a list, or {ours: theirs}.")
    columns: Pairs = Field(
        default={}, description="The columns to take, or {new name: theirs}. Default: all."
    )
    read: ReadOptions = Field(default_factory=ReadOptions)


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
    part_periods: Literal["drop", "keep"] = Field(
        default="drop",
        description="What to do with a first or last period that the lines cover only in part.",
    )

    @model_validator(mode="after")
    def _weeks_only(self) -> Self:
        if self.week_starts != "monday" and self.period != "week":
            raise ValueError("week_starts needs period: week")
        return self
