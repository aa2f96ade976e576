"""Draws the pilot's rows from a panel: whole units, several for each item, by a hash of their keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import run_starts
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.key_draws import key_draws
from orthopanel.design.pilot import Pilot, dense_codes
from orthopanel.design.reader import Arrays, Reader, concatenate
from orthopanel.design.windows import Spells
from orthopanel.runtime.workspace import Part, Workspace

# The pilot's time grows with its rows × columns. These keep it near a tenth of a second.
_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 40_000, 15_000, 300_000
_MOST_CONTROLS, _MOST_LABELS = 24, 4
# With fewer units a period's mean is too noisy, so a long panel gives up some periods instead.
_FEWEST_UNITS = 40
# An item's effect in a period then takes only an eighth of the variation between its units.
_UNITS_OF_AN_ITEM = 8
_WEIGHT = f"{UNIT} weight"


@dataclass(frozen=True)
class PilotSample:
    """The sampled rows, with labels as their codes, and the controls that the pilot takes."""

    rows: pl.DataFrame
    # Of the panel's rows.
    share: float
    # Each is a column, or the columns of an interaction.
    controls: list[list[str]]
    labels: list[list[str]]

    @property
    def arrays(self) -> Arrays:
        """The sampled rows as `Arrays`. Unlike a `Reader`, it never puts counts on a log scale."""
        numbers = {each.name: each.to_numpy() for each in self.rows if each.dtype.is_float()}
        codes = {each.name: each.to_numpy() for each in self.rows if not each.dtype.is_float()}
        return Arrays(codes.pop(UNIT), codes.pop(PERIOD), numbers.pop(_WEIGHT, None), numbers, codes)

    def time_cells(self, roles: ColumnRoles) -> Ints:
        """Each row's cell under the run's time effects."""
        return dense_codes(*(self.rows[name].to_numpy() for name in (PERIOD, *roles.time_cells)))

    def pilot(self, roles: ColumnRoles, spells: Spells | None, histories: Sequence[Floats] = ()) -> Pilot:
        """Build the pilot regression's data, with an effect for each of the `spells`.

        Without spells, each group has an effect instead. `histories` are further controls, with a value for
        each row.
        """
        arrays = self.arrays

        def table(columns: Sequence[Floats]) -> Floats:
            return np.column_stack([np.zeros((arrays.count, 0)), *columns])

        def product(names: list[str]) -> Floats:
            return np.prod([arrays.numbers[name] - arrays.numbers[name].mean() for name in names], axis=0)

        group = dense_codes(np.zeros(arrays.count, dtype=np.int64), *(arrays.codes[n] for n in roles.groups))
        return Pilot(
            unit=dense_codes(arrays.unit),
            period=dense_codes(arrays.period),
            group=group,
            spell=spells.codes() if spells else group,
            trend=spells.trend if spells else None,
            weight=arrays.weighted(np.ones(arrays.count)),
            outcome=arrays.numbers[roles.outcome],
            treatments=table([arrays.numbers[name] for name in roles.treatments]),
            instruments=table([arrays.numbers[name] for name in roles.instruments]),
            controls=table([*map(product, self.controls), *histories]),
            labels=[dense_codes(*(arrays.codes[name] for name in names)) for names in self.labels],
        )


def pilot_controls(
    roles: ColumnRoles, spreads: Mapping[str, Spread], groupings: Mapping[str, Grouping], within_units: bool
) -> tuple[list[list[str]], list[list[str]]]:
    """Choose the pilot's numeric and categorical controls, each given as the list of its columns.

    Only the first few of each kind are taken, lags before the rest. With `within_units`, those that are
    constant in every unit are skipped.
    """
    varies = {name: each.varies_in_unit for name, each in spreads.items()}
    varies |= {name: each.varies_in_unit for name, each in groupings.items()}
    ordered = sorted(roles.controls, key=lambda control: not control.is_own_lag)
    offered = [each.columns for each in ordered if not within_units or any(map(varies.get, each.columns))]
    return (
        [names for names in offered if spreads.keys() >= set(names)][:_MOST_CONTROLS],
        [names for names in offered if groupings.keys() >= set(names)][:_MOST_LABELS],
    )


def draw_rows(
    parts: list[Part],
    units: pl.DataFrame | None,
    periods: int,
    reader: Reader,
    workspace: Workspace,
    most: int | None,
) -> pl.DataFrame:
    """Read the pilot's sample from the partitions, as a table of numbers and codes.

    A small panel, or a single series (`units` is None), is read whole. Otherwise about `most` rows are drawn,
    in whole units chosen by their keys, and a very long panel also loses some periods. By default `most`
    depends on the number of columns.
    """
    most = most or int(np.clip(_MOST_VALUES // len(reader.numeric), _FEWEST_ROWS, _MOST_ROWS))
    read: Callable[[Part], Arrays | None] = replace(reader, logged={}).read
    if units is not None and sum(part.rows for part in parts) > most:
        unit_rows = np.zeros(units.height, dtype=np.int64)
        for present, lengths in workspace.map("sample", _count_units, parts):
            unit_rows[present] = lengths
        chosen = _choose_units(units, unit_rows, most)
        kept = np.ones(periods, dtype=bool)
        if (share := most / unit_rows[chosen].sum()) < 1 / 2:
            kept = _hashed(np.arange(periods)) < share
        read = partial(_read_chosen, replace(reader, logged={}), chosen, kept)
    arrays = concatenate([each for each in workspace.map("pilot", read, parts) if each is not None])
    columns = {name: values.astype(float) for name, values in arrays.numbers.items()}
    columns |= {name: arrays.codes[name] for name in reader.groupings}
    columns |= {} if arrays.weight is None else {_WEIGHT: arrays.weight}
    return pl.DataFrame({UNIT: arrays.unit, PERIOD: arrays.period, **columns})


def key_codes(units: pl.DataFrame, among: Ints) -> dict[str, Ints]:
    """Return, by name, the codes of each key column that several units share, such as product or store.

    `units` holds every unit's keys, and the codes are for its rows `among`.
    """
    if units.width == 1:
        return {}
    codes = {each.name: _ranks(each.gather(among)) for each in units}
    return {name: each for name, each in codes.items() if 1 < each.max() + 1 <= len(among) / 2}


def _ranks(keys: pl.Series) -> Ints:
    keys = keys.cast(pl.String) if isinstance(keys.dtype, pl.Categorical | pl.Enum) else keys
    levels = keys.unique().sort()
    return keys.replace_strict(levels, np.arange(len(levels))).to_numpy()


def _count_units(part: Part) -> tuple[Ints, Ints]:
    unit = part.load([UNIT]).to_series().to_numpy()
    starts = run_starts(unit)
    return unit[starts], np.diff(starts, append=len(unit))


def _choose_units(units: pl.DataFrame, unit_rows: Ints, most_rows: int) -> Flags:
    """Units in a random order, until they hold enough rows.

    The order takes a few units of one item, then of the next. Items are the key column with most levels:
    the others' levels get several units each by chance.
    """
    present = np.flatnonzero(unit_rows)
    order = np.argsort(key_draws(units[present]), kind="stable")
    if keys := key_codes(units, present):
        name = max(keys, key=lambda each: keys[each].max())
        item, of_items = keys[name][order], key_draws(units.select(name)[present[order]])
        by_item = np.argsort(item, kind="stable")
        place = np.empty(len(item), dtype=np.int64)
        place[by_item] = np.arange(len(item)) - np.searchsorted(item[by_item], item[by_item])
        order = order[np.argsort(place // _UNITS_OF_AN_ITEM + of_items, kind="stable")]
    count = max(int(np.searchsorted(np.cumsum(unit_rows[present[order]]), most_rows)), _FEWEST_UNITS)
    chosen = np.zeros(len(unit_rows), dtype=bool)
    chosen[present[order[:count]]] = True
    return chosen


def _hashed(numbers: Ints) -> Floats:
    """Uniform on [0, 1), with none of the pattern that crossed keys or weekdays give the numbers."""
    mixed = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(11)) / 2.0**53


def _read_chosen(reader: Reader, units: Flags, periods: Flags, part: Part) -> Arrays | None:
    present, lengths = _count_units(part)
    if not units[present].any():
        return None
    frame = part.load([UNIT, PERIOD, *reader.numeric, *reader.groupings, *filter(None, [reader.weight])])
    frame = frame[np.flatnonzero(np.repeat(units[present], lengths))]
    frame = frame.filter(periods[frame[PERIOD].to_numpy()])
    return reader.read(Part(frame.height, frame=frame)) if frame.height else None
