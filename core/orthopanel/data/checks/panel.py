"""Put a panel to the checks, and word what they find.

Each partition gives a `Glimpse`. Which rows are in it depends only on the numbering of units and periods, so
the verdict is the same however the rows are partitioned.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.expression_syntax import sql_column
from orthopanel.data import vocabulary as named
from orthopanel.data.checks.codes import is_code, rounding_warnings
from orthopanel.data.checks.sample import SAMPLE_ROWS, RowsToCheck
from orthopanel.data.checks.totals import Totals, find_totals
from orthopanel.data.checks.unit_prices import PriceFault, PricePairs, is_count, may_explain
from orthopanel.data.columns.cleaning import CleanRows
from orthopanel.data.columns.groupings import Grouping, number_rows
from orthopanel.data.columns.keys import PERIOD, UNIT, Keys
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.summaries import Spread
from orthopanel.data.prepare import Aggregated
from orthopanel.data.rows import RowSource
from orthopanel.errors import DataError

# The table of units × periods in which totals are looked for.
_MOST_PERIODS, _MOST_CELLS = 128, 1_000_000
_HEAD_ROWS, _BATCH_ROWS = 2_000, 250_000
# The share by which ln(x + c) may move less than ln(x) before a run warns.
_MOST_DAMPING = 0.02


@dataclass(frozen=True)
class Glimpse:
    """From one partition: the drawn units' rows, and every unit's sales in the drawn periods."""

    # Unit, period, price and quantity.
    priced: tuple[Ints, Ints, Floats, Floats]
    # Places in the table of units × drawn periods, and the sales there.
    cells: Ints
    sales: Floats


@dataclass(frozen=True)
class PanelChecks:
    """Says which units and periods are drawn. It is small enough to send to every worker."""

    plan: PanelPlan
    unit_share: float
    # For each period, its place among the drawn ones, or −1.
    places: Ints

    @classmethod
    def of(cls, plan: PanelPlan, keys: Keys) -> "PanelChecks":
        periods = len(keys.timeline.numbers) if keys.timeline else 0
        count = min(periods, _MOST_PERIODS, max(_MOST_CELLS // max(len(keys.unit_rows), 1), 1))
        places = np.full(periods, -1, dtype=np.int32)
        places[np.linspace(0, periods - 1, count).round().astype(int)] = np.arange(count)
        return cls(plan, SAMPLE_ROWS / max(int(keys.unit_rows.sum()), 1), places)

    def glimpse(self, rows: CleanRows) -> Glimpse | None:
        """None if the model has neither a price nor a quantity, or no time."""
        price, quantity, frame = self.plan.amounts.price, self.plan.amounts.quantity, rows.whole
        if not (price or quantity) or not len(self.places) or frame.is_empty():
            return None
        unit, period = frame[UNIT].to_numpy(), frame[PERIOD].to_numpy()
        # Spaced by the golden ratio, so that they fall on different items in different stores.
        is_drawn = np.arange(int(unit[-1]) + 1) * (5**0.5 - 1) / 2 % 1 < self.unit_share
        drawn = np.flatnonzero(is_drawn.take(unit) & rows.chosen)
        place = self.places.take(period)
        priced = (unit[drawn], period[drawn], *_amounts(frame[drawn], self.plan))
        if quantity is None:
            return Glimpse(priced, drawn[:0], np.zeros(0))
        summed = np.flatnonzero((place >= 0) & rows.chosen)
        cells = unit[summed].astype(np.int64) * (self.places.max() + 1) + place[summed]
        return Glimpse(
            priced, cells, quantity.of(frame.get_column(quantity.column).gather(summed).to_frame())
        )

    def totals(self, glimpses: Sequence[Glimpse], units: pl.DataFrame | None) -> Totals | None:
        if units is None or not glimpses or not self.plan.amounts.quantity:
            return None
        table = np.zeros(units.height * (self.places.max() + 1))
        for each in glimpses:
            table[each.cells] = each.sales
        return find_totals(units, units.columns, table)

    def price_warnings(self, glimpses: Sequence[Glimpse], source: RowSource) -> Iterator[Notice]:
        """At most one, since each fault would also look like those after it."""
        amounts = self.plan.amounts
        if not (amounts.price and glimpses):
            return
        views = [PricePairs(*map(np.concatenate, zip(*(each.priced for each in glimpses), strict=True)))]
        if isinstance(source, Aggregated) and not self.plan.recipe.is_late(amounts.price.column):
            views.insert(0, self._pairs(source, source.aggregation.line_sample)[0])
        if amounts.quantity and not amounts.is_money:
            if example := views[0].money():
                message = (
                    f"'{amounts.quantity.name}' seems to be money: it is mostly '{amounts.price.name}' "
                    f"times a whole number, as {example}. The elasticity of the quantity is lower by 1. Make "
                    "the quantity the outcome, or divide by the price in data.derive."
                )
                yield Notice("revenue_outcome", message)
                return
            fault = views[0].total(amounts.quantity.name)
            # Other outcomes may well rise with a price, and instruments allow for one that follows demand.
            is_sold = named.is_called(amounts.quantity.name, named.QUANTITY | named.SALES)
            if fault and (fault.is_certain or (is_sold and not self.plan.roles.instruments)):
                yield self._describe(fault)
                return
        fault = next(filter(None, (view.unanswered() for view in views)), None)
        is_faulty = fault is not None
        # A fault in a column that the model does not use must not stop the run.
        with suppress(DataError):
            fault = self._explain(source, is_faulty or any(v.is_suspect for v in views), is_faulty) or fault
        # A control for the currency takes up the gap.
        is_held = fault and fault.cause != "count" and not isinstance(source, Aggregated)
        if fault and not (is_held and fault.column in self.plan.roles.columns):
            yield self._describe(fault)

    def _explain(self, source: RowSource, is_suspect: bool, is_faulty: bool) -> PriceFault | None:
        """Looks among the file's other columns for one that the price follows.

        The whole source is read again only if the price `is_faulty`, or if a column of currencies varies.
        Otherwise its first rows must do, so that sound data cost little.
        """
        plan, lines = self.plan, source.lines if isinstance(source, Aggregated) else source
        assert plan.amounts.price is not None
        unit = sorted({name for key in plan.data.unit for name in plan.recipe.ancestors[key]})
        taken = [*unit, plan.data.time, *(a.name for a in (plan.amounts.price, plan.amounts.quantity) if a)]
        names = [n for n in lines.columns if is_suspect or is_count(n) or named.is_called(n, named.CURRENCY)]
        if not set(names) - set(taken) or plan.recipe.is_late(plan.amounts.price.column):
            return None
        names = [name for name in lines.head(0).columns if name in names and name not in taken]
        names = [each.name for each in lines.head(_HEAD_ROWS, names) if may_explain(each)] if names else []
        if not names:
            return None
        if isinstance(source, Aggregated):
            reads, sample = source.aggregation.line_sample.columns, RowsToCheck(unit, lines.rows)
        else:
            reads, sample = plan.recipe.source_reads, RowsToCheck(unit)
        reads = list(dict.fromkeys([*reads, *names]))
        if is_faulty or _any_varies(lines, [name for name in names if named.is_called(name, named.CURRENCY)]):
            for batch in lines.batches(reads, _BATCH_ROWS):
                sample.add(batch)
        elif not (is_suspect or any(map(is_count, names))):
            return None
        pairs, rows = self._pairs(
            source, sample.rows if sample.rows.height else lines.head(SAMPLE_ROWS, reads)
        )
        return pairs.explain(filter(may_explain, map(rows.get_column, names)), is_suspect, is_faulty)

    def _pairs(self, source: RowSource, rows: pl.DataFrame) -> tuple[PricePairs, pl.DataFrame]:
        """From some of the file's rows, each priced as the config would price it; and those that count."""
        data, recipe = self.plan.data, self.plan.recipe
        if isinstance(source, Aggregated):
            alone, places = source.each_alone(rows)
            frame, rows = recipe.with_early_columns(alone), rows[places]
        else:
            frame = recipe.with_early_columns(rows)
            if recipe.where and not any(map(recipe.is_late, recipe.where.inputs)):
                chosen = recipe.where.evaluate(frame).fill_null(False)
                frame, rows = frame.filter(chosen), rows.filter(chosen)
        assert data.time is not None
        unit, period = (number_rows(frame, names) for names in (data.unit, [data.time]))
        order = np.lexsort((period, unit))
        return PricePairs(unit[order], period[order], *_amounts(frame[order], self.plan)), rows[order]

    def _describe(self, fault: PriceFault) -> Notice:
        assert self.plan.amounts.price is not None
        name, column = self.plan.amounts.price.name, sql_column(fault.column)
        each = f"{sql_column(name)} / {column if fault.cause == 'quantity' else f'greatest({column}, 1)'}"
        summed = self.plan.data.aggregate is not None
        divide = f"data.aggregate.columns, as in median({each})" if summed else f"data.derive, as in {each}"
        where = "data.aggregate.where" if summed else "data.where"
        apart = f"Add '{fault.column}' to data.unit, or keep one of its values with {where}."
        remedy = {
            "quantity": f"If it is a line's total, divide it in {divide}. If prices follow demand, the "
            "effect needs model.instruments.",
            "divided": f"If it was one item's price already, do not divide it by '{fault.column}'. If only "
            "some lines hold totals, divide those alone, with CASE.",
            "count": f"If it is the price of several items, divide it in {divide}.",
            "currency": apart,
            "label": f"These may be different currencies or packs. {apart}",
            "unknown": "Look for prices of several items, a second currency, cents or typing errors. Mend "
            f"them in data.derive, or leave them out with {where}.",
        }[fault.cause]
        message = f"{fault.evidence}. That weakens the elasticity, or turns its sign. {remedy}"
        if fault.cause == "currency":
            return Notice("mixed_currencies", f"'{name}' is in more than one currency: {message}")
        return Notice("not_a_unit_price", f"'{name}' may not be the price of one item: {message}")


