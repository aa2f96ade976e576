"""How well the first stage predicts held-out rows, and how much treatment variation it leaves."""

from dataclasses import dataclass, fields

import numpy as np
import polars as pl

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.design.kernels import add_grouped_products
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.reader import Arrays
from orthopanel.notices import Notice, name_some

_PROBABILITY_BINS = 1000
_EXTREME_PROBABILITY = 0.01
_EXTREME_SHARE = 0.10
_LITTLE_VARIATION = 0.02
_NEARLY_FITTED = 0.999


@dataclass(frozen=True)
class ResidualSums:
    """Weighted sums, which add up over partitions."""

    # By fold; then equations × folds.
    weight: Floats
    target_sum: Floats
    target_square: Floats
    residual_square: Floats
    # (All rows, then each level) × folds; then the same for each treatment's squared residual.
    group_weight: Floats
    group_square: Floats
    # Treatments × bins of the predicted probability: rows.
    probability_counts: Floats

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def variation(self) -> Floats:
        return self.target_square.sum(axis=1) - self.target_sum.sum(axis=1) ** 2 / self.weight.sum()

    def r_squared(self) -> Floats:
        return 1 - self.residual_square.sum(axis=1) / np.maximum(self.variation(), 1e-300)


def sum_residuals(
    arrays: Arrays,
    fold: Ints,
    folds: int,
    targets: list[Floats],
    residuals: Floats,
    treatments: int,
    modifiers: Modifiers,
    probabilities: list[Floats],
) -> ResidualSums:
    def products(values: Floats, group: Ints, groups: int) -> Floats:
        out, every = np.zeros((groups, len(values), len(values))), np.arange(len(values))
        add_grouped_products(out, group, arrays.weighted(values), every, values, every, True)
        return out

    fold = fold.astype(np.int32)
    series = np.ones((3, arrays.count))
    by_fold, by_group = [], []
    for position, (target, residual) in enumerate(zip(targets, residuals, strict=True)):
        series[1], series[2] = residual, target
        by_fold.append(products(series, fold, folds))
        if position < treatments:
            levels = [
                products(series[:2], arrays.codes[g.name] * folds + fold, g.size * folds)
                for g in modifiers.groupings
            ]
            by_group.append(np.concatenate([by_fold[-1][:, :2, :2], *levels]).reshape(-1, folds, 2, 2))
    table, groups = np.array(by_fold), np.array(by_group)
    counts = [np.histogram(np.clip(p, 0, 1), _PROBABILITY_BINS, (0, 1))[0] for p in probabilities]
    return ResidualSums(
        table[0, :, 0, 0],
        table[..., 0, 2],
        table[..., 2, 2],
        table[..., 1, 1],
        groups[0, ..., 0, 0],
        groups[..., 1, 1],
        np.array(counts, float),
    )


def held_out_table(rounds: list[ResidualSums], equations: list[str]) -> pl.DataFrame:
    """Each fold's error, and its R² against the mean of all rows."""
    rows = []
    for repeat, sums in enumerate(rounds):
        mean = sums.target_sum.sum(axis=1, keepdims=True) / sums.weight.sum()
        about_mean = sums.target_square - 2 * mean * sums.target_sum + mean**2 * sums.weight
        for fold in np.flatnonzero(sums.weight).tolist():
            for name, error, total in zip(
                equations, sums.residual_square[:, fold], about_mean[:, fold], strict=True
            ):
                r_squared = float(1 - error / total) if total > 0 else None
                rows.append((repeat, fold, name, float(np.sqrt(error / sums.weight[fold])), r_squared))
    schema = {
        "repeat": pl.Int64,
        "fold": pl.Int64,
        "equation": pl.String,
        "rmse": pl.Float64,
        "r2": pl.Float64,
    }
    return pl.DataFrame(rows, schema=pl.Schema(schema), orient="row")


