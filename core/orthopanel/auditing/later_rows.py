"""The backtest's later periods, on a sample of whole items that fits in memory."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.auditing.shifting import moved_columns
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.data.columns.cleaning import is_flagged
from orthopanel.data.columns.groupings import encode_all
from orthopanel.data.columns.keys import PERIOD, UNIT
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.regular_prices import infer_regular_prices
from orthopanel.design.key_draws import key_draws
from orthopanel.design.pilot import dense_codes
from orthopanel.design.pilot_sample import pilot_controls
from orthopanel.runtime.machine import spare_memory
from orthopanel.runtime.workspace import ALWAYS_ALLOWED
from orthopanel.stages.s1_panel import Panel

# More rows would take several seconds, and the earlier fit's own error would remain.
_MOST_ROWS = 500_000
# The regression's arrays: a row may be in two comparisons, and each column is copied several times.
_BYTES_OF_A_ROW, _BYTES_OF_A_COLUMN = 500, 100
# Errors are clustered by item, so a sample gives up some of each item's units before it has fewer items.
_FEWEST_ITEMS = 40
# With fewer, an item's own change would be much of its category's common change.
_ITEMS_OF_A_CATEGORY = 5
# In longest promotions: the earlier prices that show what the regular price was when the later ones begin.
_LEAD_IN = 3


@dataclass(frozen=True)
class LaterRows:
    """Sorted by unit and time. Logarithms are natural ones, and codes are dense."""

    unit: Ints
    item: Ints
    category: Ints
    # In periods of the calendar.
    time: Ints
    # False in the lead-in, whose sales the forecasts were fitted to.
    is_later: Flags
    # A count under the log link, and otherwise its logarithm.
    outcome: Floats
    # The treatment that `price` uses, its lasting steps, and the log discount below those.
    price: Floats
    regular: Floats
    discount: Floats
    flagged: Flags
    # Rows × columns: the other treatments and the controls; and apart from them, the lags of the own price.
    controls: Floats
    price_lags: Floats
    labels: list[Ints]
    # The columns that the elasticity depends on.
    modifiers: pl.DataFrame
    # The column behind `category`, and the share of the units that was drawn.
    category_name: str | None
    share: float


def read_later_rows(panel: Panel, plan: PanelPlan, first_later: int, memory_limit: int) -> LaterRows:
    """`first_later` is a place in the timeline. The model's effect must be a price elasticity."""
    roles, sales, history, timeline = panel.roles, plan.sales, panel.price_history, panel.timeline
    assert sales and history and timeline
    first = np.searchsorted(timeline.numbers, timeline.numbers[first_later] - _LEAD_IN * history.longest)
    row_bytes = _BYTES_OF_A_ROW + _BYTES_OF_A_COLUMN * len(roles.columns)
    most = min(_MOST_ROWS, max(spare_memory(memory_limit) / 2, ALWAYS_ALLOWED) / row_bytes)
    item_of, chosen = _choose_units(panel.units, history.item, most / panel.period_rows[first:].sum())
    frames = []
    for part in panel.parts:
        frame = part.load([UNIT, PERIOD, *roles.numeric, *roles.categorical])
        frame = frame.filter(chosen[frame[UNIT].to_numpy()] & (frame[PERIOD].to_numpy() >= first))
        # Each partition has its own levels.
        frames.append(frame.with_columns(pl.col(pl.Enum).cast(pl.String)))
    frame = pl.concat(frames)
    unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
    codes = encode_all(frame, panel.groupings, roles.categorical)
    promotions, is_split = plan.data.promotions, sales.log_price == LOG_REGULAR_PRICE
    flagged = _flagged(frame, promotions.flags if promotions else [])
    price = regular = frame[sales.log_price].to_numpy() * math.log(sales.price_base)
    if not (is_split and promotions and promotions.inferred_from):
        regular = np.log(infer_regular_prices(unit, np.exp(price), flagged, history.longest))
    discount = np.minimum(price - regular, 0.0)
    if is_split:
        discount = frame[LOG_DISCOUNT].to_numpy() if LOG_DISCOUNT in roles.numeric else np.zeros(len(unit))

    own = {sales.log_price, LOG_DISCOUNT}
    lags = {lag.name for lag in plan.recipe.lags if lag.column in own}
    numeric, labels = pilot_controls(roles, panel.spreads, panel.groupings, within_units=True)
    # Past sales hold the very change that is being measured.
    unwanted = own | set(moved_columns(plan))
    numeric = [names for names in [*([n] for n in roles.treatments), *numeric] if unwanted.isdisjoint(names)]

    def table(columns: list[list[str]]) -> Floats:
        products = (np.prod([frame[name].to_numpy() for name in names], axis=0) for names in columns)
        return np.column_stack([np.zeros((frame.height, 0)), *products])

    item = item_of[unit]
    category = _category(item, {name: codes[name] for name in (*roles.time_cells, *roles.groups)})
    return LaterRows(
        unit=unit.astype(np.int64),
        item=item,
        category=codes[category] if category else np.zeros(len(unit), dtype=np.int64),
        time=timeline.numbers[period].astype(np.int64),
        is_later=period >= first_later,
        outcome=frame[roles.outcome].to_numpy() * math.log(sales.outcome_base or math.e),
        price=price,
        regular=regular,
        discount=discount,
        flagged=flagged,
        controls=table([names for names in numeric if lags.isdisjoint(names)]),
        price_lags=table([names for names in numeric if not lags.isdisjoint(names)]),
        labels=[
            dense_codes(*(codes[name] for name in names))
            for names in labels
            if unwanted.isdisjoint(names) and frame.height
        ],
        modifiers=frame.select(UNIT, *dict.fromkeys([*roles.hierarchy, *roles.heterogeneity])),
        category_name=category,
        share=float(chosen.mean()),
    )


def _choose_units(units: pl.DataFrame | None, item: str | None, share: float) -> tuple[Ints, Flags]:
    """Each unit's item, and whether it is in a sample of about this share. That depends on its keys alone."""
    if units is None:
        return np.zeros(1, dtype=np.int64), np.ones(1, dtype=bool)
    draws, item_of = np.unique(key_draws(units.select(item or units.columns)), return_inverse=True)
    items = min(max(math.ceil(share * len(draws)), _FEWEST_ITEMS), len(draws))
    chosen = item_of < items
    if item:
        stores, store_of = np.unique(key_draws(units.drop(item)), return_inverse=True)
        chosen &= store_of < math.ceil(share * len(draws) / items * len(stores))
    return item_of, chosen


def _flagged(frame: pl.DataFrame, flags: list[str]) -> Flags:
    """A flag under `data.categorical` is text by now."""
    present = [name for name in flags if name in frame]
    as_numbers = frame.select(UNIT, *present).with_columns(~pl.col(pl.String).is_in(["0", "false"]))
    return is_flagged(as_numbers, present)


def _category(item: Ints, groupings: dict[str, Ints]) -> str | None:
    """The finest grouping that holds whole items, and several of them in a level."""
    items, sizes = len(np.unique(item)), {name: len(np.unique(each)) for name, each in groupings.items()}
    fitting = [
        name
        for name, codes in groupings.items()
        if 1 < sizes[name] <= items / _ITEMS_OF_A_CATEGORY and dense_codes(item, codes).max() < items
    ]
    return max(fitting, key=sizes.__getitem__, default=None)
