"""How well the first stage predicts held-out rows, and how much treatment variation it leaves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Additive, Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel._base.notices import Notice, name_some
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.products import grouped_products
from orthopanel.design.regression import Equation
from orthopanel.stages.s4_residuals.predicting import HeldOutRows

PROBABILITY_BINS = 1000
LEADING_UNITS = 3
_EXTREME_PROBABILITY = 0.01
_EXTREME_SHARE = 0.10
_LITTLE_VARIATION = 0.02
_NEARLY_FITTED = 0.999
# Up to three units stand for a group when they carry this share of its estimate, at this multiple of
# their share of its rows.
_CARRIED_SHARE = 0.4
_CARRIED_MULTIPLE = 3.0


@dataclass(frozen=True)
class LeadingUnits:
    """For each level, the units with the largest Σ w · V̂² there, largest first."""

    # Levels × LEADING_UNITS: that sum, and Σ w.
    square: Floats
    weight: Floats

    @classmethod
    def among(cls, level: Ints, square: Floats, weight: Floats, levels: int) -> "LeadingUnits":
        """Pick each level's leading units. The arrays have an entry for each unit in each level."""
        order = np.lexsort((-square, level))
        rank = np.arange(len(order)) - np.searchsorted(level[order], level[order])
        chosen, out = order[rank < LEADING_UNITS], np.zeros((2, levels, LEADING_UNITS))
        out[:, level[chosen], rank[rank < LEADING_UNITS]] = square[chosen], weight[chosen]
        return cls(out[0], out[1])

    def __add__(self, other: "LeadingUnits") -> "LeadingUnits":
        levels, out = np.flatnonzero(other.weight[:, 0]), np.array([self.square, self.weight])
        both = np.dstack([out[:, levels], [other.square[levels], other.weight[levels]]])
        largest = np.argsort(-both[:1], axis=2, kind="stable")[:, :, :LEADING_UNITS]
        out[:, levels] = np.take_along_axis(both, largest, axis=2)
        return LeadingUnits(out[0], out[1])


@dataclass(frozen=True)
class ResidualSums(Additive):
    """The weighted sums of one equation's target and held-out residuals, which add up over partitions."""

    # By fold.
    weight: Floats
    target_sum: Floats
    target_square: Floats
    residual_square: Floats
    # (All rows, then for a treatment each level) × folds: Σ w, and Σ w · residual².
    level_weight: Floats
    level_square: Floats
    # Rows in each bin of the predicted probability.
    probability_counts: Ints
    leading: LeadingUnits

    def variation(self) -> float:
        """Σ w (target − its mean)²."""
        return float(self.target_square.sum() - self.target_sum.sum() ** 2 / self.weight.sum())

    def r_squared(self) -> float:
        """1 − Σ w · residual² / variation."""
        return float(1 - self.residual_square.sum() / max(self.variation(), 1e-300))


