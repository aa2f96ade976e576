"""Local unit effects: time is cut into windows, and each unit has a level of its own in each.

A spell is one unit's rows in one window. Removing a spell's mean from every column, and with trends its
line in time, needs no training rows. It is sound because V is uncorrelated with U at every lead and lag.
Local effects, and then time effects, are removed over all rows. Only the slopes are cross-fitted.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import cells_of, run_starts
from orthopanel._base.compiled import kernel
from orthopanel.design.block_diagonal import compact, inverse_of_ties
from orthopanel.design.blocks import BlockSums, sum_blocks
from orthopanel.design.layout import Layout, Rows
from orthopanel.design.products import group_sums
from orthopanel.design.reader import Arrays
from orthopanel.solvers.gram import DENSE_SHARE

# The mean of fewer rows takes over a quarter of their variation, so they join the next spell or the last.
_FEWEST_ROWS = 4
_ABSENT = np.zeros(0)


@dataclass(frozen=True)
class Spells:
    """The runs of consecutive rows that share a unit effect, given by their first rows and lengths."""

    starts: Ints
    lengths: Ints
    weight: Floats | None
    # Each row's time from its spell's middle, scaled to Σ w · trend² = Σ w. Zero in a spell without a trend.
    trend: Floats | None = None

    @classmethod
    def of(cls, arrays: Arrays, starts: Ints | None = None) -> "Spells":
        """The runs that begin at `starts`; by default, whole units."""
        if starts is None:
            starts = run_starts(arrays.unit)
        return cls(starts, np.diff(starts, append=arrays.count), arrays.weight)

    def each_row(self, values: np.ndarray) -> np.ndarray:
        """From a value for each spell, on the last axis, to one for each row."""
        return np.repeat(values, self.lengths, axis=-1)

    def codes(self) -> Ints:
        """Each row's spell."""
        return self.each_row(np.arange(len(self.starts)))

    def are_steady(self, codes: Ints) -> bool:
        """Whether `codes` (factors × rows) are constant within every spell."""
        return bool((codes == self.each_row(codes[:, self.starts])).all())

    def weights(self) -> Floats:
        """Σ w over each spell."""
        return (
            self.lengths.astype(float) if self.weight is None else np.add.reduceat(self.weight, self.starts)
        )

    def means(self, values: Floats) -> Floats:
        """Σ w · x / Σ w over each spell, along the last axis."""
        weighted = values if self.weight is None else values * self.weight
        return np.add.reduceat(weighted, self.starts, axis=-1) / self.weights()

    def within(self, values: Floats, out: Floats | None = None) -> Floats:
        """Return `values` less each spell's weighted mean, and less its line in time if it has a trend.

        The last axis is the rows. The result is written to `out` if that is given, which may be `values`
        itself.
        """
        values = np.ascontiguousarray(values, dtype=np.float64)
        out = np.empty(values.shape) if out is None else out
        weight, trend = (_ABSENT if each is None else each for each in (self.weight, self.trend))
        for source, result in zip(np.atleast_2d(values), np.atleast_2d(out), strict=True):
            _remove_effects(result, source, self.starts, self.lengths, weight, trend)
        return out

    def shapes(self) -> list[Floats]:
        """Return the regressors of a spell's effect, by row: the constant, and the trend if there is one.

        The local effect of x is Σ shape · (the spell's mean of shape · x).
        """
        return [np.ones(self.lengths.sum()), *([] if self.trend is None else [self.trend])]

    def parameters(self) -> Ints:
        """Return the number of parameters in each spell's effect: 1, or 2 with a trend."""
        return 1 + (self.lengths >= _FEWEST_ROWS) * (self.trend is not None)

    def with_trend(self, time: Ints) -> "Spells":
        """Return these spells with a linear trend in each row's `time`. A very short spell gets none."""
        centred = self.within(time.astype(float)) * self.each_row(self.lengths >= _FEWEST_ROWS)
        spread = np.sqrt(self.means(centred**2))
        return replace(self, trend=centred / self.each_row(np.where(spread > 0, spread, 1.0)))


