"""Match a column's name in the config to its spelling in the data."""

import re
import unicodedata
from collections.abc import Iterable

from orthopanel._base.notices import name_some
from orthopanel.errors import ConfigError, did_you_mean

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).translate(_INVISIBLE).casefold().split())


def match_column(name: str, columns: Iterable[str]) -> str | None:
    """The exact name, else the only one equal up to case, padding and Unicode normalisation."""
    known = list(dict.fromkeys(columns))
    if name in known:
        return name
    wanted = _folded(name)
    fitting = [column for column in known if _folded(column) == wanted]
    if len(fitting) > 1:
        shown = name_some([repr(column) for column in fitting])
        raise ConfigError(f"{name!r} could mean any of the columns {shown}. Spell one of them exactly.")
    return fitting[0] if fitting else None


def named_column(name: str, option: str, table: str, columns: list[str]) -> str:
    """The column that `data.read.<option>` names."""
    column = match_column(name, columns)
    if column is None:
        raise ConfigError(f"data.read.{option}: {table} has no column '{name}'.{did_you_mean(name, columns)}")
    return column


def not_mentioned(columns: Iterable[str], text: str) -> set[str]:
    """The columns that `text` cannot be naming, however it quotes them."""
    words = set(re.findall(r"\w+", _folded(text)))
    return {name for name in columns if not words.issuperset(re.findall(r"\w+", _folded(name)))}
