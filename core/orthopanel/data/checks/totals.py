"""Find totals and subtotals among the units, such as a whole country beside its regions.

For each key column, sales are summed by its levels, in each of some periods. A level is a total if its series
is the sum of others'. With few periods, as in a price list, that can be seen only for the sum of all others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.expression_syntax import sql_column, sql_text
from orthopanel.data.columns.groupings import as_text
from orthopanel.data.distinct import Distinct

_NAMED = r"(?i)^\W*((grand|sub)\W?)?(total|gesamt|summe)|^\W*(all|overall|sum)(\W|_|$)|total\W*$"
# Published totals are rounded, and revised in some periods while their parts are not.
_TOLERANCE, _LEAST_MATCHED = 0.002, 0.6
# In fewer periods, some few units add up to another by chance.
_FEWEST_PERIODS, _FEWEST_PARTS = 8, 4
# Totals are among the largest levels. The search ends after this many that are none, or ten times as many
# once one is found.
_MISSES = 3
_MOST_LEVELS, _MOST_TRIED = 5_000, 100


@dataclass(frozen=True)
class Totals:
    """For each key column that has any, the levels that are totals, as text."""

    levels: dict[str, list[str]]
    warning: Notice

    def covers(self, rows: pl.DataFrame) -> pl.Series:
        """Whether each of these rows is a total. Keys that the rows lack are passed over."""
        flags = pl.repeat(False, rows.height, eager=True)
        for key in (key for key in self.levels if key in rows.columns):
            texts = pl.Series(as_text(rows.get_column(key)), dtype=pl.String)
            flags |= texts.is_in(self.levels[key]).fill_null(False)
        return flags


def find_totals(rows: pl.DataFrame, keys: Sequence[str], units: pl.Series | Floats) -> Totals | None:
    """`units` holds each row's sales: one number, or one for each of several periods."""
    if rows.is_empty():
        return None
    sales = units.cast(pl.Float64).to_numpy() if isinstance(units, pl.Series) else units
    sales = np.where(np.isfinite(sales), sales, 0).reshape(rows.height, -1)
    levels, clauses, conditions = {}, [], []
    for key in keys:
        distinct = Distinct.of(rows.get_column(key).to_frame("level"))
        names = pl.Series(as_text(distinct.rows.to_series()), dtype=pl.String).fill_null("")
        sums = np.column_stack([np.bincount(distinct.codes, each, len(names)) for each in sales.T])
        found, clause = _totals_among(names, sums.astype(float))
        if found:
            levels[key] = names.gather(found).to_list()
            clauses.append(f"In '{key}', {clause}.")
            is_number = distinct.rows.dtypes[0].is_numeric()
            shown = [text if is_number else sql_text(text) for text in levels[key]]
            conditions.append(f"{sql_column(key)} NOT IN ({name_some(shown, 12)})")
    if not levels:
        return None
    message = (
        f"{' '.join(clauses)} So the same sales count more than once, in the effects, their errors and any "
        f"gain from new prices. Leave the totals out, as with data.where: {' AND '.join(conditions)}"
    )
    return Totals(levels, Notice("total_among_units", message))


def _totals_among(names: pl.Series, sums: Floats) -> tuple[list[int], str]:
    """The levels that are totals, the largest first, and a clause that says why."""
    size = sums.sum(axis=1)
    order = np.argsort(-size, kind="stable")[: np.count_nonzero(size > 0)]
    if len(order) < 3:
        return [], ""
    is_named, top = names.str.contains(_NAMED).to_numpy(), int(order[0])
    has_periods = np.count_nonzero(sums[top]) >= _FEWEST_PERIODS
    parts = _subtotals(sums, order) if has_periods and len(order) <= _MOST_LEVELS else {}
    is_total = np.isin(np.arange(len(size)), list(parts))
    # Totals of the same sales in several ways, as by region and by chain, add up to a multiple of the rest.
    if _is_multiple(sums, is_named | is_total):
        is_total |= is_named
    elif (has_periods or len(order) > _FEWEST_PARTS) and _matches(sums[top], sums.sum(axis=0) - sums[top]):
        is_total[top] = True
    elif has_periods and len(largest := _largest_half(sums, order[~is_total[order]])):
        is_total[largest] = True
    # A total may cover places that are not listed. A brand called Total is seldom this far ahead.
    elif is_named[top] and size[top] > max(2 * size[~is_named].max(initial=0), 0.45 * size[~is_named].sum()):
        is_total |= is_named & (size == size[top])
    found = [int(level) for level in order if is_total[level]]
    if not found:
        return [], ""
    first = found[0]

    def listed(levels: list[int] | Ints) -> str:
        return name_some(names.gather(levels).to_list())

    if first not in parts:
        verb = "looks like a total" if len(found) == 1 else "look like totals"
        share = size[is_total].sum() / max(size[~is_total].sum(), np.finfo(float).tiny)
        return found, f"{listed(found)} {verb}, with {share:.0%} of the others' sales"
    clause = f"{names[first]} is the sum of {listed(parts[first])}"
    if len(found) > 1:
        clause += f". Further totals: {listed(found[1:])}"
    counted = {*found, *(int(part) for each in parts.values() for part in each)}
    left = [int(level) for level in order if level not in counted]
    if left and is_named[first] and len(found) == 1 and size[left].sum() < size[first]:
        found += parts[first].tolist()
        clause += (
            f". If it covers everything, those are subtotals that hold the other {len(left):,}, such as "
            f"{names[left[0]]}"
        )
    return found, clause


