"""How far the units of a group differ in their true effects. A price is set for a unit, not for its group.

In a stretch of time a, unit i has the score S = Σ w · Z · U and the weight Q = Σ w · Z · V̂. If its effect
is δ from its group's, S is Qδ plus noise. The noise of two stretches is unrelated, so

    τ² = Σ_i ω_i Σ_{a≠b} S_ia S_ib  /  Σ_i ω_i Σ_{a≠b} Q_ia Q_ib,     ω_i = 1 / (|Q_i| + the mean |Q|)²

estimates the variance of δ. ω keeps a few units with much variation from deciding it. The stretches are the
windows of the unit effects, or else quarters of the panel. Drift that links two quarters passes for spread,
so τ then errs on the wide side.
"""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Floats, Ints, ratio
from orthopanel._base.cells import run_starts
from orthopanel.design.moment import MomentRows
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.stages.s7_bands.plan import EarlierStages

_QUARTERS = 4


@dataclass(frozen=True)
class UnitSums:
    """For each unit: its finest group, and treatments × (Σ S, Σ S², Σ Q, Σ Q²) over its stretches."""

    group: Ints
    sums: Floats


@dataclass(frozen=True)
class SpreadMeasure:
    """Sums each partition by unit, inside another pass over the rows, and then finds τ from all the sums."""

    treatments: list[str]
    beta: Floats
    # The grouping with most levels, the run's unit effects, and the panel's number of periods.
    finest: str | None
    effects: UnitEffects
    periods: int

    @classmethod
    def of(cls, earlier: EarlierStages, beta: Floats) -> "SpreadMeasure | None":
        """None where no unit is followed over time, or each is a group of its own."""
        panel = earlier.panel
        finest = max(
            earlier.second_stage.moment.modifiers.groupings, key=lambda each: each.size, default=None
        )
        if panel.timeline is None or panel.unit_count <= (finest.size if finest else 1):
            return None
        effects = earlier.first_stage.dictionary.unit_effects
        return cls(
            panel.roles.treatments, beta, finest.name if finest else None, effects, len(panel.period_rows)
        )

    def sum(self, rows: MomentRows) -> UnitSums:
        arrays, errors = rows.arrays, rows.residuals(self.beta)
        if self.effects.window and (spells := self.effects.spells(arrays)):
            stretches = spells.starts
        else:
            quarter = arrays.period.astype(np.int64) * _QUARTERS // self.periods
            stretches = run_starts(arrays.unit.astype(np.int64) * _QUARTERS + quarter)
        units, sums = run_starts(arrays.unit[stretches]), []
        for name, live in zip(self.treatments, rows.live, strict=True):
            mover = arrays.weighted(rows.instrument(name) if live is None else rows.instrument(name) * live)
            pair = [
                np.add.reduceat(mover * each, stretches) for each in (errors, rows.first_stage_residual(name))
            ]
            sums.append([np.add.reduceat(each**power, units) for each in pair for power in (1, 2)])
        first_rows = stretches[units]
        return UnitSums(
            arrays.codes[self.finest][first_rows] if self.finest else 0 * first_rows, np.array(sums)
        )

    def spreads(self, parts: list[UnitSums]) -> dict[str, float | None]:
        """τ for each treatment. None where no group has several units that vary in two stretches."""
        group, sums = (
            np.concatenate([p.group for p in parts]),
            np.concatenate([p.sums for p in parts], axis=-1),
        )
        return {name: _spread(group, *own) for name, own in zip(self.treatments, sums, strict=True)}


def _spread(
    group: Ints, score: Floats, squares: Floats, weight: Floats, weight_squares: Floats
) -> float | None:
    """From τ² plus one standard error of it, so that weak data seldom claim that the units are alike."""
    pairs = np.maximum(weight**2 - weight_squares, 0.0)
    counts = (pairs > 1e-9 * weight**2) & (np.bincount(group)[group] > 1)
    if np.count_nonzero(counts) < 2:
        return None
    # Fitting a group's effect takes its sampling variance out of its units' products.
    of_squares, of_weight = (np.bincount(group, each).astype(float) for each in (squares, weight))
    fitted = ratio(of_squares, of_weight**2)[group]
    products = (score**2 - squares + fitted * pairs)[counts]
    pairs, size = pairs[counts], np.abs(weight[counts])
    omega = (size + size.mean()) ** -2
    estimate = omega @ products / (omega @ pairs)
    error = np.linalg.norm(omega * (products - estimate * pairs)) / (omega @ pairs)
    return float(np.sqrt(max(estimate + error, 0.0)))
