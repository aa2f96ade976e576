"""Settings from YAML or from Python, as the built-in values that the models validate."""

import os
from collections.abc import Mapping
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from orthopanel.config import limits
from orthopanel.config.yaml_format import without_spelling
from orthopanel.errors import ConfigError


def plain_copy(root: Any) -> Any:
    """A copy in built-in containers that shares nothing, even where aliases did."""
    nodes = 0

    def copy(value: Any, depth: int) -> Any:
        nonlocal nodes
        nodes += 1
        if depth > limits.CONFIG_DEPTH or nodes > limits.CONFIG_NODES:
            raise ConfigError(
                f"The config is past the limit of {limits.CONFIG_DEPTH} levels of nesting "
                f"or {limits.CONFIG_NODES:,} values."
            )
        if isinstance(value, BaseModel):
            value = _stated(value)
        if isinstance(value, Mapping):
            return {key: copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [copy(item, depth + 1) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):  # NumPy values, and the columns of a pandas frame
            return copy(value.tolist(), depth + 1)
        return value

    return copy(root, 0)


def fill_empty_sections(settings: dict[str, Any], model: type[BaseModel]) -> None:
    """A section that is named but left empty takes its defaults."""
    for name, field in model.model_fields.items():
        kind: Any = field.annotation
        is_section = get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
        if name in settings and settings[name] is None and (is_section or get_origin(kind) is dict):
            settings[name] = {}
        if not isinstance(settings.get(name), dict):
            continue
        if is_section:
            fill_empty_sections(settings[name], kind)
        elif Any in get_args(kind):
            # Free-form values go to other libraries, which expect built-in numbers.
            settings[name] = without_spelling(settings[name])


def _stated(section: BaseModel) -> dict[str, Any]:
    """The keys that were given, and any whose default list or dict has since been changed in place."""
    fields = type(section).model_fields
    return {
        name: value
        for name, value in vars(section).items()
        if name in section.model_fields_set or value != fields[name].get_default(call_default_factory=True)
    }