def overlap_summary(sums: ResidualSums, treatments: list[str]) -> list[dict[str, float | str]]:
    """Held-out probabilities of treatment, to the nearest thousandth."""
    edge = round(_EXTREME_PROBABILITY * _PROBABILITY_BINS)
    summary: list[dict[str, float | str]] = []
    for name, counts in zip(treatments, sums.probability_counts, strict=True):
        shares, filled = counts / counts.sum(), np.flatnonzero(counts)
        quantiles = (np.searchsorted(np.cumsum(shares), [0.05, 0.5, 0.95]) + 0.5) / _PROBABILITY_BINS
        summary.append(
            {
                "treatment": name,
                "lowest": float(filled[0] / _PROBABILITY_BINS),
                **dict(zip(("quantile_05", "median", "quantile_95"), quantiles.tolist(), strict=True)),
                "highest": float((filled[-1] + 1) / _PROBABILITY_BINS),
                "extreme_share": float(shares[:edge].sum() + shares[-edge:].sum()),
            }
        )
    return summary


def first_stage_warnings(
    sums: ResidualSums,
    equations: list[str],
    modifiers: Modifiers,
    unusable: Flags,
    relative_noise: Floats,
    effect_noise: float,
    time_folds: bool,
    logit: bool,
) -> list[Notice]:
    treatments = equations[: len(sums.group_square)]
    r_squared = sums.r_squared()
    warnings = []
    # Where there is nothing to predict, estimating unit effects alone costs `effect_noise`.
    allowance = 0.05 + 1.5 * effect_noise + 20 / sums.weight.sum()
    for position in (*range(len(treatments)), -1):
        if r_squared[position] < -allowance:
            message = (
                f"On held-out rows the first stage predicts '{equations[position]}' worse than its mean does "
                f"(R² {r_squared[position]:.2f}). Look for a trend or a break, and try model.time_effects, "
                "fewer controls or another first_stage.learner."
            )
            warnings.append(Notice("poor_first_stage", message))
    labels = ["all rows", *modifiers.terms[1 : modifiers.first_continuous]]
    weight = sums.group_weight.sum(axis=1)
    for name, squares, dead, own, fit in zip(
        treatments, sums.group_square, unusable, relative_noise, r_squared, strict=False
    ):
        total = squares.sum(axis=1)
        little = ~dead & (
            (total < _LITTLE_VARIATION * weight * total[0] / weight[0]) | (own < _LITTLE_VARIATION)
        )
        little[0] = fit > _NEARLY_FITTED
        if little.any():
            message = (
                f"Little variation in '{name}' is left after the controls in {_named(labels, little)}, so "
                "those effects are imprecise and easily biased. Merge groups in model.heterogeneity, or "
                "check model.controls."
            )
            warnings.append(Notice("little_treatment_variation", message))
        busiest = squares.argmax(axis=1)
        row_share = sums.group_weight[np.arange(len(busiest)), busiest] / np.maximum(weight, 1e-300)
        bunched = ~dead & (squares.max(axis=1) > np.maximum(0.6, 2.5 * row_share) * total) & (weight >= 50)
        if time_folds and bunched.any():
            message = (
                f"'{name}' varies in few periods: one time block holds most of its variation in "
                f"{_named(labels, bunched)}. Anything else that happened then is confounded with it. Add "
                "periods, or controls for that time in model.controls."
            )
            warnings.append(Notice("treatment_varies_in_few_periods", message))
    for overlap in overlap_summary(sums, treatments) if logit else []:
        if float(overlap["extreme_share"]) > _EXTREME_SHARE:
            message = (
                "Poor overlap: the controls separate treated from untreated rows; for "
                f"{overlap['extreme_share']:.0%} of them the probability of '{overlap['treatment']}' is "
                "below 1% or above 99%. Those rows say almost nothing about the effect. Restrict data.where "
                "to rows where both states occur."
            )
            warnings.append(Notice("poor_overlap", message))
    return warnings


def _named(labels: list[str], chosen: Flags) -> str:
    return labels[0] if chosen[0] else name_some([labels[position] for position in np.flatnonzero(chosen)])
