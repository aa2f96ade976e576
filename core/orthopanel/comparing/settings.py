"""The settings in which runs differ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from orthopanel.config.models import Config

# They say where and how a run is made, and change none of its numbers.
_NOT_OF_THE_MODEL = ("execution", "output", "report")


def differing_settings(configs: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A `key`, as `--set` spells it, and each resolved config's value, wherever those are not all the same.

    A run from before a setting existed has None. That is no difference from a run that keeps the default.
    """
    kept = [{key: value for key, value in each.items() if key not in _NOT_OF_THE_MODEL} for each in configs]
    return [{"key": key, "values": values} for key, values in _differences(kept, Config, "")]


def _differences(
    sections: Sequence[Mapping[str, Any]], model: type[BaseModel] | None, prefix: str
) -> Iterator[tuple[str, list[Any]]]:
    """`model` describes the sections. It is None where their keys are the user's, as in `data.derive`."""
    for name in dict.fromkeys(name for section in sections for name in section):
        field = model.model_fields.get(name) if model else None
        values = [section.get(name) for section in sections]
        kind = field.annotation if field else None
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _differences([value or {} for value in values], kind, f"{prefix}{name}.")
        elif field and field.default == {}:
            yield from _differences([value or {} for value in values], None, f"{prefix}{name}.")
        else:
            default = to_jsonable_python(field.default) if field and not field.is_required() else None
            first, *others = (section.get(name, default) for section in sections)
            if any(value != first for value in others):
                yield prefix + name, values
