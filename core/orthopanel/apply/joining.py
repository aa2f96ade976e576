"""Gives new rows the columns that the run looked up in other tables."""

from collections.abc import Collection

from orthopanel.config.models import Data
from orthopanel.data.prepare import Joined, Room, join_key
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column, open_source
from orthopanel.errors import DataError


def with_joins(
    source: RowSource, data: Data, needed: Collection[str], purpose: str = "The effect depends on"
) -> RowSource:
    """Applies the run's joins, in order, for as long as a needed column is missing."""

    def absent(names: Collection[str]) -> list[str]:
        return [name for name in names if match_column(name, source.columns) is None]

    skipped = []
    for place, join in enumerate(data.join):
        if not absent(needed):
            break
        if keys := absent(join.by):
            skipped.append(f"{join_key(place)} would need '{keys[0]}' to look in {join.path}")
        else:
            source = Joined(
                source, open_source(join.path, join.read), join, join_key(place), data, Room(), keep_own=True
            )
    if skipped and (missing := absent(needed)):
        raise DataError(
            f"{purpose} a column that is missing: no column '{missing[0]}' in {source.name}, and "
            f"{'; '.join(skipped)}."
        )
    return source
