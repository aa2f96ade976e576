"""Read and write the config's YAML.

Values are built from the parser's events, so no tag can run code. Only true and false are booleans, and dates
stay text, so that `no` can name a column. What is written reads back unchanged, here and in YAML 1.1.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import yaml

from orthopanel.config import limits
from orthopanel.errors import ConfigError

FLOAT = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\Z")
_INTEGER = re.compile(r"[-+]?[0-9]+(?:_[0-9]{3})*\Z")
_LONGEST_NUMBER = 400

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_STANDARD_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")
}
_HINTS = {
    "escape": " In double quotes a backslash is special: write paths with / or in single quotes.",
    "hexdecimal": " In double quotes a backslash is special: write paths with / or in single quotes.",
    "mapping values": " Check the indentation, and quote a value that contains ': '.",
}


class _Spelled:
    """A number that remembers how it was typed, since `007` or `1.10` may turn out to be a name."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


class SpelledInt(_Spelled, int):
    """Such as `007`."""


class SpelledFloat(_Spelled, float):
    """Such as `1.10`."""


def plain_scalar(text: str) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if text in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return text.lower() == "true"
    if len(text) > _LONGEST_NUMBER or not (_INTEGER.match(text) or FLOAT.match(text)):
        return text
    number = int(text) if _INTEGER.match(text) else float(text)
    if str(number) == text:
        return number
    spelled = SpelledInt(number) if isinstance(number, int) else SpelledFloat(number)
    spelled.spelling = text
    return spelled


def without_spelling(value: Any) -> Any:
    """A copy made of built-in types only."""
    if isinstance(value, dict):
        return {key: without_spelling(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_spelling(item) for item in value]
    if isinstance(value, SpelledInt):
        return int(value)
    return float(value) if isinstance(value, SpelledFloat) else value


class _Anchor(NamedTuple):
    value: Any
    nodes: int
    characters: int


def parse_yaml(text: str, origin: str) -> Any:
    """The one document in `text`. Keys are always text."""
    try:
        return _Builder(yaml.parse(text, Loader=_LOADER), origin).document()
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_syntax_message(error, text, origin)) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise ConfigError(f"{origin}: this is not YAML text ({str(error).splitlines()[0]}).") from None


def _syntax_message(error: yaml.MarkedYAMLError, text: str, origin: str) -> str:
    lines = text.splitlines() or [""]
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    line, problem = lines[index], error.problem or "invalid YAML"
    hint = next((hint for word, hint in _HINTS.items() if word in problem), "")
    if "\t" in line:
        hint = " Indent with spaces, not tabs."
    elif not hint:
        hint = " Check the indentation and brackets, and quote a value that starts with a symbol."
    return f"{origin}, line {index + 1}: {problem}, at {line.strip()[:60]!r}.{hint}"


class _Builder:
    def __init__(self, events: Iterator[Any], origin: str) -> None:
        self._events = events
        self._origin = origin
        self._anchors: dict[str, _Anchor] = {}
        self._nodes = 0
        self._characters = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), ())
                if found is not None and value is not None:
                    raise self._error(event, "a second document starts here. Remove the '---' line")
                found = found if value is None else value
        return found

    def _error(self, event: Any, problem: str) -> ConfigError:
        return ConfigError(f"{self._origin}, line {event.start_mark.line + 1}: {problem}.")

    def _count(self, event: Any, nodes: int, characters: int) -> None:
        self._nodes += nodes
        self._characters += characters
        if self._nodes > limits.CONFIG_NODES or self._characters > limits.CONFIG_BYTES:
            raise self._error(
                event,
                f"with its aliases expanded, the config is past the limit of {limits.CONFIG_NODES:,} "
                f"values or {limits.CONFIG_BYTES:,} characters",
            )

    def _value(self, event: Any, path: tuple[str, ...]) -> Any:
        if len(path) > limits.CONFIG_DEPTH:
            raise self._error(event, f"nesting is past the limit of {limits.CONFIG_DEPTH} levels")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(
                    event, f"*{event.anchor} refers to no finished anchor. Quote it if it is text"
                )
            anchor = self._anchors[event.anchor]
            self._count(event, anchor.nodes, anchor.characters)
            return anchor.value
        if event.tag is not None and event.tag not in _STANDARD_TAGS:
            raise self._error(event, f"the tag {event.tag!r} is not allowed. Quote text that starts with '!'")
        nodes, characters = self._nodes, self._characters
        self._count(event, 1, len(getattr(event, "value", "")))
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag.endswith(":str") if event.tag else bool(event.style)
            value = event.value if is_text else plain_scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, (*path, str(len(value)))))
        else:
            value = self._mapping(path)
        if event.anchor is not None:
            self._anchors[event.anchor] = _Anchor(value, self._nodes - nodes, self._characters - characters)
        return value

    def _mapping(self, path: tuple[str, ...]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            parsed = self._value(event, (*path, "?"))
            if isinstance(parsed, list | dict):
                raise self._error(event, "a key must be a single name")
            key = event.value if isinstance(event, yaml.ScalarEvent) else str(parsed)
            value = self._value(next(self._events), (*path, key))
            if key == "<<" and not getattr(event, "style", None):
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise self._error(event, "'<<' merges mappings only")
                    merged = part | merged
            elif key in own:
                raise self._error(event, f"the key '{'.'.join((*path, key))}' is repeated. Keep one")
            else:
                own[key] = value
        return merged | own


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _list(dumper: yaml.SafeDumper, items: Any) -> yaml.Node:
    flat = not any(isinstance(item, Mapping | list | tuple) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


def _text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    # Unusual line breaks survive only as escapes.
    style = None if text.isprintable() else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style=style)


# Text that only our reader would take for a number, such as 1e-3 or 008, needs quotes too.
for _pattern in (FLOAT, re.compile(r"[-+]?[0-9][0-9_]*\Z")):
    _Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _pattern, list("-+.0123456789"))
_Dumper.add_representer(str, _text)
_Dumper.add_representer(list, _list)
_Dumper.add_representer(tuple, _list)
_Dumper.add_representer(SpelledInt, lambda dumper, number: dumper.represent_int(int(number)))
_Dumper.add_representer(SpelledFloat, lambda dumper, number: dumper.represent_float(float(number)))
_Dumper.add_multi_representer(PurePath, lambda dumper, path: _text(dumper, str(path)))


def dump_yaml(mapping: Mapping[str, Any]) -> str:
    return yaml.dump(dict(mapping), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
