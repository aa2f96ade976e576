"""A config's sales around a test, as tables of units × periods in which a period without a sale is a zero.

The rows come through the panel stage's own reading, but before it drops any for want of a logarithm or a lag.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints, ratio
from orthopanel._base.notices import Notice
from orthopanel.config.log_scales import log_base
from orthopanel.config.models import Config
from orthopanel.data.columns.cleaning import History, refuse_duplicates, sort_rows, with_late_columns
from orthopanel.data.columns.groupings import number_rows
from orthopanel.data.columns.keys import PERIOD, UNIT, Keys, Timeline
from orthopanel.data.columns.plan import PanelPlan, plan_panel
from orthopanel.data.columns.recipe import inputs_of
from orthopanel.data.columns.regular_prices import days_in_period
from orthopanel.data.rows import RowSource
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.data.vocabulary import BUYER, COST, PLACE, is_called
from orthopanel.errors import ConfigError, DataError
from orthopanel.pricing.roles import PriceRoles
from orthopanel.runtime.workspace import ALWAYS_ALLOWED, Workspace, format_size
from orthopanel.stages.s1_panel.partitioning import Selection, Spilled, partition_source

SCOPE = "--where"
_SOLD, _PRICE, _FIRST = "__sold", "__price", "__first"
_is_place = partial(is_called, vocabulary=PLACE | BUYER | {"agency", "account"})
# Whatever usually sells more than this many at a time does not sell nothing by chance.
_SLOW_SELLER = 10
# A shorter baseline is noisy, and a longer one lets the stores drift apart.
_BASELINE_DAYS, _FEWEST_BASELINE_PERIODS = 91, 4
_BYTES_OF_A_CELL = 120


@dataclass(frozen=True)
class UnitSales:
    """Tables are units × periods. A place is a store or the like, and an item is what it sells."""

    # Each unit's keys, and its other columns in its last row before the test.
    units: pl.DataFrame
    place_columns: list[str]
    item_columns: list[str]
    # The first period's place in the timeline.
    first: int
    # Where sales are known. Elsewhere `sold` is zero.
    is_known: Flags
    sold: Floats
    # Natural logarithms of the price paid; NaN where there is none.
    log_price: Floats
    # For each unit: its item's least sale, or one if that is more.
    least_sale: Floats
    # Where the unit's place sold nothing at all, though it usually sells much.
    is_closed: Flags
    notes: list[Notice]

    @property
    def stop(self) -> int:
        return self.first + self.sold.shape[1]

    def part(
        self, units: Flags | None = None, start: int | None = None, stop: int | None = None
    ) -> "UnitSales":
        """Some units, and the periods from the place `start` in the timeline to just before `stop`."""
        start = self.first if start is None else max(start, self.first)
        periods = slice(start - self.first, None if stop is None else stop - self.first)
        rows = slice(None) if units is None or units.all() else np.flatnonzero(units)
        tables = ("is_known", "sold", "log_price", "is_closed")
        changed: dict[str, Any] = {
            name: np.ascontiguousarray(getattr(self, name)[rows, periods]) for name in tables
        }
        return replace(self, units=self.units[rows], first=start, least_sale=self.least_sale[rows], **changed)

    def codes(self, columns: Sequence[str]) -> Ints:
        return number_rows(self.units, columns)

    def usual(self) -> tuple[Floats, Floats]:
        """Each unit's mean sales, and its mean log price or NaN."""
        priced = np.isfinite(self.log_price)
        log_price = ratio(np.where(priced, self.log_price, 0.0).sum(axis=1), priced.sum(axis=1), np.nan)
        return ratio(self.sold.sum(axis=1), self.is_known.sum(axis=1)), log_price


def baseline_periods(timeline: Timeline | None, test_periods: int) -> int:
    """Thirteen weeks, or as long as the test if that is longer."""
    if timeline is None:
        return 0
    days = days_in_period(timeline.step, timeline.values.columns[0])
    return max(min(math.ceil(_BASELINE_DAYS / days), _BASELINE_DAYS), _FEWEST_BASELINE_PERIODS, test_periods)


