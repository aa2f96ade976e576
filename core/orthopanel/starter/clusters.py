"""Proposes the column at which the treatment is set, such as the state, for `inference.cluster`."""

from collections.abc import Sequence

import polars as pl

from orthopanel.data import vocabulary as named
from orthopanel.design.clusters import ENOUGH_CLUSTERS, FEWEST_EFFECTIVE
from orthopanel.starter.columns import ColumnProfile, distinct_rows, key_of, share, values_for_each

# Values of the treatment for each level and period, where 1 is exact. A few rows may be miscoded.
_NEARLY_SHARED = 1.02
# A treatment that changes in more of the periods gives each period news of its own, and periods then serve.
_LASTING_CHANGES = 0.25
# Few clusters give wide intervals, which is a price worth paying only where the name shows a place.
_FEWEST_PLACES = 6


def find_treatment_level(
    columns: Sequence[ColumnProfile],
    unit: list[ColumnProfile],
    time: ColumnProfile,
    periods: pl.Series,
    treatment: ColumnProfile,
    is_demand: bool,
) -> ColumnProfile | None:
    """A column that pools units which always have one treatment, if clusters by period would not do.

    They do in a long panel of prices, or of another treatment that often changes. Among several columns,
    places come first, then other labels, and then the coarsest that has enough levels.
    """
    count = len(time.levels)
    if count >= ENOUGH_CLUSTERS and (is_demand or _changes(unit, periods, treatment) > _LASTING_CHANGES):
        return None
    if values_for_each([time], treatment) <= _NEARLY_SHARED:
        return None
    units = distinct_rows(unit)

    def could_name_it(column: ColumnProfile) -> bool:
        levels, is_place = len(column.levels), column.is_called(named.PLACE)
        # A number with a value for each period is likely the date of adoption, which every path shares.
        is_code = column.is_whole and (is_place or levels > count + 1)
        return (
            (column.is_label or is_code)
            and (_FEWEST_PLACES if is_place else ENOUGH_CLUSTERS) <= levels <= units / 2
            and not (is_demand and column.is_called(named.PRODUCT))
            and not column.values.has_nulls()
        )

    found = [
        column
        for column in (*unit, *columns)
        if could_name_it(column)
        and values_for_each(unit, column) == 1
        and values_for_each([column, time], treatment) <= _NEARLY_SHARED
    ]
    return min(found, key=_rank, default=None)


def spans_clusters(column: ColumnProfile, cluster: ColumnProfile) -> bool:
    """Whether the column's groups hold enough clusters, on average, to get a standard error each."""
    return values_for_each([column], cluster) >= FEWEST_EFFECTIVE


def _rank(column: ColumnProfile) -> tuple[bool, bool, bool, int]:
    levels = len(column.levels)
    return not column.is_called(named.PLACE), not column.is_label, levels < ENOUGH_CLUSTERS, levels


def _changes(unit: list[ColumnProfile], periods: pl.Series, treatment: ColumnProfile) -> float:
    """The share of rows whose treatment differs from that of their unit's row before."""
    rows = pl.DataFrame({"unit": key_of(unit, len(periods)), "period": periods, "value": treatment.hashes})
    rows = rows.sort("unit", "period")
    return share((rows["value"] != rows["value"].shift()).filter(rows["unit"] == rows["unit"].shift()))
