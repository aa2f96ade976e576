"""Put a panel to the checks, and word what they find.

Each partition gives a `Glimpse`. Which rows are in it depends only on the numbering of units and periods, so
the verdict is the same however the rows are partitioned. The source is read again only to find the column
behind a suspect price, or if it has a column of currencies.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.config.expression_syntax import sql_column
from orthopanel.data import vocabulary as named
from orthopanel.data.checks.codes import is_code, rounding_warnings
from orthopanel.data.checks.sample import SAMPLE_ROWS, UnitSample
from orthopanel.data.checks.totals import Totals, find_totals
from orthopanel.data.checks.unit_prices import PriceFault, PricePairs, may_explain
from orthopanel.data.columns.cleaning import CleanRows
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.keys import PERIOD, UNIT, Keys
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.summaries import Spread
from orthopanel.data.prepare import Aggregated
from orthopanel.data.rows import RowSource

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
        summed = np.flatnonzero((place >= 0) & rows.chosen) if quantity else drawn[:0]
        sales = quantity.of(frame.get_column(quantity.column).gather(summed).to_frame()) if quantity else None
        cells = unit[summed].astype(np.int64) * (self.places.max() + 1) + place[summed]
        return Glimpse(
            (unit[drawn], period[drawn], *_amounts(frame[drawn], self.plan)), cells, np.asarray(sales)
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
            # Instruments are the remedy for a price that follows demand.
            if fault and (fault.is_certain or not self.plan.roles.instruments):
                yield self._describe(fault)
                return
        fault = next(filter(None, (view.unanswered() for view in views)), None)
        fault = self._explain(source, any(view.is_suspect for view in views), fault is not None) or fault
        # A control for the currency takes up the gap.
        is_held = fault and fault.cause != "count" and not isinstance(source, Aggregated)
        if fault and not (is_held and fault.column in self.plan.roles.columns):
            yield self._describe(fault)

    def _explain(self, source: RowSource, is_suspect: bool, is_faulty: bool) -> PriceFault | None:
        """Reads the source again, with the columns that could explain the price."""
        plan, lines = self.plan, source.lines if isinstance(source, Aggregated) else source
        assert plan.amounts.price is not None
        unit = [plan.recipe.reads.get(name, name) for name in plan.data.unit]
        measured = [each.name for each in (plan.amounts.price, plan.amounts.quantity) if each]
        names = [name for name in lines.columns if is_suspect or named.is_called(name, named.CURRENCY)]
        names = [name for name in names if name not in (*unit, plan.data.time, *measured)]
        if not names or plan.recipe.is_late(plan.amounts.price.column):
            return None
        names = [name for name in lines.head(0).columns if name in names]
        names = [each.name for each in lines.head(_HEAD_ROWS, names) if may_explain(each)] if names else []
        if not names or not (is_suspect or _any_varies(lines, names)):
            return None
        if isinstance(source, Aggregated):
            reads, sample = source.aggregation.line_sample.columns, UnitSample(unit, lines.rows)
        else:
            of_unit = {name for key in plan.data.unit for name in plan.recipe.ancestors[key]}
            reads, sample = plan.recipe.source_reads, UnitSample(sorted(of_unit))
        for batch in lines.batches(list(dict.fromkeys([*reads, *names])), _BATCH_ROWS):
            sample.add(batch)
        pairs, rows = self._pairs(source, sample.rows)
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
        unit, period = (_numbered(frame, names) for names in (data.unit, [data.time]))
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
            "count": f"If it is the price of several items, divide it in {divide}.",
            "currency": apart,
            "label": f"These may be different currencies or packs. {apart}",
            "unknown": "Look for prices of several items, a second currency, cents or typing errors. Mend "
            f"them in data.derive, or leave them out with {where}.",
        }[fault.cause]
        message = f"{fault.evidence}. The elasticity is then far too weak, or has the wrong sign. {remedy}"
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
    outcome, shift = plan.roles.outcome, plan.amounts.shift
    if shift:
        base = {"log2": 2.0, "log10": 10.0}.get(plan.data.derive[outcome].lower().split("(")[0].strip(), np.e)
        has_zeros, typical = base ** spreads[outcome].low < 1.001 * shift, base ** spreads[outcome].mean
        if has_zeros or shift > _MOST_DAMPING * typical:
            message = (
                f"'{outcome}' is {plan.data.derive[outcome]}, so its effect is no elasticity, and depends "
                f"on the {shift:g} that is added to a typical value of {typical - shift:.3g}. To keep the "
                "zeros, name the count itself as model.outcome and set model.outcome_link: log."
            )
            yield Notice("shifted_logarithm", message)


def _amounts(frame: pl.DataFrame, plan: PanelPlan) -> tuple[Floats, Floats]:
    """The price and the quantity, each NaN if the model or the frame has none."""
    price, quantity = (
        each.of(frame) if each and each.column in frame.columns else np.full(frame.height, np.nan)
        for each in (plan.amounts.price, plan.amounts.quantity)
    )
    return price, quantity


def _numbered(frame: pl.DataFrame, names: list[str]) -> Ints:
    """A number for each combination of these columns. For one column, the numbers follow its order."""
    numbers = np.zeros(frame.height, dtype=np.int64)
    for name in names:
        ranks = frame.get_column(name).rank("dense").fill_null(0).to_numpy()
        numbers = numbers * (frame.height + 1) + ranks
    return numbers


def _any_varies(source: RowSource, names: list[str]) -> bool:
    seen = source.head(1, names)
    for batch in source.batches(names, _BATCH_ROWS):
        if any(column.ne_missing(seen[0, column.name]).any() for column in batch):
            return True
    return False