class SalesReader:
    """Reads the input once. `timeline` then says which periods there are, and `sales` gives some of them."""

    def __init__(
        self,
        config: Config,
        source: RowSource,
        roles: PriceRoles,
        by: str,
        where: str | None,
        workspace: Workspace,
    ) -> None:
        data, model, settings = config.data, config.model, config.model_dump()
        # A test's cut looks like a promotion to the split, so the price is always the one that was paid.
        self._paid = data.promotions.price if data.promotions and roles.is_regular else None
        self._price, self._price_base = self._paid or roles.own, log_base(settings, roles.own) or math.e
        self._outcome_base = (
            None if model.outcome_link == "log" else log_base(settings, model.outcome) or math.e
        )
        self.by, asked = by, [by, *([SCOPE] if where else [])]
        wider = {
            "data": data.model_copy(update={"derive": data.derive | ({SCOPE: where} if where else {})}),
            "inference": config.inference.model_copy(update={"cluster": asked}),
        }
        plan = plan_panel(config.model_copy(update=wider), source)
        self.cost = next((n for n in plan.sales.listed if is_called(n, COST)), None) if plan.sales else None
        self.groups, self.labels = plan.roles.groups, plan.roles.categorical
        # Those within which the model compares units.
        self.comparable = [*model.time_effect_columns, *self.groups]
        described = [
            *asked,
            *self.labels,
            *plan.roles.continuous,
            *roles.rival_columns,
            *data.labels.values(),
        ]
        described = [n for n in dict.fromkeys([*described, self.cost]) if n and n not in data.unit]
        self._described = [name for name in described if name in plan.carried or plan.recipe.is_late(name)]
        self._plan = _without_unused_steps(plan, [self._price, model.outcome, *self._described])
        self._input, self._workspace = partition_source(source, self._plan, workspace), workspace
        self.timeline = self._input.keys.timeline

    def sales(self, start: int | None, stop: int | None, periods: int) -> tuple[UnitSales, pl.DataFrame]:
        """Up to `periods` periods, which end at the last that `data.where` keeps before `stop`.

        `start` is where the test begins. Both are places in the timeline, and None is after its end.
        Also returns the units that have no row in those periods.
        """
        read = partial(self._read, keys=self._input.keys, start=start, stop=stop, periods=periods)
        found = list(filter(None, self._workspace.local.map(read, self._input.partitions)))
        if not found:
            raise DataError("No row with sales is left up to the test. Check its times, and data.where.")
        rows, units = (pl.concat(each) for each in zip(*found, strict=True))
        stop = rows.filter(pl.col(_SOLD) > 0)[PERIOD].to_numpy().max().item() + 1
        first = max(stop - periods, units[_FIRST].to_numpy().min().item())
        rows = rows.filter(pl.col(PERIOD).is_between(first, stop - 1))
        keys = self._input.keys.units
        named = pl.DataFrame([*([] if keys is None else keys[units[UNIT]]), *units.select(self._described)])
        is_present = np.bincount(rows[UNIT].to_numpy(), minlength=units[UNIT][-1] + 1) > 0
        on_sale = pl.Series(is_present[units[UNIT].to_numpy()])
        units, named, dormant = units.filter(on_sale), named.filter(on_sale), named.filter(~on_sale)
        shape = (units.height, stop - first)
        if (needed := _BYTES_OF_A_CELL * math.prod(shape)) > max(
            self._workspace.memory_limit, ALWAYS_ALLOWED
        ):
            raise DataError(
                f"{shape[0]:,} units in {shape[1]:,} periods need about {format_size(needed)}, more than "
                "execution.memory_limit. Raise it, or keep only the tested items with data.where."
            )
        place = np.full(len(is_present), -1)
        place[units[UNIT].to_numpy()] = np.arange(units.height)
        row, column = place[rows[UNIT].to_numpy()], rows[PERIOD].to_numpy().astype(np.int64) - first
        sold, log_price, has_row = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, dtype=bool)
        kept = row >= 0
        cells = (row * shape[1] + column)[kept]
        sold.flat[cells], log_price.flat[cells] = rows[_SOLD].to_numpy()[kept], rows[_PRICE].to_numpy()[kept]
        has_row.flat[cells] = True
        is_absent = ~has_row & (np.arange(first, stop) >= units[_FIRST].to_numpy()[:, None])
        before = shape[1] if start is None or start <= first else start - first
        places = _place_columns(named, self._plan.data.unit, self.by, log_price)
        items = [name for name in self._plan.data.unit if name not in places]
        return _with_zeros(named, places, items, first, before, sold, log_price, is_absent), dormant

    def _read(
        self, piece: Selection | Spilled, keys: Keys, start: int | None, stop: int | None, periods: int
    ) -> tuple[pl.DataFrame, pl.DataFrame] | None:
        """One partition's late rows, with NaN sales in those that do not count; and a row for each unit."""
        recipe, outcome = self._plan.recipe, self._plan.roles.outcome
        frame = sort_rows(piece.load())
        history = History.of(frame, keys.timeline)
        frame = with_late_columns(frame, recipe, history)[0]
        chosen = np.ones(frame.height, dtype=bool)
        if recipe.where:
            chosen = recipe.where.evaluate(frame).fill_null(False).to_numpy()
        if history:
            refuse_duplicates(history, chosen, keys.units)
        elif (frame[UNIT].filter(chosen)).is_duplicated().any():
            raise ConfigError("Without data.time, data.unit must tell all rows apart. Name a column of ids.")
        unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
        is_in_time = period < (np.inf if stop is None else stop)
        sold = as_numbers(frame.get_column(outcome), "the model").to_numpy()
        has_sale = chosen & is_in_time & (sold > (-np.inf if self._outcome_base else 0)) & (sold < np.inf)
        if not has_sale.any():
            return None
        late = np.flatnonzero(is_in_time & (period > period[has_sale].max().item() - periods))
        price = as_numbers(frame.get_column(self._price), "the model").to_numpy()[late]
        with np.errstate(all="ignore"):
            price = np.log(price) if self._paid else price * math.log(self._price_base)
            sold = self._outcome_base ** sold[late] if self._outcome_base else sold[late]
        # A filter such as units > 0 is there for the logarithm's sake, and would hide the response.
        of_sales = recipe.ancestors[outcome] | recipe.ancestors[self._price]
        hides_zeros = bool(recipe.where and any(recipe.ancestors[n] & of_sales for n in recipe.where.inputs))
        counts = (chosen[late] | (hides_zeros & (sold == 0))) & (sold >= 0) & (sold < np.inf)
        rows = {UNIT: unit[late], PERIOD: period[late], _SOLD: np.where(counts, sold, np.nan)}
        rows[_PRICE] = np.where(counts & np.isfinite(price), price, np.nan)
        # The rows that count come last, to win over an excluded row of the same unit and period.
        table = pl.DataFrame(rows)[np.argsort(counts, kind="stable")].fill_nan(None)
        usable = np.flatnonzero(chosen & is_in_time)
        starts = np.flatnonzero(np.diff(unit[usable].astype(np.int64), prepend=-1))
        is_before = period[usable] < (np.inf if start is None else start)
        last_before = usable[starts + np.maximum(np.add.reduceat(is_before * 1, starts) - 1, 0)]
        units = frame.select(UNIT, *self._described)[last_before].with_columns(
            pl.col(pl.Categorical, pl.Enum).cast(pl.String), pl.Series(_FIRST, period[usable[starts]])
        )
        return table, units


