"""Draws a test's arms, and says from the history what it will cost and how precise it will be."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints, sum_by
from orthopanel._base.notices import Notice, name_some
from orthopanel.config import limits
from orthopanel.config.expression_syntax import sql_column
from orthopanel.config.models import Config
from orthopanel.config.price_rules import as_share
from orthopanel.data import vocabulary as named
from orthopanel.data.columns.groupings import as_text, find_keys, number_rows
from orthopanel.data.columns.rivals import MARKET
from orthopanel.data.sources import match_column
from orthopanel.data.sources.numbers import as_numbers
from orthopanel.effects.bootstrap import critical_value
from orthopanel.effects.functionals import OVERALL
from orthopanel.errors import ConfigError, DataError
from orthopanel.experiments.opening import Opened, open_for_test, open_table
from orthopanel.experiments.periods import on_one_scale, span_of_test
from orthopanel.experiments.rehearsal import STRATUM, PastSales, draw_arms, history_needed
from orthopanel.experiments.sales import SCOPE, UnitSales, baseline_periods
from orthopanel.version import __version__

# With a larger error, the interval would hold every elasticity from 0 to −6, wherever the estimate fell.
_LARGEST_ERROR = 3.0
# Where the history gives no elasticity: about the mean of published ones for groceries.
_USUAL_ELASTICITY = -2.0
# An effect must be this many errors beyond the critical value to be found four times in five.
_POWER = 0.84


@dataclass(frozen=True)
class PlanRequest:
    by: str
    step: float | str
    periods: int
    where: str | None = None
    start: Any = None
    seed: int = 0
    # A list that `price` wrote.
    prices: Any = None


@dataclass(frozen=True, repr=False)
class ExperimentPlan:
    # The plan file: a row for each value of `by`.
    frame: pl.DataFrame
    # What `orthopanel experiment plan --format json` prints.
    summary: dict[str, Any]

    @property
    def warnings(self) -> list[dict[str, str]]:
        return self.summary["warnings"]

    def __repr__(self) -> str:
        error = self.summary["expected_std_error"]
        return f"<orthopanel.ExperimentPlan: {self.frame.height:,} rows, expected error {error:.3f}>"


def make_plan(config: Config, frame: Any, request: PlanRequest, assume_logs: bool = False) -> ExperimentPlan:
    """From the data that the config names, or else from the table `frame`."""
    step = _checked(request)
    with open_for_test(config, frame, assume_logs) as opened:
        return plan_test(opened, request, step)


def plan_test(opened: Opened, request: PlanRequest, step: float) -> ExperimentPlan:
    periods, data = request.periods, opened.config.data
    if data.time is None or match_column(request.by, [data.time]):
        raise ConfigError(
            "A plan needs a history in data.time, and a --by that names stores, items or the like."
        )
    reader = opened.reader(request.by, request.where)
    by, timeline, asked = reader.by, reader.timeline, None if request.start is None else str(request.start)
    assert timeline is not None
    start = None
    if asked is not None:
        ticks, given = on_one_scale(timeline, [asked], data.calendar)
        start = int(np.searchsorted(ticks, given[0]))
    lengths = sorted({max(periods // 2, 1), periods, 2 * periods})
    everything, dormant = reader.sales(start, start, history_needed(timeline, periods, lengths[-1]))
    first, last = span_of_test(timeline, everything.stop, asked, periods, data.calendar)
    if (history := everything.stop - everything.first) < 4:
        raise DataError(f"A plan needs 4 periods before the test to tell its error, and there are {history}.")
    (in_scope, of_dormant), where, notes = _scope(everything, dormant, request)
    baseline = baseline_periods(timeline, periods)
    cluster = everything.codes([by])
    recent = sum_by(cluster, in_scope * everything.sold[:, -baseline:].sum(axis=1))[cluster] > 0
    recent &= everything.units.get_column(by).is_not_null().to_numpy()
    if (count := len(np.unique(cluster[in_scope & recent]))) < STRATUM:
        raise DataError(
            f"The test is too small to say anything: '{by}' has {count} values with recent sales"
            f"{' in the chosen rows' if where else ''}, and three arms need at least {STRATUM}. Use more of "
            "them, or a --by with more values."
        )
    past = PastSales.of(everything.part(in_scope & recent), by, reader.comparable)
    elasticity, is_assumed = _elasticity(opened, everything.stop, by)
    stratum = past.rehearse(everything.stop, baseline, 0, elasticity)[0]
    arm = draw_arms(stratum, request.seed)
    variances = {n: past.variance(baseline_periods(timeline, n), n, elasticity) for n in lengths}
    usual = _usual_sales(past.sales.part(None, everything.stop - baseline), past.cluster, reader.cost)

    def option(step: float, periods: int) -> dict[str, Any]:
        error = math.sqrt(variances[periods] / np.log1p(step * arm).var())
        costs = _changes(usual, step * arm.astype(float), periods, elasticity, np.ones(count, dtype=bool))
        return {"step": step, "periods": periods, "expected_std_error": error, **costs}

    chosen, level = option(step, periods), opened.config.inference.level
    # Two thirds of the clusters are moved, and each stratum's mean takes its share of them.
    dof = np.count_nonzero(arm) * (1 - (stratum.max() + 1) / count) - 1
    critical = float(critical_value(1 - level, np.array(dof)))
    warnings = [
        *opened.warnings,
        *_size_warnings(chosen, critical, elasticity),
        *_rival_warnings(opened, past, arm, by, reader.groups),
    ]
    if history < baseline + periods:
        message = f"Only {history} periods precede the test, so its error is judged by a shorter one."
        warnings.append(Notice("short_history", message))
    values = past.sales.units.get_column(by).gather(np.unique(past.cluster, return_index=True)[1])
    others = pl.concat([everything.units.filter(in_scope)[by], dormant.filter(of_dormant)[by]])
    idle = others.filter(~others.is_in(values.implode())).drop_nulls().unique().sort()
    if len(idle):
        message = f"Values of '{by}' without recent sales stay unchanged: {name_some(as_text(idle))}."
        notes.append(Notice("not_on_sale", message))
    frame = pl.DataFrame(
        {
            by: pl.concat([values, idle]),
            "change": np.append(step * arm + 0.0, np.zeros(len(idle))),
            "start": first,
            "end": last,
            "stratum": [*(stratum + 1).tolist(), *[None] * len(idle)],
            **({"where": where} if where else {}),
        }
    ).sort(pl.nth(0))
    arms = [
        {"change": step * side + 0.0, "assigned": int((arm == side).sum())}
        | _changes(usual, step * arm.astype(float), periods, elasticity, arm == side)
        for side in (-1, 0, 1)
    ]
    summary = {
        "orthopanel": __version__,
        "by": by,
        "assigned": count,
        "strata": int(stratum.max()) + 1,
        "units": len(past.cluster),
        "start": first,
        "end": last,
        "baseline_periods": min(baseline, history),
        "seed": request.seed,
        "where": where,
        **chosen,
        "level": level,
        "expected_margin": critical * chosen["expected_std_error"],
        "assumed_elasticity": elasticity,
        "elasticity_from": "default" if is_assumed else "model",
        "usual": {name: periods * float(each.sum()) for name, each in usual.items()},
        "arms": arms,
        "options": [option(s, n) for s in (step / 2, step, 2 * step) if s < 1 for n in lengths],
        "notes": [each.record() for each in (*opened.notes, *everything.notes, *notes)],
        "warnings": [each.record() for each in warnings],
    }
    return ExperimentPlan(frame, summary)


def _checked(request: PlanRequest) -> float:
    """The step, as a share."""
    for flag, value, least in (("--periods", request.periods, 1), ("--seed", request.seed, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise ConfigError(f"{flag} must be a whole number, {least} or more, not {value!r}.")
    if request.periods > limits.LAG:
        raise ConfigError(f"--periods {request.periods}: the limit is {limits.LAG:,}.")
    try:
        step = float(as_share(request.step))
    except (TypeError, ValueError):
        step = math.nan
    if not 0 < step < 1:
        raise ConfigError(f"--step {request.step}: expected a percentage between 0% and 100%, such as 5%.")
    return step


def _scope(
    sales: UnitSales, dormant: pl.DataFrame, request: PlanRequest
) -> tuple[list[Flags], str | None, list[Notice]]:
    """Which units and which dormant ones the test moves; that as a condition, for the plan; and notes."""
    tables, conditions, notes = (sales.units, dormant), [request.where] if request.where else [], []
    scope = [
        each[SCOPE].fill_null(False).to_numpy() if request.where else np.ones(each.height, dtype=bool)
        for each in tables
    ]
    if request.prices is not None:
        listed = open_table(request.prices)
        keys = sales.item_columns or sales.place_columns
        found = [match_column(name, listed.columns) or "" for name in ("action", *keys)]
        if "" in found:
            raise DataError(
                f"--prices {listed.name} has no column '{('action', *keys)[found.index('')]}'. Give a list "
                "that orthopanel price wrote from a run of this config."
            )
        listed.declare(labels=found)
        marked = listed.read(found).filter(pl.col(found[0]) == "test").select(found[1:]).unique()
        wanted = [list(key) for key in zip(*map(as_text, marked), strict=True)]
        scope = [own & (find_keys(each, keys, wanted) >= 0) for own, each in zip(scope, tables, strict=True)]
        items = sales.units.filter(scope[0]).select(keys).unique().sort(keys)
        conditions.append(_one_of(items))
        notes.append(
            Notice("items_to_test", f"{items.height:,} items have a row marked test, and will move.")
        )
    if not scope[0].any():
        raise DataError(
            "No unit on sale is left to test. Check --where, and that --prices has rows marked test."
        )
    where = " AND ".join(f"({each})" if len(conditions) > 1 else each for each in conditions)
    if len(where) > limits.EXPRESSION_CHARACTERS:
        message = (
            "The items are too many to list in the plan. experiment read will find them from the prices."
        )
        return scope, request.where, [*notes, Notice("items_not_listed", message)]
    return scope, where or None, notes


def _one_of(items: pl.DataFrame) -> str:
    """A condition that holds for these rows."""
    spelled = {
        sql_column(column.name): [
            str(text) if column.dtype.is_numeric() else "'" + str(text).replace("'", "''") + "'"
            for text in as_text(column)
        ]
        for column in items
    }
    if len(spelled) == 1:
        return "".join(f"{name} IN ({', '.join(texts)})" for name, texts in spelled.items())
    rows = zip(*([f"{name} = {text}" for text in texts] for name, texts in spelled.items()), strict=True)
    return " OR ".join(map(" AND ".join, rows))


def _elasticity(opened: Opened, before: int, by: str) -> tuple[float, bool]:
    """The elasticity that the model expects of the test, and whether a default had to stand in for it."""
    if results := opened.fit_model(before):
        # Where a whole market moves, what its products lose to each other cancels.
        markets = results.nest_effects.filter(by=MARKET).drop_nulls("std_error")
        if by in opened.roles.market and markets.height and (markets["ci_high"] < 0).all():
            return float(np.average(markets["estimate"], weights=markets["products"])), False
        overall = results.effects.filter(treatment=opened.roles.own, by=OVERALL).drop_nulls("std_error")
        if overall.height and overall["ci_high"][0] < 0:
            return overall["estimate"][0], False
    message = (
        f"The history shows no clear elasticity, so the cost and the error assume {_USUAL_ELASTICITY:g}."
    )
    opened.notes.append(Notice("elasticity_assumed", message))
    return _USUAL_ELASTICITY, True


def _usual_sales(sales: UnitSales, cluster: Ints, cost: str | None) -> dict[str, Floats]:
    """Each cluster's units, revenue and, where every unit has a cost, profit in a period."""
    periods = sales.is_known.any(axis=0).sum()
    units = sales.sold.sum(axis=1) / periods
    revenue = np.nan_to_num(sales.sold * np.exp(sales.log_price)).sum(axis=1) / periods
    usual = {"units": units, "revenue": revenue}
    if cost and np.isfinite(costs := as_numbers(sales.units.get_column(cost), "the plan").to_numpy()).all():
        usual["profit"] = revenue - units * costs
    return {name: sum_by(cluster, each) for name, each in usual.items()}