def column_warnings(
    plan: PanelPlan,
    units: pl.DataFrame | None,
    groupings: Mapping[str, Grouping],
    spreads: Mapping[str, Spread],
) -> Iterator[Notice]:
    """Those that need only each column's levels or range."""
    keys = [] if units is None else units.get_columns()
    labels = (pl.Series(n, groupings[n].values, pl.String) for n in groupings if n not in plan.data.unit)
    yield from rounding_warnings([*keys, *labels])
    for name in plan.roles.continuous:
        low, high = spreads[name].low, spreads[name].high
        if (
            low.is_integer()
            and high.is_integer()
            and high - low > 1
            and (is_code(name) or name in plan.data.unit)
        ):
            message = (
                f"'{name}' looks like a code, but the effect is a straight line in its number, from "
                f"{low:.0f} to {high:.0f}. For an effect for each code, list it under data.categorical. If "
                "the line is meant, derive a copy under another name."
            )
            yield Notice("code_as_number", message)
    if shifted := plan.amounts.shifted:
        spread, shift = spreads[plan.roles.outcome], shifted.shift
        if shifted.base**spread.low < 1.001 * shift or shift > _MOST_DAMPING * shifted.base**spread.mean:
            message = (
                f"'{plan.roles.outcome}' is {shifted.text}, so its effect is no elasticity: it depends on "
                f"the {shift:g} that stands for no sale. To keep the zeros, name the count itself as "
                "model.outcome and set model.outcome_link: log."
            )
            yield Notice("shifted_logarithm", message)


def _amounts(frame: pl.DataFrame, plan: PanelPlan) -> tuple[Floats, Floats]:
    """The price and the quantity, each NaN if the model or the frame has none."""
    price, quantity = (
        each.of(frame) if each and each.column in frame.columns else np.full(frame.height, np.nan)
        for each in (plan.amounts.price, plan.amounts.quantity)
    )
    return price, quantity


def _any_varies(source: RowSource, names: list[str]) -> bool:
    if not names:
        return False
    first = source.head(1, names).row(0, named=True)
    batches = source.batches(names, _BATCH_ROWS)
    return any(column.ne_missing(first[column.name]).any() for batch in batches for column in batch)
