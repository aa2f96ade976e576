"""What an unquoted YAML word means. Only true and false are booleans, and dates stay text."""

import re
from typing import Any

FLOAT = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\Z")
_INTEGER = re.compile(r"[-+]?[0-9]+(?:_[0-9]{3})*\Z")
_LONGEST_NUMBER = 400


class SpelledInt(int):
    """A number that remembers how it was typed, for `007` may turn out to be a name."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


class SpelledFloat(float):
    """The same for `1.10`."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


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