def _without_unused_steps(plan: PanelPlan, columns: list[str]) -> PanelPlan:
    """Lags and inferred regular prices take time, and are seldom needed here."""
    recipe = plan.recipe
    needed, steps = {*columns, *(recipe.where.inputs if recipe.where else [])}, []
    for step in reversed(recipe.late):
        if step.name in needed:
            steps.append(step)
            needed.update(inputs_of(step))
    return replace(plan, recipe=replace(recipe, late=steps[::-1]))


def _place_columns(units: pl.DataFrame, keys: list[str], by: str, log_price: Floats) -> list[str]:
    """By their names; or else all keys but the one within which prices differ least, which names the item."""
    if (named := list(filter(_is_place, keys))) or len(keys) < 2:
        return named or list(filter(_is_place, [by]))
    prices = pl.Series(_PRICE, np.fmax.reduce(log_price, axis=1), nan_to_null=True)

    def variance_within(key: str) -> float:
        within = units.select(key, prices).group_by(key).agg(pl.var(_PRICE))[_PRICE].drop_nulls().to_numpy()
        return float(within.mean()) if len(within) else np.inf

    item = min(keys, key=variance_within)
    return [key for key in keys if key != item]


def _with_zeros(
    units: pl.DataFrame,
    place_columns: list[str],
    item_columns: list[str],
    first: int,
    before: int,
    sold: Floats,
    log_price: Floats,
    is_absent: Flags,
) -> UnitSales:
    """Tells zeros from gaps, by the rates of sale in the `before` periods that precede the test."""
    if SCOPE in units and units[SCOPE].dtype != pl.Boolean:
        raise DataError(
            f"--where must be true or false in each row, as in size > 5, but gives {units[SCOPE].dtype}."
        )
    place, item = number_rows(units, place_columns), number_rows(units, item_columns)
    is_known, sold = np.isfinite(sold), np.nan_to_num(sold)
    least = np.ones(item.max() + 1)
    np.minimum.at(least, item, np.where(sold > 0, sold, 1.0).min(axis=1))
    in_sales = sold / least[item, None]

    def is_slow(sales: Floats) -> Flags:
        return sales[:, :before].sum(axis=1) <= _SLOW_SELLER * (sales[:, :before] > 0).sum(axis=1)

    of_places = np.zeros((place.max() + 1, sold.shape[1]))
    np.add.at(of_places, place, in_sales)
    is_closed = ((of_places == 0) & ~is_slow(of_places)[:, None])[place]
    # A zero that is written down for a place's only item may be the response itself.
    is_closed &= ~is_known | (np.bincount(place) > 1)[place, None]
    filled = is_absent & is_slow(in_sales)[:, None] & ~is_closed
    notes = []
    if is_absent.any():
        message = (
            f"Of the periods in which a unit has no row, {filled.sum():,} count as zero sales. The other "
            f"{(is_absent & ~filled).sum():,} are gaps: the unit usually sells more than "
            f"{_SLOW_SELLER} at a time, or its whole store is silent."
        )
        notes.append(Notice("absent_rows", message))
    is_known = (is_known & ~is_closed) | filled
    return UnitSales(
        units, place_columns, item_columns, first, is_known, sold, log_price, least[item], is_closed, notes
    )
