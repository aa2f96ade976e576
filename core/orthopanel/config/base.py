"""The base class and field types shared by every section of the config."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from orthopanel.config import limits


class ConfigSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)


def _as_name(value: Any) -> Any:
    # A column may be called 2020.
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def as_list(value: Any) -> Any:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _as_flag(value: Any) -> Any:
    # YAML is read with only true and false as booleans, so that `no` can name a column.
    words = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
    return words.get(value.lower(), value) if isinstance(value, str) else value


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


Name = Annotated[str, Field(min_length=1), BeforeValidator(_as_name, json_schema_input_type=str | int)]
Names = Annotated[list[Name], BeforeValidator(as_list, json_schema_input_type=list[Name] | Name | None)]
Flag = Annotated[bool, Field(strict=True), BeforeValidator(_as_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Expression = Annotated[Name, Field(max_length=limits.EXPRESSION_CHARACTERS)]
