"""Reads a test: its elasticity from the assignment, its checks, and the model's forecast of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints, ratio, sum_by
from orthopanel._base.notices import Notice
from orthopanel.config.models import Config
from orthopanel.data.columns.groupings import MISSING_LABEL, PATH_SEPARATOR, as_text
from orthopanel.data.rows import RowSource
from orthopanel.effects.bootstrap import critical_value, two_sided_p
from orthopanel.errors import DataError
from orthopanel.experiments.arms import Arms, lay_out
from orthopanel.experiments.checks import (
    Record,
    check_balance,
    check_dropouts,
    check_prices,
    describe_arms,
    follow,
)
from orthopanel.experiments.contrast import ArmContrast, Assigned, choose_cells, contrast_arms
from orthopanel.experiments.opening import Opened, open_for_test, open_table
from orthopanel.experiments.plan_file import read_plan
from orthopanel.experiments.sales import SCOPE, UnitSales
from orthopanel.pricing.experiment import Reading, forecast_test
from orthopanel.results import Results
from orthopanel.version import __version__

_INTERVAL = ("estimate", "std_error", "low", "high")
# With fewer degrees of freedom, an interval is over 30% wider than its error suggests, and less sure.
_FEW_DOF = 5
_WEAK_F = 10


@dataclass(frozen=True)
class MeasuredTest:
    """A test's record without the model's forecast, and what is needed to add that."""

    record: Record
    sales: UnitSales
    start: int


def read_test(config: Config, frame: Any, plan: Any, assume_logs: bool = False) -> Record:
    """What `experiment read` writes, for the data that the config names, or else for the table `frame`."""
    plan_source = open_table(plan)
    with open_for_test(config, frame, assume_logs) as opened:
        found = measure_test(opened, plan_source)
        results = opened.fit_model(found.start) if found.record["baseline_periods"] else None
    record = found.record
    if results is not None:
        record["forecast"] = _forecast(found, results, opened)
    for key, notices in (("notes", opened.notes), ("warnings", opened.warnings)):
        record[key] += [each.record() for each in notices]
    return record


def measure_test(opened: Opened, plan_source: RowSource) -> MeasuredTest:
    data, level = opened.config.data, opened.config.inference.level
    plan = read_plan(plan_source, opened.plan.recipe.knows, data.time is not None)
    reader = opened.reader(plan.by, plan.where)
    sales, arms = lay_out(plan, reader, data)
    # Without a baseline there are no unit effects, and the model's categorical controls take their place.
    cells = choose_cells(sales, arms.cluster, reader.comparable if arms.baseline else reader.labels)
    in_scope = sales.units[SCOPE].fill_null(False).to_numpy() if plan.where else arms.cluster >= 0
    step, stratum = (np.log1p(arms.change)[:, None] * arms.in_test)[arms.cluster], arms.stratum[arms.cluster]
    assigned = Assigned(arms.cluster, stratum, sales.codes(cells), in_scope, step, arms.baseline > 0)
    contrast = contrast_arms(sales, assigned)
    overall = contrast.estimates(level, contrast.counts).row(0, named=True)
    if overall["degrees_of_freedom"] is None:
        raise DataError(
            f"The test is too small to give an error: {np.count_nonzero(arms.change):,} of its "
            f"{len(arms.names):,} values of '{arms.by}' with sales were moved. It needs three or more, and "
            f"others to compare with in the same periods{' and stratum' * bool(stratum.any())}"
            f"{', among the rows that its where keeps' * bool(plan.where)}."
        )
    course = follow(sales, arms, assigned.cell, contrast.moved)
    checks = {
        "prices": check_prices(course, overall),
        "balance": check_balance(course),
        "dropouts": check_dropouts(course),
    }
    times = reader.timeline.labels[sales.first : sales.stop] if reader.timeline else [None]
    warnings = [each for _, found in checks.values() for each in found] + _cautions(overall, arms, times)
    items = _describe_items(sales, contrast, np.log1p(arms.change)[arms.cluster], level)
    places = _keys(sales, sales.place_columns, sales.codes(sales.place_columns))
    is_store_wide = bool(sales.place_columns) and sales.codes([*sales.place_columns, arms.by]).max() < len(
        places
    )
    notes = [*plan.notes, *sales.notes, *arms.notes, *_scope_notes(items, is_store_wide, arms.by)]
    record = {
        "orthopanel": __version__,
        "elasticity": {name: overall[name] for name in _INTERVAL},
        "level": level,
        "degrees_of_freedom": overall["degrees_of_freedom"],
        "sales_effect": {"estimate": overall["sales_effect"], "std_error": overall["sales_error"]},
        **_beside_unmoved(contrast, level, is_store_wide),
        "forecast": None,
        "by": arms.by,
        "assigned": len(arms.names),
        "strata": int(stratum.max()) + 1,
        "where": plan.where,
        "store_wide": bool(is_store_wide),
        "compared_within": cells,
        "start": times[arms.baseline],
        "end": times[-1],
        "periods": len(times) - arms.baseline,
        "baseline_periods": arms.baseline,
        "finished": arms.is_finished,
        "rows": int(sales.is_known.sum()),
        "zero_rows": int((sales.is_known & (sales.sold == 0)).sum()),
        "checks": {name: found for name, (found, _) in checks.items()},
        "groups": _describe_groups(opened, sales, contrast, reader.groups, level),
        "times": times,
        "arms": describe_arms(course),
        "item_columns": sales.item_columns,
        "items": items,
        "place_columns": sales.place_columns,
        "places": places,
        "notes": [each.record() for each in notes],
        "warnings": [each.record() for each in warnings],
    }
    return MeasuredTest(record, sales, sales.first + arms.baseline)


def _keys(sales: UnitSales, columns: list[str], codes: Ints) -> list[list[str | None]]:
    """For each code, the text of these columns."""
    first = np.unique(codes, return_index=True)[1]
    texts = [as_text(sales.units.get_column(name).gather(first)) for name in columns]
    return [[column[row] for column in texts] for row in range(len(first))]


def _describe_items(sales: UnitSales, contrast: ArmContrast, step: Floats, level: float) -> list[Record]:
    """As `pricing.experiment.ItemInTest`. `step` is each unit's assigned log change."""
    item = sales.codes(sales.item_columns)
    table = contrast.estimates(level, contrast.moved, item).select(*_INTERVAL, "deviation_error")
    size, price = (sum_by(item, contrast.moved * each) for each in (contrast.size, contrast.price))
    follows, members = ratio(price.sum(), size.sum()), np.bincount(item)
    tested = sum_by(item, contrast.moved) > 0
    if len(np.unique(item * (contrast.cluster.max() + 1) + contrast.cluster)) == len(members):
        # Each item lies in one arm, and is compared with the others.
        weight = sum_by(item, contrast.moved * contrast.exposure)
        steps = sum_by(item, step) / members * tested
    else:
        weight, steps = size, tested.astype(float)
    weight, steps = ratio(weight, weight @ steps * follows), steps * follows
    table = table.with_columns(tested=tested, weight=weight, step=steps)
    keys = _keys(sales, sales.item_columns, item)
    return [{"key": key, **row} for key, row in zip(keys, table.iter_rows(named=True), strict=True)]


