"""Turn pydantic's validation errors into one readable line for each wrong key, worded from the JSON
Schema.
"""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from orthopanel.config.base import as_list
from orthopanel.errors import did_you_mean

Schema = dict[str, Any]
Key = tuple[str, ...]
_MOST_LINES = 6
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_BOUNDS |= {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_TYPES = {"integer": "a whole number", "number": "a number", "boolean": "true or false", "string": "text"}


def explain(
    error: ValidationError, given: Mapping[str, Any], model: type[BaseModel]
) -> list[tuple[str, str]]:
    """The dotted key and the message of each problem, unknown keys first."""
    wording = _Wording(model.model_json_schema())
    problems = sorted(error.errors(include_url=False), key=lambda found: found["type"] != "extra_forbidden")
    lines: dict[str, str] = {}
    for problem in problems:
        key, value, schema = wording.locate(problem["loc"], given)
        dotted = ".".join(key)
        misspelt = problem["type"] == "missing" and any(
            line.endswith((f"'{key[-1]}'?", f"'{dotted}'?")) for line in lines.values()
        )
        if dotted not in lines and not misspelt:
            lines[dotted] = wording.message(problem, key, value, schema)
        if len(lines) == _MOST_LINES:
            break
    return list(lines.items())


def _show(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "nothing", True: "true", False: "false"}[value]
    shorten = reprlib.Repr()
    shorten.maxstring, shorten.maxlevel = 60, 2
    return shorten.repr(value)


def _either(choices: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


class _Wording:
    def __init__(self, root: Schema) -> None:
        self._root = root

    def _members(self, schema: Schema) -> list[Schema]:
        """The alternatives that `schema` allows, other than null."""
        if "$ref" in schema:
            return [self._root["$defs"][schema["$ref"].rpartition("/")[2]]]
        if "anyOf" in schema:
            return [member for option in schema["anyOf"] for member in self._members(option)]
        return [] if schema.get("type") == "null" else [schema]

    def _listed_section(self, members: list[Schema]) -> Schema | None:
        """The section that a key takes a list of, as `data.join` does."""
        return next((member["items"] for member in members if "$ref" in member.get("items", {})), None)

    def locate(self, location: tuple[int | str, ...], value: Any) -> tuple[Key, Any, Schema | None]:
        """The key, value and schema at a location. It stops at a union, so that its members share a line."""
        key: Key = ()
        schema = self._root
        for part in location:
            members = self._members(schema)
            if isinstance(part, int) and (section := self._listed_section(members)):
                key, value, schema = (*key[:-1], f"{key[-1]}[{part + 1}]"), as_list(value)[part], section
                continue
            if len(members) != 1 or members[0].get("type") != "object" or not isinstance(value, Mapping):
                break
            child = members[0].get("properties", {}).get(part) or members[0].get("additionalProperties")
            key, value = (*key, str(part)), value.get(part)
            if not isinstance(child, dict):
                return key, value, None
            schema = child
        return key, value, schema

    def message(self, problem: Mapping[str, Any], key: Key, value: Any, schema: Schema | None) -> str:
        dotted = ".".join(key)
        if schema is None:
            return f"unknown key '{dotted}'.{self._suggest_key(key)}"
        if problem["type"] == "missing" and value is None:
            needs = self._members(schema)[0].get("required")
            detail = f"It needs {' and '.join(needs)}." if needs else schema.get("description", "")
            return f"'{dotted}' is required. {detail}".strip()
        if problem["loc"][-1] == "[key]":
            return f"'{'.'.join(key[:-1])}' has the key {key[-1]!r}; expected a name."
        members = self._members(schema)
        start = f"'{dotted}' is {_show(value)}"
        if problem["type"] == "value_error" and str(problem["ctx"]["error"]) != "expected a number":
            return f"{start}; {problem['ctx']['error']}."
        if problem["type"] == "too_short" and len(members) > 1 and not value:
            return f"'{dotted}' is empty; expected at least one name."
        if problem["type"] == "string_too_long":
            return f"{start}; that is past the limit of {problem['ctx']['max_length']:,} characters."
        if isinstance(value, list) and problem["loc"] and isinstance(problem["loc"][-1], int):
            start = f"'{dotted}' holds {_show(problem['input'])}"
            if bounds := self._bounds(problem.get("ctx", {})):
                return f"{start}; expected a number {bounds}."
        hint = ""
        if isinstance(value, str):
            hint = did_you_mean(value, [word for member in members for word in self._words(member)])
        elif isinstance(value, Mapping) and len(value) == 1:
            known = [name for member in members for name in member.get("properties", {})]
            hint = "" if next(iter(value)) in known else did_you_mean(str(next(iter(value))), known)
        if problem["type"] == "string_type" and isinstance(problem["input"], bool | dict):
            hint = " Put it in quotes if it is text."
        return f"{start}; expected {self._describe(schema)}.{hint}"

    @staticmethod
    def _words(member: Schema) -> list[str]:
        return member.get("enum", [member["const"]] if "const" in member else [])

    @staticmethod
    def _bounds(schema: Mapping[str, Any]) -> str:
        found = [f"{sign} {schema[name]:,.10g}" for name, sign in _BOUNDS.items() if name in schema]
        return " and ".join(sorted(found, key=lambda bound: bound[0] in "≤<"))

    def _describe(self, schema: Schema) -> str:
        members = self._members(schema)
        is_name = any(member.get("type") == "string" and not self._words(member) for member in members)
        choices: list[str] = []
        for member in members:
            kind = member.get("type", "")
            if words := self._words(member):
                choices += [word if word.isidentifier() else repr(word) for word in words]
            elif kind == "array":
                most = f"at most {member['maxItems']} " if "maxItems" in member else ""
                numbers = member.get("items", {}).get("type") == "integer"
                choices.append(f"a list of {most}{'whole numbers' if numbers else 'names'}")
            elif kind == "object" and len(fields := member.get("properties", {})) == 1:
                choices += [f"{{{name}: {self._describe(field)}}}" for name, field in fields.items()]
            elif kind == "object":
                keys = f" ({', '.join(fields)})" if fields else ""
                choices.append(f"'key: value' lines{keys}")
            elif "pattern" in member:
                choices.append(f"text that matches {member['pattern']}")
            elif not (is_name and kind == "integer"):
                choices.append(f"{_TYPES.get(kind, 'a value')} {self._bounds(member)}".strip())
        return _either(list(dict.fromkeys(choices)))

    def _keys(self, schema: Schema, prefix: Key = ()) -> Iterator[Key]:
        for member in self._members(schema):
            for name, child in member.get("properties", {}).items():
                yield (*prefix, name)
                yield from self._keys(child, (*prefix, name))
            if isinstance(child := member.get("additionalProperties"), dict):
                yield from self._keys(child, (*prefix, "<name>"))

    def _suggest_key(self, key: Key) -> str:
        known, key = list(self._keys(self._root)), (*(part.partition("[")[0] for part in key[:-1]), key[-1])
        siblings = [
            other[-1]
            for other in known
            if len(other) == len(key)
            and all(part in (ours, "<name>") for part, ours in zip(other[:-1], key, strict=False))
        ]
        name = key[-1].strip().casefold().replace("-", "_").replace(" ", "_")
        if name in siblings:
            return f" Did you mean '{name}'?"
        if any(".".join(other) == name for other in known if len(other) > 1):
            return f" Write '{name.rpartition('.')[2]}:' indented below '{name.rpartition('.')[0]}:'."
        if elsewhere := [f"'{'.'.join(other)}'" for other in known if other[-1] == name]:
            return f" Did you mean {_either(elsewhere[:3])}?"
        if nearby := did_you_mean(name, siblings):
            return nearby
        nearest = did_you_mean(name, [other[-1] for other in known])
        for other in known:
            if nearest.endswith(f"'{other[-1]}'?"):
                return f" Did you mean '{'.'.join(other)}'?"
        return f" The keys here are {', '.join(siblings)}."
