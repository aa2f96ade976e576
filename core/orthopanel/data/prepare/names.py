"""Finds the columns that a join or an aggregate names."""

from collections.abc import Collection

from orthopanel._base.notices import name_some
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean


def column_in(source: RowSource, name: str, key: str, derived: Collection[str] = ()) -> str:
    """The source's own spelling of `name`."""
    found = match_column(name, source.columns)
    if found is not None:
        return found
    hint = did_you_mean(name, source.columns) or f" It has: {name_some(source.columns, 12)}."
    if name in derived:
        hint = " data.derive comes after data.join and data.aggregate, so they cannot use its columns."
    raise ConfigError(f"{key}: no column '{name}' in {source.name}.{hint}")