def _describe_groups(
    opened: Opened, sales: UnitSales, contrast: ArmContrast, groups: list[str], level: float
) -> list[Record]:
    """The model's groups that the test moved. The bands are Bonferroni's, over each column's groups."""
    hierarchy, names, records = opened.config.model.hierarchy, opened.config.data.labels, []
    for by in groups:
        path = hierarchy[: hierarchy.index(by) + 1] if by in hierarchy else [by]
        codes = sales.codes(path)
        table = contrast.estimates(level, contrast.counts, codes).with_columns(
            by=pl.lit(by),
            group=pl.Series(
                [
                    PATH_SEPARATOR.join(text or MISSING_LABEL for text in key)
                    for key in _keys(sales, path, codes)
                ]
            ),
            label=pl.Series([key[0] for key in _keys(sales, [names[by]], codes)]) if by in names else None,
        )
        table = table.filter(sum_by(codes, contrast.moved) > 0).drop_nulls("estimate")
        dof = table["degrees_of_freedom"].to_numpy()
        wider = critical_value((1 - level) / max(table.height, 1), dof) / critical_value(1 - level, dof)
        bands = {
            f"band_{end}": table["estimate"] + (table[end] - table["estimate"]) * wider
            for end in ("low", "high")
        }
        records += table.select("by", "group", "label", *_INTERVAL, **bands, forecast=None).to_dicts()
    return records


