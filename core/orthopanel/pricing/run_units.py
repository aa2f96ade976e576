"""What the run knows of the rows that are priced: their regular prices, usual sales and range of prices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import REGULAR_PRICE
from orthopanel.config.models import Data
from orthopanel.data.columns import price_history as kept
from orthopanel.data.columns.price_history import PriceHistory
from orthopanel.data.prepare.joining import JoinKeys
from orthopanel.data.sources import frame_source, match_column
from orthopanel.errors import DataError
from orthopanel.pricing.price_list import PriceList

USUAL_UNITS = "usual_units"
_PLACE = "\0place"


@dataclass(frozen=True)
class RunUnits:
    history: PriceHistory
    data: Data

    @cached_property
    def keys(self) -> list[str]:
        """The columns of `data.unit` that tell its units apart."""
        return [name for name in self.data.unit if self.history.latest.get_column(name).n_unique() > 1]

    @property
    def item_keys(self) -> list[str]:
        """The columns that name what is sold, whatever the store."""
        return [self.history.item] if self.history.item else self.keys

    @property
    def regular_prices(self) -> Floats:
        return self.history.latest[kept.REGULAR].to_numpy()

    def price_list(self) -> tuple[pl.DataFrame, list[Notice]]:
        """A row for each unit that is still on sale, and notes that say what the rows are."""
        latest, longest = self.history.latest, self.history.longest
        rows = latest.filter(pl.col(kept.IDLE) < longest)
        message = (
            f"The list is the run's own: each unit's last regular price, and its mean sales in up to "
            f"{max(longest, kept.FEWEST_USUAL_PERIODS):,} recent periods off promotion."
        )
        notes = [Notice("list_from_run", message)]
        if idle := latest.height - rows.height:
            message = f"{idle:,} of {latest.height:,} units have no row in the last {longest:,} periods."
            notes.append(Notice("rows_left_out", f"{message} They are taken to be off sale, and left out."))
        # The time is that of a unit's last ordinary period, which only a join needs.
        is_joined_by_time = any(self.data.time in join.our_columns(self.data.time) for join in self.data.join)
        hidden = [
            *kept.OWN_COLUMNS,
            REGULAR_PRICE,
            USUAL_UNITS,
            *([] if is_joined_by_time else [self.data.time]),
        ]
        made = [rows[kept.REGULAR].alias(REGULAR_PRICE), rows[kept.USUAL_UNITS].alias(USUAL_UNITS)]
        return pl.DataFrame([*(each for each in rows if each.name not in hidden), *made]), notes

    def of_units(self, listed: PriceList, columns: list[str]) -> list[Floats]:
        """These columns of `PriceHistory.latest` for each listed row. NaN where its unit is not the run's."""
        latest = self.history.latest
        place = self._find(listed, latest, self.keys)
        return [np.append(latest[name].to_numpy(), np.nan)[place] for name in columns]

    def with_names(self, listed: PriceList) -> PriceList:
        """With the names that `data.labels` gives to the list's codes, as the run saw them."""
        rows, names, latest = listed.rows, list(listed.names), self.history.latest
        for code, label in self.data.labels.items():
            if (
                not match_column(label, rows.columns)
                and code in listed.made
                and {code, label} <= {*latest.columns}
            ):
                place = pl.Series(self._find(listed, latest, [code])).cast(pl.UInt32, strict=False)
                rows = rows.with_columns(latest.get_column(label).gather(place))
            if (found := match_column(label, rows.columns)) and found not in names:
                names.append(found)
        return replace(listed, rows=rows, names=names)

    def item_ranges(self, listed: PriceList) -> tuple[Floats, Floats]:
        """The lowest and highest price of each row's item in any store. NaN for an item that is new."""
        ends = pl.col(kept.LOWEST).min(), pl.col(kept.HIGHEST).max()
        latest, keys = self.history.latest, self.item_keys
        items = latest.group_by(keys).agg(ends) if keys else latest.select(ends)
        place = self._find(listed, items, keys)
        low, high = (np.append(items[name].to_numpy(), np.nan)[place] for name in (kept.LOWEST, kept.HIGHEST))
        return low, high

    def new_item_notes(self, lowest: Floats) -> list[Notice]:
        """`lowest` is the first of `item_ranges`."""
        if not (count := int(np.isnan(lowest).sum())):
            return []
        message = (
            f"{count:,} of {len(lowest):,} rows do not name an item of the run in "
            f"{name_some(self.item_keys)}. Their range of prices is their group's, and the run cannot tell "
            "whether they are on promotion."
        )
        return [Notice("new_items", message)]

    def _find(self, listed: PriceList, table: pl.DataFrame, keys: list[str]) -> Ints:
        """Each listed row's place in `table`, or −1. Keys match as they do in a join."""
        if not keys or any(name not in listed.made for name in keys):
            return np.full(listed.rows.height, -1 if keys else 0)
        sides = [
            frame_source(pl.DataFrame([each.get_column(n) for n in keys])) for each in (listed.made, table)
        ]
        for side in sides:
            side.declare(labels=keys)
        try:
            matching = JoinKeys(sides[0], sides[1], {name: name for name in keys}, "data.unit", self.data)
        except DataError:
            # Such as names in the list and numbers in the run. `new_item_notes` then says that none is known.
            return np.full(listed.rows.height, -1)
        ours = matching.with_ours(sides[0].read(keys)).select(matching.names)
        (theirs,) = matching.with_theirs([sides[1].read(keys).with_row_index(_PLACE)])
        theirs = theirs.unique(matching.names, keep="first", maintain_order=True)
        found = ours.join(theirs, on=matching.names, how="left", maintain_order="left")[_PLACE]
        return found.cast(pl.Int64).fill_null(-1).to_numpy()
