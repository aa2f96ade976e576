"""Time effects beside unit effects: an effect for each time cell, such as a week or an item's week.

    τ = C⁺ · D̃′W x,     C = D̃′W D̃

D are the cells' indicators, and a tilde removes the unit effects. Then x − D̃τ is free of both kinds of
effect. C ties two cells where a spell holds both. With few cells it is written out and inverted. With many,
conjugate gradients need only its products, each of which is one pass over the rows' codes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Floats, Ints, RunningTotal, ratio
from orthopanel._base.cells import cells_of, first_rows
from orthopanel._base.compiled import kernel
from orthopanel.design.block_diagonal import compact, inverse_of_ties
from orthopanel.design.chance import variance_ratio_limit
from orthopanel.design.layout import Layout, Rows, Variable
from orthopanel.design.products import group_sums
from orthopanel.design.reader import TIME_CELL, Arrays
from orthopanel.design.windows import Spells
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Workspace

# Up to this many cells, inverting C takes less time than a few passes over the rows.
FEW_CELLS = 2_000
# Where a few units' spells straddle two windows, they alone set one window's effects against the other's, and
# τ can be huge although D̃τ is not. A pattern is firm if the unit effects leave at least this share of it.
FIRM_SHARE = 0.03
# Beside a table each level of a categorical control is a variable, whose products grow with their square.
MOST_INDICATORS = 60
# Conjugate gradients stop once a step could explain less than this share of a column's sum of squares.
_SETTLED = 1e-16
# And below this share of its sum of squares before the unit effects, anything is rounding.
_ROUNDING = 1e-26
# A balanced panel takes no step, one with gaps about ten, and one of short overlapping lives some dozens.
_MOST_STEPS = 2_000
# The rows' codes are held between passes if they take less than this share of the memory limit.
_SHARE_FOR_CODES, _BYTES_OF_CODES = 0.25, 24


@dataclass(frozen=True)
class TimeCells:
    """The time cell, weight and spell of each row in a partition: all that time effects need of it."""

    cell: Ints
    weight: Floats | None
    # None without unit effects that are removed over all rows.
    spells: Spells | None

    @classmethod
    def of(cls, arrays: Arrays, spells: Spells | None) -> "TimeCells":
        """From rows that were read with their time cells."""
        return cls(arrays.codes[TIME_CELL].astype(np.int32), arrays.weight, spells)

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(len(self.cell)) if self.weight is None else self.weight

    def within(self, values: Floats) -> Floats:
        """Remove the unit effects from `values` in place, and return them. The last axis is the rows."""
        return self.spells.within(values, out=values) if self.spells else values

    def of_rows(self, effects: Floats) -> Floats:
        """Turn effects τ of the time cells into D̃τ: each row's time effect, net of unit effects.

        The last axis runs over the cells in `effects`, and over the rows in the result.
        """
        return self.within(effects.take(self.cell, axis=-1))

    def sums(self, values: Floats, cells: int) -> tuple[Ints, Floats]:
        """Sum `values` (series × rows), with weights, within each time cell that occurs out of all `cells`.

        Returns the numbers of those cells, and the sums as series × those cells.
        """
        place, keys = cells_of(self.cell, cells)
        return keys, _sum_by_cell(
            place, len(keys), values, np.zeros(0) if self.weight is None else self.weight
        )

    def remove(self, values: Floats) -> Floats:
        """Remove both unit and time effects from one series. The partition must hold all of the rows."""
        place, keys = cells_of(self.cell, int(self.cell.max()) + 1)
        own, left = replace(self, cell=place), self.within(values[None].copy())
        weights, least = np.bincount(place, self._weights).astype(float), _SETTLED * left**2 @ self._weights

        def times_ties(effects: Floats) -> Floats:
            return own.sums(own.of_rows(effects), len(keys))[1]

        right = own.sums(left, len(keys))[1]
        least += _ROUNDING * values**2 @ self._weights
        return (left - own.of_rows(_conjugate_gradients(times_ties, right, weights, least)))[0]

    def ties(self, cells: int) -> tuple[sparse.csr_array, Floats]:
        """Return this partition's contribution to C (cells × cells), and to each cell's Σ w."""
        weights = np.bincount(self.cell, self._weights, cells).astype(float)
        ties = sparse.diags_array(weights, format="csr")
        for _, shares in self._spell_shares(cells):
            each = compact(self._alike_spells_merged(shares))
            ties -= sparse.csr_array(each.T @ each)
        return ties, weights

    def _alike_spells_merged(self, shares: sparse.csr_array) -> sparse.csr_array:
        """Merge the equal rows of `shares` (spells × cells), leaving shares′ · shares as it was.

        Without weights, spells over the same run of cells have equal rows. One is kept, times √(their
        number).
        """
        if self.spells is None or self.weight is not None or self.spells.weight is not None:
            return shares
        starts, lengths = self.spells.starts, self.spells.lengths
        breaks = np.cumsum(np.diff(self.cell, prepend=0) != 1)
        is_run = breaks[starts + lengths - 1] == breaks[starts]
        keys = self.cell[starts].astype(np.int64) * (len(self.cell) + 1) + lengths
        kind, firsts = first_rows(np.where(is_run, keys, -1 - starts))
        return sparse.diags_array(np.sqrt(np.bincount(kind))) @ shares[firsts]

    def column_sums(self, layout: Layout, rows: Rows, cells: int, factor: Floats | None) -> sparse.csr_array:
        """Return D̃′ · diag(factor) · X, as cells × columns. With the weights as `factor`, that is D̃′WX."""
        if self.spells and self.spells.are_steady(rows.codes):
            # Then the unit effects can leave X in place of D: D̃′WX = D′WX̃.
            values = self.within(rows.values * ((1.0 if factor is None else factor) / self._weights))
            return group_sums(layout, Rows(values, rows.codes), self.weight, self.cell, cells)
        total = group_sums(layout, rows, factor, self.cell, cells)
        for scale, shares in self._spell_shares(cells):
            assert self.spells is not None
            scale = scale if factor is None else scale * factor
            total -= shares.T @ group_sums(layout, rows, scale, self.spells.codes(), shares.shape[0])
        return total

    def _spell_shares(self, cells: int) -> Iterator[tuple[Floats, sparse.csr_array]]:
        """Yield an orthonormal basis of the unit effects: first the levels, then any trends.

        Each comes as the rows' values s, with Σ w · s² = 1 in a spell, and as Σ w · s by spell and time cell.
        """
        if spells := self.spells:
            pointers = np.append(spells.starts, len(self.cell))
            for shape in spells.shapes():
                scale = shape / spells.each_row(np.sqrt(spells.weights()))
                yield (
                    scale,
                    sparse.csr_array(
                        (self._weights * scale, self.cell, pointers), (len(pointers) - 1, cells)
                    ),
                )


# Gives a partition's cells and its series × rows; with False, any series will do.
ReadSeries: TypeAlias = Callable[[Any, bool], tuple[TimeCells, Floats]]


@dataclass(frozen=True)
class TimeFit:
    """The estimated time effects of several series, and how much of each they explain."""

    # Series × cells: τ.
    effects: Floats
    # Series × series: τ′Cτ, what the effects explain. And each series' Σ w · x̃², and the rows and cells in
    # use.
    explained: Floats
    squares: Floats
    rows: int
    cells: int

    def innovations(self, targets: list[int], controls: list[int]) -> Floats:
        """Return the part of the targets' time effects that the controls' time effects do not predict.

        `targets` and `controls` are numbers of series, and the result is targets × cells.

        A control counts only if it varies between cells by more than chance, since each one takes a cell's
        worth of variation.
        """
        between = ratio(self.explained.diagonal(), self.squares) * self.rows / self.cells
        chosen = [j for j in controls if between[j] > variance_ratio_limit(self.cells)]
        scale = np.sqrt(self.explained.diagonal()[chosen])[:, None]
        among, across = (self.explained[np.ix_(chosen, each)] for each in (chosen, targets))
        slopes = np.linalg.lstsq(among / scale / scale.T, across / scale, rcond=1e-10)[0] / scale
        return self.effects[targets] - slopes.T @ self.effects[chosen]


def fit_time_effects(
    read: ReadSeries, items: Sequence[Any], rows: int, cells: int, workspace: Workspace
) -> TimeFit:
    """Estimate the time effects of several series, net of unit effects, over all partitions.

    `read` gives the time cells and the series of each of the `items`, which hold this many `rows` in all.
    Time effects beside unit effects are not unique, so it returns the solution with the least Σ w · τ².
    """
    is_direct = cells <= FEW_CELLS
    holds = (
        not (is_direct or workspace.is_remote)
        and _BYTES_OF_CODES * rows <= _SHARE_FOR_CODES * workspace.memory_limit
    )
    ties, held, total, squares, counted = RunningTotal[sparse.csr_array](), [], None, 0.0, 0
    for own, (keys, sums), of_squares, count, of_ties in workspace.map(
        "time effects", partial(_first_pass, read, cells, is_direct, holds), items
    ):
        total = np.zeros((len(sums), cells)) if total is None else total
        _add_columns(total, keys, sums)
        squares, counted = squares + of_squares, counted + count
        ties.add(of_ties)
        held.append(own)
    assert total is not None and isinstance(squares, np.ndarray)
    weights, right, (before, squares) = total[0], total[1:], squares[:, 1:]
    # What unit effects leave of a column that is constant in each unit is rounding, which has no time
    # effects.
    right[squares <= _ROUNDING * before] = 0.0

    def times_ties(effects: Floats) -> Floats:
        product = np.zeros(effects.shape)
        multiply = partial(_times_ties, None if holds else read, effects)
        for keys, sums in workspace.map("time effects", multiply, held if holds else items):
            _add_columns(product, keys, sums)
        return product

    if is_direct:
        effects = np.ascontiguousarray((inverse_of_ties(ties.value(), weights) @ right.T).T)
    else:
        effects = _conjugate_gradients(times_ties, right, weights, _SETTLED * squares + _ROUNDING * before)
    return TimeFit(effects, effects @ right.T, squares, counted, int(np.count_nonzero(weights)))


def _first_pass(read: ReadSeries, cells: int, with_ties: bool, holds: bool, item: Any) -> tuple[Any, ...]:
    """Read one partition, and return its five contributions to `fit_time_effects`.

    They are its `TimeCells` if `holds`; Σ w and D̃′Wx by cell; each series' sum of squares before and after
    unit effects; its number of rows; and its part of C if `with_ties`.
    """
    own, values = read(item, True)
    series = np.vstack([np.ones(len(own.cell)), values])

    def squares() -> Floats:
        return np.einsum("ij,ij->i", series if own.weight is None else series * own.weight, series)

    before = squares()
    own.within(series[1:])
    return (
        own if holds else None,
        own.sums(series, cells),
        np.array([before, squares()]),
        len(own.cell),
        own.ties(cells)[0] if with_ties else 0,
    )


def _times_ties(read: ReadSeries | None, effects: Floats, item: Any) -> tuple[Ints, Floats]:
    own: TimeCells = item if read is None else read(item, False)[0]
    return own.sums(own.of_rows(effects), effects.shape[1])


def _conjugate_gradients(
    times: Callable[[Floats], Floats], right: Floats, weights: Floats, least: Floats
) -> Floats:
    """Solves C τ = right for each series, preconditioned by the cells' weights, until r′W⁻¹r ≤ `least`."""
    shares, solution = ratio(np.ones(1), weights), np.zeros(right.shape)
    series, left = np.arange(len(right)), right.copy()
    direction = left * shares
    size = np.einsum("ij,ij->i", left, direction)
    for _ in range(_MOST_STEPS):
        if not (is_open := size > least[series]).all():
            series, left, direction, size = (each[is_open] for each in (series, left, direction, size))
        if len(series) == 0:
            return solution
        product = times(direction)
        steps = ratio(size, np.einsum("ij,ij->i", direction, product))
        # A series at a time, since the tables can be large.
        for j, step in enumerate(steps):
            solution[series[j]] += step * direction[j]
            left[j] -= step * product[j]
            before, size[j] = size[j], left[j] @ (scaled := left[j] * shares)
            direction[j] = scaled + size[j] / before * direction[j]
    raise DataError(
        f"The time effects did not settle in {_MOST_STEPS:,} steps, since few units link one period to the "
        "next. Use coarser model.time_effects, or a shorter model.window."
    )