def sum_residuals(
    rows: HeldOutRows, equation: Equation, folds: int, modifiers: Modifiers | None
) -> ResidualSums:
    """Sum one equation's residuals and target over a partition's rows, for each of `folds` folds.

    `modifiers` is given only for a treatment, whose residuals are then also summed by group and by unit.
    """
    groupings = modifiers.groupings if modifiers else []
    arrays, fold = rows.arrays, rows.fold.astype(np.int32)
    target, residual = arrays.numbers[equation.name], rows.residuals[equation.name]
    series = np.empty((3, arrays.count))
    series[0], series[1] = 1.0, residual
    np.subtract(target, equation.centre, out=series[2])
    table = grouped_products(series, arrays.weight, fold, folds)
    by_level = np.zeros((2, 1 + sum(each.size for each in groupings), folds))
    by_level[:, 0] = table[:, 0, 0], table[:, 1, 1]
    cuts = [(modifiers.starts[g.name], arrays.codes[g.name], g.size) for g in groupings if modifiers]
    for start, codes, size in cuts:
        cell, keys = cells_of(codes, size, fold, folds)
        own = grouped_products(series[:2], arrays.weight, cell, len(keys))
        by_level[:, start + keys // folds, keys % folds] = np.einsum("cii->ic", own)
    probabilities = np.clip(rows.probabilities.get(equation.name, np.zeros(0)), 0, 1)
    counts = np.histogram(probabilities, PROBABILITY_BINS, (0, 1))[0]
    by_fold = table[:, 0, 0], table[:, 0, 2], table[:, 2, 2], table[:, 1, 1]
    entries = [np.zeros((3, 0))]
    # Without groups, the overall effect is the one in which units count by their variation.
    for start, codes, size in (cuts or [(0, 0 * fold, 1)]) if modifiers and arrays.count else ():
        cell, keys = cells_of(arrays.unit, int(arrays.unit[-1]) + 1, codes, size)
        own = grouped_products(series[:2], arrays.weight, cell, len(keys))
        entries.append(np.array([start + keys % size, own[:, 1, 1], own[:, 0, 0]]))
    level, square, weight = np.hstack(entries)
    leading = LeadingUnits.among(level.astype(np.int64), square, weight, by_level.shape[1])
    return ResidualSums(*by_fold, by_level[0], by_level[1], counts, leading)


@dataclass(frozen=True)
class Levels:
    """One treatment's rows of the effects table: all rows, then each level."""

    treatment: str
    position: int
    modifiers: Modifiers
    # The levels that have no effect, and so get no further warning.
    dead: Flags

    def warnings(self, code: str, chosen: Flags, message: Callable[[str], str]) -> list[Notice]:
        """One warning for the chosen levels, if there are any. `message` is given their names."""
        rows = np.flatnonzero(chosen & ~self.dead)
        if len(rows) == 0:
            return []
        names = "all rows" if rows[0] == 0 else name_some([self.modifiers.terms[row] for row in rows])
        return [Notice(code, message(names), tuple((rows + self.position * len(chosen)).tolist()))]


def held_out_table(rounds: list[dict[str, ResidualSums]]) -> pl.DataFrame:
    """Each fold's root mean squared residual, and its R² against the mean of all rows."""
    rows = []
    for repeat, by_equation in enumerate(rounds):
        for name, sums in by_equation.items():
            mean = sums.target_sum.sum() / sums.weight.sum()
            about_mean = sums.target_square - 2 * mean * sums.target_sum + mean**2 * sums.weight
            for fold in np.flatnonzero(sums.weight).tolist():
                square, total = sums.residual_square[fold], about_mean[fold]
                r_squared = float(1 - square / total) if total > 0 else None
                rows.append((repeat, fold, name, float(np.sqrt(square / sums.weight[fold])), r_squared))
    keys = {"repeat": pl.Int64, "fold": pl.Int64, "equation": pl.String}
    schema = pl.Schema({**keys, "rmse": pl.Float64, "r2": pl.Float64})
    return pl.DataFrame(sorted(rows, key=lambda row: row[:2]), schema=schema, orient="row")


def overlap(treatment: str, sums: ResidualSums) -> dict[str, float | str]:
    """Summarise a binary treatment's held-out probabilities: range, quantiles, and the share near 0 or 1."""
    edge, counts = round(_EXTREME_PROBABILITY * PROBABILITY_BINS), sums.probability_counts
    shares, filled = counts / counts.sum(), np.flatnonzero(counts)
    quantiles = (np.searchsorted(np.cumsum(shares), [0.05, 0.5, 0.95]) + 0.5) / PROBABILITY_BINS
    return {
        "treatment": treatment,
        "lowest": float(filled[0] / PROBABILITY_BINS),
        **dict(zip(("quantile_05", "median", "quantile_95"), quantiles.tolist(), strict=True)),
        "highest": float((filled[-1] + 1) / PROBABILITY_BINS),
        "extreme_share": float(shares[:edge].sum() + shares[-edge:].sum()),
    }


def poor_fit_warnings(r_squared: dict[str, float], rows: float, effect_noise: float) -> list[Notice]:
    """Warn of each equation whose held-out R² is clearly negative.

    Where there is nothing to predict, estimating unit effects alone takes `effect_noise` off R², so that much
    is allowed.
    """
    allowance = 0.05 + 1.5 * effect_noise + 20 / rows
    message = (
        "On held-out rows the first stage predicts '{}' worse than its mean does (R² {:.2f}). Look for a "
        "trend or a break, and try model.time_effects, fewer controls or another first_stage.learner."
    )
    return [
        Notice("poor_first_stage", message.format(*fit)) for fit in r_squared.items() if fit[1] < -allowance
    ]


def little_variation_warnings(levels: Levels, sums: ResidualSums, relative_noise: Floats) -> list[Notice]:
    """Warn of the levels in which the mean of w · V̂² is a small share of that over all rows.

    `relative_noise` is the same share from each level's own regression on the controls. Either can warn.
    """
    total, weight = sums.level_square.sum(axis=1), sums.level_weight.sum(axis=1)
    little = (total < _LITTLE_VARIATION * weight * total[0] / weight[0]) | (
        relative_noise < _LITTLE_VARIATION
    )
    little[0] = sums.r_squared() > _NEARLY_FITTED
    return levels.warnings(
        "little_treatment_variation",
        little,
        lambda names: (
            f"Little variation in '{levels.treatment}' is left after the controls in {names}, so those "
            "effects are imprecise and easily biased. Merge groups in model.heterogeneity, or check "
            "model.controls."
        ),
    )


def few_period_warnings(levels: Levels, sums: ResidualSums) -> list[Notice]:
    """Warn of the levels in which one time block holds most of Σ w · V̂², far beyond its share of rows."""
    squares, weight = sums.level_square, sums.level_weight.sum(axis=1)
    row_share = sums.level_weight[np.arange(len(weight)), squares.argmax(axis=1)] / np.maximum(weight, 1e-300)
    bunched = (squares.max(axis=1) > np.maximum(0.6, 2.5 * row_share) * squares.sum(axis=1)) & (weight >= 50)
    return levels.warnings(
        "treatment_varies_in_few_periods",
        bunched,
        lambda names: (
            f"'{levels.treatment}' varies in few periods: one time block holds most of its variation in "
            f"{names}. Anything else that happened then is confounded with it. Add periods, or controls "
            "for that time in model.controls."
        ),
    )


def few_unit_warnings(levels: Levels, sums: ResidualSums, weighed: str) -> list[Notice]:
    """Warn of the groups whose estimate is carried by up to three units with a small share of its rows.

    A unit's share of the estimate is its share of Σ w · V̂². `weighed` names what the weights w count, for
    the message.
    """
    carried = sums.leading.square.cumsum(axis=1) / np.maximum(sums.level_square.sum(axis=1), 1e-300)[:, None]
    rows = sums.leading.weight.cumsum(axis=1) / np.maximum(sums.level_weight.sum(axis=1), 1e-300)[:, None]
    carried *= (carried > np.maximum(_CARRIED_SHARE, _CARRIED_MULTIPLE * rows)) & ~levels.dead[:, None]
    level, count = np.unravel_index(carried.argmax(), carried.shape)
    return levels.warnings(
        "few_units",
        carried.any(axis=1),
        lambda names: (
            f"Units count by how much '{levels.treatment}' varies in them, and a few carry the effect for "
            f"{names}: in the worst case, {count + 1} with {rows[level, count]:.0%} of {weighed} carry "
            f"{carried[level, count]:.0%} of the estimate. It describes them more than their group. Use "
            "finer groups to tell them apart."
        ),
    )


def overlap_warnings(overlaps: list[dict[str, float | str]]) -> list[Notice]:
    """Warn of the treatments whose probability is often close to 0 or 1."""
    message = (
        "Poor overlap: the controls separate treated from untreated rows; for {extreme_share:.0%} of them "
        "the probability of '{treatment}' is below 1% or above 99%. Those rows say almost nothing about the "
        "effect. Restrict data.where to rows where both states occur."
    )
    poor = [each for each in overlaps if float(each["extreme_share"]) > _EXTREME_SHARE]
    return [Notice("poor_overlap", message.format(**each)) for each in poor]