@dataclass(frozen=True)
class Windows:
    """How time is cut for local effects, and whether a spell has a trend."""

    # In periods of the calendar. None is one window for all time.
    length: int | None = None
    # For each period that occurs: its window; and, only with trends, its number in the calendar.
    of_period: Ints | None = None
    calendar: Ints | None = None
    # Whether the windows keep their places as the panel grows.
    is_anchored: bool = False

    @classmethod
    def anchored(cls, calendar: Ints, used: Ints, length: int) -> "Windows":
        """Windows of exactly `length`, counted from the calendar's start, whichever periods are in use.

        So neither a new period nor another filter moves them. At either end, too few periods for a spell
        join the window beside them.
        """
        first, last = calendar[np.flatnonzero(used)[[0, -1]]].tolist()
        spare = min(_FEWEST_ROWS, length) - 1
        earliest, latest = (first + spare) // length, (last - spare) // length
        if latest <= earliest:
            return cls()
        return cls(length, np.clip(calendar // length, earliest, latest).astype(np.int64), is_anchored=True)

    @classmethod
    def cut(cls, calendar: Ints, used: Ints, length: int) -> "Windows":
        """As many equal windows of `length` or more as fit between the first and last period in use."""
        first, last = calendar[np.flatnonzero(used)[[0, -1]]].tolist()
        span = last - first + 1
        if span < 2 * length:
            return cls()
        return cls(length, ((calendar - first) * (span // length) // span).astype(np.int64))

    @property
    def has_trends(self) -> bool:
        """Whether each spell has a line in time, and not only a level."""
        return self.calendar is not None

    def spells(self, arrays: Arrays, starts: Ints | None = None) -> Spells:
        """Cut the rows into spells, one for each unit and window, or at the given `starts`.

        Too few rows for a spell join the unit's neighbouring window, but never across an empty one.
        """
        if starts is None and self.length is not None and self.of_period is not None:
            found, fewest = np.empty(arrays.count, dtype=np.int64), min(_FEWEST_ROWS, self.length)
            count = _find_starts(found, arrays.unit, arrays.period, self.of_period, fewest)
            starts = found[:count].copy()
        spells = Spells.of(arrays, starts)
        return spells if self.calendar is None else spells.with_trend(self.calendar[arrays.period])

    def spells_among(self, arrays: Arrays, chosen: Flags) -> Spells:
        """Return the spells that the `chosen` rows alone would form, extended to cover all rows.

        The other rows have no weight in them.
        """
        own = self.spells(arrays.without_columns().take(chosen))
        starts, trend = np.append(0, np.flatnonzero(chosen)[own.starts[1:]]), None
        if own.trend is not None:
            trend = np.zeros(arrays.count)
            trend[chosen] = own.trend
        return replace(Spells.of(arrays, starts), weight=arrays.weighted(chosen.astype(float)), trend=trend)


@kernel
def _find_starts(starts: Ints, unit: Ints, period: Ints, of_period: Ints, fewest: int) -> int:
    """Write the first row of each spell to `starts`, and return the number of spells."""
    count, first, last_unit, last_window = 0, 0, -1, 0
    for row in range(len(unit) + 1):
        own, window = (int(unit[row]), of_period[period[row]]) if row < len(unit) else (-1, 0)
        if own != last_unit or window - last_window > 1:
            if count and starts[count - 1] > first and row - starts[count - 1] < fewest:
                count -= 1
            if row < len(unit):
                starts[count] = first = row
                count += 1
        elif window != last_window and row - starts[count - 1] >= fewest:
            starts[count] = row
            count += 1
        last_unit, last_window = own, window
    return count


@kernel
def _remove_effects(
    out: Floats, values: Floats, starts: Ints, lengths: Ints, weight: Floats, trend: Floats
) -> None:
    """Write `values` less each spell's mean and trend to `out`. An absent `weight` or `trend` is empty."""
    is_weighted = len(weight) > 0
    for spell in range(len(starts)):
        first, stop = np.uint64(starts[spell]), np.uint64(starts[spell] + lengths[spell])
        total = size = slope = 0.0
        for row in range(first, stop):
            own = weight[row] if is_weighted else 1.0
            total, size = total + own * values[row], size + own
        mean = total / size
        for row in range(first, stop):
            out[row] = values[row] - mean
        if len(trend):
            for row in range(first, stop):
                slope += (weight[row] if is_weighted else 1.0) * out[row] * trend[row]
            slope /= size
            for row in range(first, stop):
                out[row] -= slope * trend[row]


def spell_means(layout: Layout, rows: Rows, spells: Spells) -> list[sparse.csr_array]:
    """Return each spell's weighted mean of shape · x, as spells × columns, for each of `Spells.shapes`."""
    codes, shares = spells.codes(), spells.each_row(1 / spells.weights())
    weight = shares if spells.weight is None else shares * spells.weight
    return [group_sums(layout, rows, weight * shape, codes, len(spells.starts)) for shape in spells.shapes()]


@dataclass(frozen=True)
class SpellMeans:
    """Each spell's means of the design's columns, from which any equation's local effects follow.

    `means` is the result of `spell_means`, cut down to the `columns` that occur in these rows.
    """

    spells: Spells
    columns: Ints
    means: list[sparse.csr_array]
    # Where the coefficients hold no time effects: the variables' own, less their local effects.
    time_effects: tuple[Layout, Rows] | None = None

    @classmethod
    def of(cls, layout: Layout, rows: Rows, spells: Spells) -> "SpellMeans":
        means = spell_means(layout, rows, spells)
        columns = cells_of(means[0].indices, layout.size)[1]
        return cls(spells, columns, [each[:, columns] for each in means])

    def values(self, target: int, coefficients: Floats, fold: Ints) -> Floats:
        """Return each row's local effect ξ: its spell's mean, or line, of the column `target` less x′θ.

        `coefficients` is folds × columns, and each row takes the θ of its own `fold`.
        """
        spells, weights = self.spells, (self.columns == target)[:, None] - coefficients.T[self.columns]
        place = spells.each_row(np.arange(len(spells.starts)) * len(coefficients)) + fold
        levels, *slopes = ((means @ weights).take(place) for means in self.means)
        if self.time_effects:
            layout, rows = self.time_effects
            levels += rows.values[layout.variable_of(target)] - layout.predict(rows, coefficients, fold)
        return levels if spells.trend is None else levels + slopes[0] * spells.trend


def within_matrix(layout: Layout, rows: Rows, spells: Spells) -> sparse.csr_array:
    """Return the design matrix (rows × columns), with the local effects removed from each column."""
    pairs = zip(spells.shapes(), spell_means(layout, rows, spells), strict=True)
    return layout.matrix(rows) - sum(
        sparse.diags_array(shape) @ means[spells.codes()] for shape, means in pairs
    )


def sum_local_blocks(
    layout: Layout, rows: Rows, spells: Spells, block: Ints, blocks: int, keep_rows: bool
) -> BlockSums:
    """For each block, Σ w x̃ x̃′, where x̃ is x less its local effect over the rows of all blocks."""
    weight = np.ones(len(block)) if spells.weight is None else spells.weight
    # An indicator that is constant in every spell can be multiplied in afterwards.
    is_steady = spells.are_steady(rows.codes)
    summed = Rows(spells.within(rows.values), rows.codes) if is_steady else rows
    sums = sum_blocks(layout, summed, spells.weight, block, blocks, None, keep_rows)
    if not is_steady and sums.products is None:
        sums = replace(sums, rows=sparse.diags_array(np.sqrt(weight)) @ within_matrix(layout, rows, spells))
    elif not is_steady:
        sums = replace(
            sums, products=sums.products - _of_effects(layout, rows, spells, weight, block, blocks)
        )
    return with_absorbed_rows(sums, spells, block)


def with_absorbed_rows(sums: BlockSums, spells: Spells, block: Ints) -> BlockSums:
    """The sums, with the number of rows that the spells' effects use up in each block."""
    absorbed = np.bincount(block, spells.each_row(spells.parameters() / spells.lengths), sums.blocks)
    return replace(sums, totals=np.column_stack([sums.totals[:, :3], absorbed]))


def _of_effects(
    layout: Layout, rows: Rows, spells: Spells, weight: Floats, block: Ints, blocks: int
) -> sparse.csr_array:
    """For each block, H′M + M′H: what local effects add to Σ w x x′.

    M holds each spell's means of shape · x, and H its Σ w · shape · (x − ½ its local effect) in that block.
    """
    piece, keys = cells_of(spells.codes(), len(spells.starts), block, blocks)
    shapes, means = spells.shapes(), [each[keys // blocks] for each in spell_means(layout, rows, spells)]
    halves = []
    for shape in shapes:
        overlaps = (sparse.diags_array(np.bincount(piece, weight * shape * other)) for other in shapes)
        effects = sum(overlap @ each for overlap, each in zip(overlaps, means, strict=True))
        halves.append(group_sums(layout, rows, weight * shape, piece, len(keys)) - 0.5 * effects)
    all_halves, all_means = sparse.vstack(halves, format="csr"), sparse.vstack(means, format="csr")
    is_dense, products = all_means.nnz > DENSE_SHARE * np.prod(all_means.shape), []
    for chosen in (np.flatnonzero(np.tile(keys % blocks == each, len(shapes))) for each in range(blocks)):
        left, right = all_halves[chosen], all_means[chosen]
        half = left.toarray().T @ right.toarray() if is_dense else left.T @ right
        products.append(sparse.csr_array(half + half.T))
    by_column = np.arange(blocks * layout.size).reshape(blocks, -1).T.ravel()
    return sparse.vstack(products, format="csr")[by_column]


def without_time_effects(sums: BlockSums, dummies: Ints) -> BlockSums:
    """Return the sums with every column's time effects τ = (D′D)⁺ D′X stored in `time_effects`.

    D is the columns `dummies`. Both D and X are already free of unit effects.
    """
    assert sums.magnitudes is not None
    everything, size = np.ones(sums.blocks, dtype=bool), sums.magnitudes.shape[1]
    if sums.products is None:
        whole = sums.rows_of(everything)
        products = sparse.csr_array(whole[:, dummies].T @ whole)
    else:
        products = sparse.csr_array(sums.products_of(everything)[dummies])
    inverse = inverse_of_ties(products[:, dummies], sums.magnitudes[:, dummies].sum(axis=0))
    is_other = sparse.diags_array(~np.isin(np.arange(size), dummies) * 1.0)
    effects = sparse.csr_array(compact(inverse) @ compact(products @ is_other))
    return replace(sums, time_effects=sparse.eye_array(size, format="csr")[dummies].T.tocsr() @ effects)