def _changes(
    usual: dict[str, Floats], change: Floats, periods: int, elasticity: float, clusters: Flags
) -> dict[str, float | None]:
    """What these clusters' changes in price do to each measure, over the whole test."""
    growth = (1 + change) ** elasticity
    gains = {name: each * (growth - 1) for name, each in usual.items()}
    gains |= {
        name: each + usual["revenue"] * growth * change for name, each in gains.items() if name != "units"
    }
    return {
        f"{name}_change": periods * float(gains[name][clusters].sum()) if name in gains else None
        for name in ("units", "revenue", "profit")
    }


def _size_warnings(chosen: dict[str, Any], critical: float, elasticity: float) -> list[Notice]:
    error, remedy = (
        chosen["expected_std_error"],
        "Take a larger --step, more --periods, or more stores or items.",
    )
    if not error <= _LARGEST_ERROR:
        raise DataError(
            f"The test is too small to say anything: the elasticity's standard error would be {error:.1f}, "
            f"and at most {_LARGEST_ERROR:g} is allowed. {remedy}"
        )
    if (critical + _POWER) * error < -elasticity:
        return []
    message = f"With a standard error of {error:.2f}, the test may well not tell {elasticity:.2f} from zero."
    return [Notice("test_imprecise", f"{message} {remedy}")]


def _rival_warnings(opened: Opened, past: PastSales, arm: Ints, by: str, groups: list[str]) -> list[Notice]:
    """Items compete in the config's markets; or else within a store and, if the model has one, a category."""
    sales, hierarchy = past.sales, opened.config.model.hierarchy
    is_item = bool(sales.place_columns) or any(
        named.is_called(name, named.PRODUCT | named.KIND) for name in (by, *sales.item_columns)
    )
    categories = [name for name in (by, *groups) if named.is_called(name, named.CATEGORY)] or hierarchy[:-1]
    market = opened.roles.market or [*sales.place_columns, *categories[:1]]
    codes = number_rows(sales.units, market)
    arms = np.bincount(np.unique(3 * codes + arm[past.cluster] + 1) // 3)
    if not (opened.roles.market or is_item) or (arms == 1).all():
        return []
    within = f" within a {' and '.join(market)}" if market else ""
    message = (
        f"Items that compete{within} are in different arms. Buyers who switch between them count as a "
        "response in both, which can double the elasticity. To avoid that, assign whole stores or categories."
    )
    return [Notice("rivals_in_different_arms", message)]
