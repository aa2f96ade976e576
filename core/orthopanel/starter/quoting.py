"""Column names as SQL and YAML read them back."""

import json
import re
from collections.abc import Iterable

from orthopanel.config.yaml_parsing import parse_yaml
from orthopanel.errors import ConfigError
from orthopanel.report.exports import visible
from orthopanel.starter import vocabulary as named

# SQL has hundreds of reserved words, so only names known to be safe go without quotes.
_BARE_IN_SQL = named.QUANTITY | named.SALES | named.PRICE
_YAML_1_1_WORDS = {"yes", "no", "on", "off", "true", "false", "null"}


def sql_name(name: str) -> str:
    return name if name in _BARE_IN_SQL else '"' + name.replace('"', '""') + '"'


def yaml_text(text: str) -> str:
    """One scalar on one line, fit for a key, a value or an item of a [list]."""
    if re.fullmatch(r"[\w./()*+\" -]+", text) and text.lower() not in _YAML_1_1_WORDS and _reads_back(text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return visible(json.dumps(text, ensure_ascii=False))


def yaml_names(names: list[str]) -> str:
    return yaml_text(names[0]) if len(names) == 1 else yaml_list(names)


def yaml_list(names: list[str]) -> str:
    return f"[{', '.join(map(yaml_text, names))}]"


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    folded = {name.strip().casefold() for name in taken}
    while wanted.casefold() in folded:
        wanted += "_"
    return wanted


def _reads_back(text: str) -> bool:
    try:
        return not text[0].isdigit() and parse_yaml(f"{text}: [{text}]", "") == {text: [text]}
    except ConfigError:
        return False