def _beside_unmoved(contrast: ArmContrast, level: float, is_store_wide: bool) -> Record:
    """Where a store's other items kept their prices: the elasticity of all its items, and against those."""
    moved, others = contrast.counts, ~contrast.counts
    if contrast.moved.all() or not is_store_wide or not contrast.size[others].any():
        return dict.fromkeys(("all_items", "against_unmoved"))
    against = moved / contrast.size[moved].sum() - others / contrast.size[others].sum()
    return {
        name: contrast.estimates(level, weight).select(_INTERVAL).row(0, named=True)
        for name, weight in (("all_items", moved | others), ("against_unmoved", against))
    }


def _scope_notes(items: list[Record], is_store_wide: bool, by: str) -> list[Notice]:
    notes, moved = [], sum(each["tested"] for each in items)
    if moved < len(items):
        message = f"Prices moved for {moved:,} of the {len(items):,} items, and the elasticity is theirs."
        notes.append(Notice("some_items_moved", message))
    if moved > 1:
        message = (
            "The items moved together in each store, so the test measures own and cross-price effects "
            "together. One item's price alone would usually have a steeper elasticity."
            if is_store_wide
            else f"The arms go by '{by}'. If items in different arms compete, switching counts as response, "
            "and the elasticity is too steep."
        )
        notes.append(Notice("what_the_test_measures", message))
    return notes


def _cautions(overall: Record, arms: Arms, times: Sequence[str | None]) -> list[Notice]:
    warnings, share, error = [], overall["compliance"], overall["compliance_error"]
    if overall["estimate"] is not None and share**2 < _WEAK_F * error**2:
        message = (
            "The test moved prices little against their usual noise. Rely on low and high, not std_error."
        )
        warnings.append(Notice("weak_instruments", message))
    if overall["degrees_of_freedom"] < _FEW_DOF:
        message = f"The error rests on few values of '{arms.by}', so the interval is wide and approximate."
        warnings.append(Notice("few_clusters", message))
    if not arms.is_finished:
        message = (
            f"The test is not over: it is read for its first {len(times) - arms.baseline:,} periods, to "
            f"{times[-1]}. Buyers may not have adjusted yet. Do not stop it because this reading looks "
            "clear, since stopping at a lucky moment makes the interval too narrow."
        )
        warnings.append(Notice("test_unfinished", message))
    return warnings


def _forecast(found: MeasuredTest, results: Results, opened: Opened) -> Record | None:
    """What the model expects of the test. Also fills in the groups' own forecasts."""
    record, test = found.record, found.record["elasticity"]
    effects = results.effects.filter(treatment=opened.roles.own)
    of_groups = {(by, group): value for by, group, value in effects.select("by", "group", "estimate").rows()}
    for group in record["groups"]:
        group["forecast"] = of_groups.get((group["by"], group["group"]))
    try:
        forecast = forecast_test(Reading.model_validate(record), results, opened.roles, found.sales.units)
    except DataError:
        opened.notes.append(Notice("no_forecast", "The model has no elasticity for the items that moved."))
        return None
    estimate, error = forecast.own + forecast.cross, math.hypot(forecast.own_error, forecast.cross_error)
    half = float(critical_value(1 - record["level"], np.array(np.inf))) * error
    numbers = dict(zip(_INTERVAL, (estimate, error, estimate - half, estimate + half), strict=True))
    numbers |= {
        "cross_part": forecast.cross if opened.roles.has_rivals else math.nan,
        "ratio": math.nan,
        "p_value": math.nan,
    }
    if test["estimate"] is not None and estimate:
        gap = (test["estimate"] - estimate) / max(math.hypot(test["std_error"], error), 1e-12)
        numbers["ratio"] = test["estimate"] / estimate
        numbers["p_value"] = float(two_sided_p(np.array(gap), np.array(record["degrees_of_freedom"])))
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}