def _largest_half(sums: Floats, order: Ints) -> Ints:
    """The largest levels, if together they equal the rest. Subtotals of very many parts show only so."""
    running = np.cumsum(sums[order].sum(axis=1))
    largest, rest = np.split(order, [int(np.argmin(np.abs(running - running[-1] / 2))) + 1])
    # Two halves of a large panel move nearly alike, so they must agree to their rounding.
    totals, parts = sums[largest].sum(axis=0), sums[rest].sum(axis=0)
    is_exact = np.allclose(totals, parts, rtol=1e-6) and _matches(totals, parts)
    return largest if is_exact and 2 * len(largest) <= len(rest) else largest[:0]


def _is_multiple(sums: Floats, chosen: Flags) -> bool:
    totals, rest = sums[chosen].sum(axis=0), sums[~chosen].sum(axis=0)
    times = round(totals.sum() / rest.sum()) if rest.sum() > 0 else 0
    return times > 0 and int((~chosen).sum()) > 1 and _matches(totals, times * rest)


def _matches(total: Floats, parts: Floats) -> bool:
    """In most periods with sales, and far more closely than one period's total matches the next."""
    sold = (total != 0) | (parts != 0)
    allowed = _TOLERANCE * np.abs(total[sold])
    if sold.sum() > 1:
        allowed = np.minimum(allowed, np.median(np.abs(np.diff(total[sold]))) / 10)
    return bool(sold.any() and np.mean(np.abs(total - parts)[sold] < allowed) >= _LEAST_MATCHED)


def _subtotals(sums: Floats, order: Ints) -> dict[int, Ints]:
    """Each total among the largest levels, with its parts. `order` has the levels by falling size."""
    found: dict[int, Ints] = {}
    for place, level in enumerate(order[:_MOST_TRIED].tolist()):
        if place - len(found) >= _MISSES * (10 if found else 1):
            break
        total, smaller = sums[level], order[place + 1 :]
        sold = total > 0
        shares = sums[smaller][:, sold] / total[sold]
        if sold.sum() < _FEWEST_PERIODS or len(smaller) < 2:
            continue
        parts = smaller[_nonnegative_fit(shares.T) > 0.5]
        if len(parts) > 1 and _matches(total, sums[parts].sum(axis=0)):
            found[level] = parts
    return found


def _nonnegative_fit(columns: Floats) -> Floats:
    """Positive weights that bring the columns' sum near 1 in every row, by adding the best column in turn.

    SciPy's `nnls` would serve, but importing it takes longer than all the checks together.
    """
    rows, count = columns.shape
    # All shares are positive, so it is their movement that tells the parts from the rest.
    centred = np.vstack([columns - columns.mean(axis=0), columns.mean(axis=0) / 10])
    lengths, target = np.linalg.norm(centred, axis=0) + 1e-300, np.append(np.zeros(rows), 0.1)
    chosen, weights, left = np.zeros(0, dtype=np.int64), np.zeros(0), target
    for _ in range(2 * min(rows, count)):
        gain = left @ centred / lengths
        best = int(np.argmax(gain))
        if gain[best] < 1e-9 or best in chosen or len(chosen) >= rows:
            break
        chosen = np.append(chosen, best)
        while True:
            used = centred[:, chosen]
            weights = np.linalg.solve(used.T @ used + 1e-14 * np.eye(len(chosen)), used.T @ target)
            if weights.min() >= 0:
                break
            chosen = np.delete(chosen, np.argmin(weights))
        left = target - used @ weights
    return np.bincount(chosen, weights, count).astype(float)