@dataclass(frozen=True)
class TimeTable:
    """The time effects of some variables."""

    variables: list[Variable]
    fit: TimeFit

    @classmethod
    def over(
        cls,
        variables: list[Variable],
        read: Callable[[Any, bool], Arrays],
        spells: Callable[[Arrays], Spells | None],
        items: Sequence[Any],
        rows: int,
        cells: int,
        workspace: Workspace,
    ) -> "TimeTable":
        """Estimate the time effects of these variables over the partitions `items`.

        `read(item, True)` gives a partition's rows, and with False it may skip their numeric columns.
        `spells` gives the rows that share a unit effect. `rows` and `cells` count the panel's rows and time
        cells.
        """
        distinct = list({_key(each): each for each in variables if each.columns}.values())
        series = partial(_read_variables, distinct, read, spells)
        return cls(distinct, fit_time_effects(series, items, rows, cells, workspace))

    def place(self, variable: Variable) -> int | None:
        """Return the variable's row in `fit.effects`, or None if the table lacks it."""
        return next((j for j, each in enumerate(self.variables) if _key(each) == _key(variable)), None)

    def of_rows(self, variables: list[Variable], arrays: Arrays) -> Floats:
        """Look up each variable's time effect in each row, as variables × rows. The constant's is zero."""
        out = np.zeros((len(variables), arrays.count))
        for row, variable in zip(out, variables, strict=True):
            if variable.columns:
                self.fit.effects[self.place(variable)].take(arrays.codes[TIME_CELL], out=row, mode="clip")
        return out


def _key(variable: Variable) -> Variable:
    """A single column has the same time effects wherever it is centred."""
    return Variable(variable.columns) if len(variable.columns) == 1 else variable


def _read_variables(
    variables: list[Variable],
    read: Callable[[Any, bool], Arrays],
    spells: Callable[[Arrays], Spells | None],
    item: Any,
    with_values: bool,
) -> tuple[TimeCells, Floats]:
    arrays = read(item, with_values)
    values = arrays.rows(Layout(variables if with_values else [], [], [])).values
    return TimeCells.of(arrays, spells(arrays) if arrays.count else None), values


@kernel
def _sum_by_cell(place: Ints, places: int, values: Floats, weight: Floats) -> Floats:
    """Series × places: Σ w · x. `weight` is empty where there is none."""
    out = np.zeros((len(values), places))
    for series in range(len(values)):
        for row in range(len(place)):
            out[series, np.uint64(place[row])] += values[series, row] * (weight[row] if len(weight) else 1.0)
    return out


@kernel
def _add_columns(total: Floats, columns: Ints, sums: Floats) -> None:
    for series in range(len(sums)):
        for place in range(len(columns)):
            total[series, np.uint64(columns[place])] += sums[series, place]
