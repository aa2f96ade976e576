"""Build the `Panel`: partition the input, clean each partition, and combine what was learnt from them."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.log_scales import is_logarithm
from orthopanel.data.checks.panel import Glimpse, PanelChecks, column_warnings
from orthopanel.data.columns.cleaning import BEFORE_START, EXCLUDED, INFINITE, clean_rows
from orthopanel.data.columns.groupings import Grouping, name_groups, with_ancestors
from orthopanel.data.columns.keys import Timeline
from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.price_history import (
    PriceHistory,
    UnitPrices,
    describe_split,
    merge_prices,
    summarise_prices,
)
from orthopanel.data.columns.recipe import PROMOTIONS, inputs_of, panel_steps
from orthopanel.data.columns.rival_indexes import RivalPrices
from orthopanel.data.columns.rivals import ProductTree, find_rivals, survey_units
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.data.columns.summaries import (
    PartitionSummary,
    Spread,
    merge_levels,
    merge_spreads,
    summarise_partition,
)
from orthopanel.data.prepare import account_of, blank_warnings
from orthopanel.data.rows import RowSource
from orthopanel.data.sources.numbers import stray_text
from orthopanel.data.sources.table import WARNING_CODES
from orthopanel.design.pilot_sample import PilotSample, draw_rows, pilot_controls
from orthopanel.design.reader import Partition, Reader
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Output, Part, PartStore, Workspace
from orthopanel.stages.s1_panel.partitioning import PartitionedInput, Selection, Spilled, partition_source
from orthopanel.stages.s1_panel.unit_values import unit_value_notes

# A run warns once this share of the chosen rows is unusable, not counting those before a first lag.
_UNUSABLE_SHARE = 0.10
# Or once this share is lost for any reason but `data.where`.
_LOST_SHARE = 0.50


@dataclass(frozen=True)
class Panel:
    """The clean rows, in partitions of whole units, and what later stages need to know about them.

    - `parts`: the partitions. With a time column, rows are sorted by unit and period.
    - `roles`: the part that each column plays in the model.
    - `units`, `timeline`: what the codes in the `UNIT` and `PERIOD` columns stand for. Each is None if the
      config names no such column.
    - `period_rows`: the number of clean rows in each period.
    - `spreads`: each numeric column's mean, standard deviation and range.
    - `groupings`, `cluster_groupings`: the levels of each categorical column, and of each column of clusters.
    - `dropped`: the number of rows dropped for each reason. With `rows`, they add up to `rows_read`.
    """

    parts: list[Part]
    # For each partition, its first unit and the one after its last.
    unit_ranges: Ints
    roles: ColumnRoles
    units: pl.DataFrame | None
    timeline: Timeline | None
    period_rows: Ints
    spreads: dict[str, Spread]
    groupings: dict[str, Grouping]
    cluster_groupings: dict[str, Grouping]
    longest_lag: int
    rows_read: int
    dropped: dict[str, int]
    notes: list[Notice]
    warnings: list[Notice]
    # `joins` and `lines`, as in summary.json.
    preparation: dict[str, Any] = field(default_factory=dict)
    # From `data.labels`: for a column, each group's name.
    group_names: dict[str, dict[str, str]] = field(default_factory=dict)
    # In a placebo: the shifts, counted in the periods in use, that would put the outcome back in its place.
    realigning_shifts: tuple[int, ...] = ()
    # Only where the effect is a price elasticity.
    price_history: PriceHistory | None = None
    # Only under `model.cross_prices`, whose indexes are then among the treatments of `roles`.
    rivals: ProductTree | None = None

    @property
    def rows(self) -> int:
        """The number of clean rows."""
        return sum(part.rows for part in self.parts)

    @property
    def unit_count(self) -> int:
        """The number of units, which is one where the config names no unit."""
        return 1 if self.units is None else self.units.height

    @property
    def effective_periods(self) -> int:
        """The number of equally full periods that the panel is worth: rows² / Σ (a period's rows)².

        By this measure, one long-lived unit does not make a panel long.
        """
        shares = self.period_rows / self.rows
        return round(1 / max(float(shares @ shares), 1 / self.rows))

    @property
    def partitions(self) -> list[Partition]:
        """The parts, each with its place in the whole."""
        starts = np.cumsum([0, *(part.rows for part in self.parts)]).tolist()
        units = [slice(*each) for each in self.unit_ranges.tolist()]
        return [Partition(n, part, starts[n], units[n]) for n, part in enumerate(self.parts)]

    @property
    def time_cell_shape(self) -> tuple[int, ...]:
        """The levels of each column that time effects go by, then the periods."""
        return *(self.groupings[name].size for name in self.roles.time_cells), len(self.period_rows)

    def reader(self, numeric: Iterable[str], groupings: Iterable[str]) -> Reader:
        """Make a reader of these columns, with the weights and the groupings' ancestors."""
        weight = self.roles.weight
        names = with_ancestors(self.groupings, [*groupings, *self.roles.time_cells])
        needed = {name: self.groupings[name] for name in names}
        scale, outcome = self.spreads[weight].mean if weight else 1.0, self.roles.outcome
        logged = {outcome: self.spreads[outcome].mean} if self.roles.has_log_link else {}
        return Reader(
            list(dict.fromkeys(numeric)),
            needed,
            weight,
            scale,
            self.roles.time_cells,
            len(self.period_rows),
            logged=logged,
        )

    def pilot_sample(
        self, within_units: bool, workspace: Workspace, most_rows: int | None = None
    ) -> PilotSample:
        """Draw a sample of whole units, with the columns that the pilot regression needs.

        `within_units` omits the controls that unit effects absorb. Without `most_rows`, the sample's size
        follows from the number of columns.
        """
        roles = self.roles
        controls, labels = pilot_controls(roles, self.spreads, self.groupings, within_units)
        reader = self.reader(
            [roles.outcome, *roles.treatments, *roles.instruments, *(n for names in controls for n in names)],
            [*roles.groups, *(name for names in labels for name in names)],
        )
        rows = draw_rows(self.parts, self.units, len(self.period_rows), reader, workspace, most_rows)
        return PilotSample(rows, rows.height / self.rows, controls, labels)

    @property
    def spreads_as_read(self) -> dict[str, Spread]:
        """`spreads`, but with a mean of zero for the log link's outcome, which is read already centred."""
        outcome = self.roles.outcome
        centred = {outcome: replace(self.spreads[outcome], mean=0.0)} if self.roles.has_log_link else {}
        return self.spreads | centred


def load_panel(source: RowSource, plan: PanelPlan, workspace: Workspace) -> Panel:
    """Turn the rows of `source` into the panel that `plan` describes.

    Units and periods are numbered, and the rows are split into partitions of whole units. In each partition,
    lags and unit means are built, and rows that the model cannot use are dropped. Every dropped row is
    counted under one reason. `workspace` says where the partitions are worked on and kept.

    Raises `DataError` if no row is left, if a unit has two rows in one period, or if the outcome, a treatment
    or an instrument never varies.
    """
    partitioned = partition_source(source, plan, workspace)
    keys, dropped = partitioned.keys, partitioned.dropped.copy()
    account = account_of(source)
    indexes, rival_notes, rival_warnings = _sum_rival_prices(partitioned, plan, workspace)
    cleaning = indexes.extended_plan() if indexes else plan
    account.warnings.extend(blank_warnings(source, plan.data, plan.recipe.source_reads))
    checks = PanelChecks.of(cleaning, keys)
    prepare = partial(
        _clean_partition,
        checks=checks,
        units=keys.units,
        timeline=keys.timeline,
        indexes=indexes,
        store=workspace.store,
    )
    parts, summaries, prices, glimpses = [], [], list[UnitPrices](), list[Glimpse]()
    numbered = list(enumerate(partitioned.partitions))
    for part, summary, own_prices, glimpse, lost in workspace.map("clean", prepare, numbered):
        dropped += lost
        prices += filter(None, [own_prices])
        glimpses += filter(None, [glimpse])
        if part is not None and summary is not None:
            parts.append(part)
            summaries.append(summary)
    reasons = dict(sorted(dropped.items(), key=lambda item: (-item[1], item[0])))
    if not parts:
        raise DataError(
            f"No rows are left of the {source.rows:,} in {source.name}: {describe_dropped(reasons)}."
        )
    groupings = merge_levels([summary.levels for summary in summaries], plan.roles.hierarchy)
    group_names, name_notes = name_groups(partitioned.name_counts, groupings)
    history = merge_prices(prices, plan, keys.units, keys.timeline) if prices and keys.timeline else None
    split = plan.data.promotions
    split_notes, split_warnings = describe_split(history, split) if history and split else ([], [])
    spreads, totals = merge_spreads(summaries), checks.totals(glimpses, keys.units)
    # Reading more columns for the checks may add notes on them, which do not concern the model.
    read = list(source.notes)
    panel = Panel(
        parts=parts,
        unit_ranges=np.array([summary.unit_range for summary in summaries]),
        roles=_without_idle_indicators(cleaning, spreads),
        units=keys.units,
        timeline=keys.timeline,
        period_rows=sum((summary.period_rows for summary in summaries[1:]), summaries[0].period_rows),
        spreads=spreads,
        groupings=groupings,
        cluster_groupings=merge_levels([summary.cluster_levels for summary in summaries], []),
        longest_lag=max((lag.periods for lag in plan.recipe.lags), default=0),
        rows_read=source.rows,
        dropped=reasons,
        notes=[
            *(note for note in read if note.code not in WARNING_CODES),
            *account.notes,
            *_config_notes(plan, keys.units),
            *keys.notes,
            *name_notes,
            *unit_value_notes(source, plan),
            *split_notes,
            *rival_notes,
        ],
        warnings=[
            *(note for note in read if note.code in WARNING_CODES),
            *account.warnings,
            *keys.warnings,
            *_loss_warnings(source.rows, reasons, plan),
            *split_warnings,
            *rival_warnings,
            *checks.price_warnings(glimpses, source),
            *([totals.warning] if totals else []),
            *column_warnings(plan, keys.units, groupings, spreads),
        ],
        preparation=account.record,
        group_names=group_names,
        price_history=history and replace(history, totals=totals),
        rivals=indexes.rivals if indexes else None,
    )
    _refuse_unusable(panel, plan)
    return panel


def describe_dropped(reasons: dict[str, int], most: int = 6) -> str:
    """The first `most` reasons with their counts, as text, and one count for the rest."""
    named, rest = list(reasons.items())[:most], sum(list(reasons.values())[most:])
    return "; ".join(
        f"{count:,} {reason}" for reason, count in [*named, ("for other reasons", rest)] if count
    )


def _sum_rival_prices(
    partitioned: PartitionedInput, plan: PanelPlan, workspace: Workspace
) -> tuple[RivalPrices | None, list[Notice], list[Notice]]:
    """The totals that the indexes of `model.cross_prices` are made from, with any notes and warnings."""
    units, timeline, pieces = partitioned.keys.units, partitioned.keys.timeline, partitioned.partitions
    if plan.rivals is None or units is None or timeline is None or not pieces:
        return None, [], []
    of_units = partial(_with_rows, partial(survey_units, plan=plan, timeline=timeline))
    survey = pl.concat(workspace.map("products", of_units, pieces))
    tree, notes = find_rivals(survey, plan.rivals, units.height)
    prices = RivalPrices.empty(tree, plan, timeline)
    prices = prices.summed(workspace.map("rivals", partial(_with_rows, prices.sum_partition), pieces))
    prices, warnings = prices.with_usable_indexes(survey)
    return prices, notes, warnings


def _with_rows(function: Callable[[pl.DataFrame], Output], piece: Selection | Spilled) -> Output:
    return function(piece.load())


def _clean_partition(
    numbered: tuple[int, Selection | Spilled],
    checks: PanelChecks,
    units: pl.DataFrame | None,
    timeline: Timeline | None,
    indexes: RivalPrices | None,
    store: PartStore,
) -> tuple[Part | None, PartitionSummary | None, UnitPrices | None, Glimpse | None, Counter[str]]:
    """Clean one numbered partition and store it.

    Returns the stored part and its summary, which are None if no row is left; its units' prices, if the
    effect is a price elasticity; what the checks need of it; and the dropped rows by reason.
    """
    (number, piece), plan = numbered, checks.plan
    rows = clean_rows(indexes.add_indexes(piece.load()) if indexes else piece.load(), plan, units, timeline)
    prices = summarise_prices(rows, plan, units, timeline) if plan.sales and timeline else None
    glimpse = checks.glimpse(rows)
    if rows.kept.is_empty():
        return None, None, prices, glimpse, rows.dropped
    summary = summarise_partition(rows.kept, plan.roles, len(timeline.numbers) if timeline else 1)
    return store.put(f"part-{number:05d}", rows.kept), summary, prices, glimpse, rows.dropped


def _without_idle_indicators(plan: PanelPlan, spreads: dict[str, Spread]) -> ColumnRoles:
    """A level of an instrument may occur only in rows that were dropped."""
    roles = plan.roles
    idle = {name for names in plan.indicators.values() for name in names if spreads[name].is_constant}
    instruments = [name for name in roles.instruments if name not in idle]
    return replace(roles, instruments=instruments) if len(instruments) >= len(roles.treatments) else roles


def _config_notes(plan: PanelPlan, units: pl.DataFrame | None) -> Iterable[Notice]:
    """Notes on columns that were replaced, respelled or taken for labels, and on unused `data.labels`."""
    for name, columns in plan.indicators.items():
        message = f"'{name}' is a label, so the instruments are its indicators: {name_some(columns)}."
        yield Notice("instrument_indicators", f"{message} Its commonest level is the base.")
    for code in [] if units is None else units.get_columns():
        is_group = code.name in plan.roles.heterogeneity and code.name in plan.roles.categorical
        if is_group and code.dtype.is_numeric() and code.name not in plan.data.categorical:
            yield Notice("code_as_label", f"'{code.name}' is a code in data.unit, so each value is a group.")
    for name, found in plan.recipe.reads.items():
        if name != found:
            yield Notice("column_matched", f"Column '{found}' was used for '{name}'.")
    for name, (step, key) in panel_steps(plan.data).items():
        if key == PROMOTIONS and name in plan.recipe.source_columns and name not in inputs_of(step):
            yield Notice("column_replaced", f"{key} makes '{name}', so the file's own column is not used.")
    for name in plan.data.labels:
        if name not in plan.roles.groups:
            yield Notice(
                "labels_unused", f"data.labels: no effect is given by '{name}', so its names are not shown."
            )


def _loss_warnings(rows_read: int, reasons: dict[str, int], plan: PanelPlan) -> Iterable[Notice]:
    """A warning if so many rows were dropped that the effects may not describe the whole input."""
    chosen, outcome = rows_read - reasons.get(EXCLUDED, 0), plan.roles.outcome
    lost = {reason: count for reason, count in reasons.items() if reason != EXCLUDED}
    unusable = sum(count for reason, count in lost.items() if not reason.startswith(BEFORE_START))
    if unusable > _UNUSABLE_SHARE * chosen or sum(lost.values()) > _LOST_SHARE * chosen:
        remedy = "The effects describe only the rest. Check data.derive, data.lags and data.calendar.step."
        if f"{INFINITE} ({outcome})" in lost and is_logarithm(plan.data.derive.get(outcome, "")):
            remedy = (
                "Zero has no logarithm, and dropping zeros pulls an elasticity toward zero. To keep them, "
                "name the count itself as model.outcome and set model.outcome_link: log."
            )
        dropped = sum(reasons.values())
        yield Notice(
            "many_rows_dropped",
            f"{dropped / rows_read:.0%} of the rows were dropped ({dropped:,} of {rows_read:,}): "
            f"{describe_dropped(reasons, 3)}. {remedy}",
        )


def _refuse_unusable(panel: Panel, plan: PanelPlan) -> None:
    """Raise `DataError` for faults that show only once all rows are known, such as a constant treatment."""
    roles = panel.roles
    if roles.has_log_link and panel.spreads[roles.outcome].low < 0:
        raise DataError(
            f"model.outcome_link: log needs an outcome of zero or more, but '{roles.outcome}' holds "
            f"{panel.spreads[roles.outcome].low:g}. If those are returns, remove them with data.where, or "
            "make them zero in data.derive."
        )
    named = {"treatment": roles.treatments, "outcome": [roles.outcome], "instruments": roles.instruments}
    for key, name in ((key, name) for key, names in named.items() for name in names):
        if panel.spreads[name].is_constant:
            raise DataError(
                f"The {key.rstrip('s')} '{name}' never varies: it is {panel.spreads[name].low:g} in all "
                f"{panel.rows:,} usable rows. Check model.{key} and data.where."
            )
    for name in plan.undeclared_text:
        levels = pl.Series(name, panel.groupings[name].values, dtype=pl.String)
        offender = stray_text(levels)
        if offender is not None:
            raise DataError(
                f"Column '{name}' holds numbers mixed with text, such as '{offender}'. Correct those values, "
                "or list the column under data.categorical if they are labels."
            )
