"""How well the first stage predicts held-out rows, and how much treatment variation it leaves."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Additive, Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.design.dictionary import Equation
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.modifiers import Modifiers
from orthopanel.stages.s4_residuals.predicting import HeldOutRows

_PROBABILITY_BINS = 1000
_EXTREME_PROBABILITY = 0.01
_EXTREME_SHARE = 0.10
_LITTLE_VARIATION = 0.02
_NEARLY_FITTED = 0.999


@dataclass(frozen=True)
class ResidualSums(Additive):
    """One equation's weighted sums."""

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

    def variation(self) -> float:
        """Σ w (target − its mean)²."""
        return float(self.target_square.sum() - self.target_sum.sum() ** 2 / self.weight.sum())

    def r_squared(self) -> float:
        """1 − Σ w · residual² / variation."""
        return float(1 - self.residual_square.sum() / max(self.variation(), 1e-300))


def sum_residuals(
    rows: HeldOutRows, equation: Equation, folds: int, groupings: list[Grouping], is_probability: bool
) -> ResidualSums:
    """The products of (1, residual, target) by fold, and of the first two by level and fold."""
    arrays, fold = rows.arrays, rows.fold.astype(np.int32)

    def products(values: Floats, group: Ints, groups: int) -> Floats:
        out, every = np.zeros((groups, len(values), len(values))), np.arange(len(values))
        add_grouped_products(out, group, arrays.weighted(values), every, values, every, True)
        return out

    target, residual = arrays.numbers[equation.name], rows.residuals[equation.name]
    series = np.array([np.ones(arrays.count), residual, target - equation.centre])
    table = products(series, fold, folds)
    levels = [products(series[:2], arrays.codes[g.name] * folds + fold, g.size * folds) for g in groupings]
    by_level = np.concatenate([table[:, :2, :2], *levels]).reshape(-1, folds, 2, 2)
    probabilities = np.clip(target - residual, 0, 1) if is_probability else np.zeros(0)
    counts = np.histogram(probabilities, _PROBABILITY_BINS, (0, 1))[0]
    by_fold = table[:, 0, 0], table[:, 0, 2], table[:, 2, 2], table[:, 1, 1]
    return ResidualSums(*by_fold, by_level[..., 0, 0], by_level[..., 1, 1], counts)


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
    """Held-out probabilities of treatment, to the nearest thousandth."""
    edge, counts = round(_EXTREME_PROBABILITY * _PROBABILITY_BINS), sums.probability_counts
    shares, filled = counts / counts.sum(), np.flatnonzero(counts)
    quantiles = (np.searchsorted(np.cumsum(shares), [0.05, 0.5, 0.95]) + 0.5) / _PROBABILITY_BINS
    return {
        "treatment": treatment,
        "lowest": float(filled[0] / _PROBABILITY_BINS),
        **dict(zip(("quantile_05", "median", "quantile_95"), quantiles.tolist(), strict=True)),
        "highest": float((filled[-1] + 1) / _PROBABILITY_BINS),
        "extreme_share": float(shares[:edge].sum() + shares[-edge:].sum()),
    }


def poor_fit_warnings(r_squared: dict[str, float], rows: float, effect_noise: float) -> list[Notice]:
    """Where there is nothing to predict, estimating unit effects alone takes `effect_noise` off R²."""
    allowance = 0.05 + 1.5 * effect_noise + 20 / rows
    message = (
        "On held-out rows the first stage predicts '{}' worse than its mean does (R² {:.2f}). Look for a "
        "trend or a break, and try model.time_effects, fewer controls or another first_stage.learner."
    )
    return [
        Notice("poor_first_stage", message.format(*fit)) for fit in r_squared.items() if fit[1] < -allowance
    ]


def variation_warnings(
    name: str, sums: ResidualSums, modifiers: Modifiers, dead: Flags, relative_noise: Floats, time_folds: bool
) -> list[Notice]:
    """The levels in which Σ w · V̂² is small, or lies mostly in one time block."""
    labels, warnings = ["all rows", *modifiers.terms[1 : modifiers.first_continuous]], []
    squares, weight = sums.level_square, sums.level_weight.sum(axis=1)
    total = squares.sum(axis=1)
    usual = weight * total[0] / weight[0]
    little = ~dead & ((total < _LITTLE_VARIATION * usual) | (relative_noise < _LITTLE_VARIATION))
    little[0] = sums.r_squared() > _NEARLY_FITTED
    if little.any():
        message = (
            f"Little variation in '{name}' is left after the controls in {_named(labels, little)}, so "
            "those effects are imprecise and easily biased. Merge groups in model.heterogeneity, or "
            "check model.controls."
        )
        warnings.append(Notice("little_treatment_variation", message))
    busiest = squares.argmax(axis=1)
    row_share = sums.level_weight[np.arange(len(busiest)), busiest] / np.maximum(weight, 1e-300)
    bunched = ~dead & (squares.max(axis=1) > np.maximum(0.6, 2.5 * row_share) * total) & (weight >= 50)
    if time_folds and bunched.any():
        message = (
            f"'{name}' varies in few periods: one time block holds most of its variation in "
            f"{_named(labels, bunched)}. Anything else that happened then is confounded with it. Add "
            "periods, or controls for that time in model.controls."
        )
        warnings.append(Notice("treatment_varies_in_few_periods", message))
    return warnings


def overlap_warnings(overlaps: list[dict[str, float | str]]) -> list[Notice]:
    """The treatments whose probability is often close to 0 or 1."""
    message = (
        "Poor overlap: the controls separate treated from untreated rows; for {extreme_share:.0%} of them "
        "the probability of '{treatment}' is below 1% or above 99%. Those rows say almost nothing about the "
        "effect. Restrict data.where to rows where both states occur."
    )
    poor = [each for each in overlaps if float(each["extreme_share"]) > _EXTREME_SHARE]
    return [Notice("poor_overlap", message.format(**each)) for each in poor]


def _named(labels: list[str], chosen: Flags) -> str:
    return labels[0] if chosen[0] else name_some([labels[position] for position in np.flatnonzero(chosen)])
