"""Chooses the local effects' windows and trends, from fits on all periods at once.

No fold enters it, so the choice does not depend on their number.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats
from orthopanel.design.blocks import keeps_rows
from orthopanel.design.dictionary import Dictionary, FirstStageDesign
from orthopanel.design.reader import TIME_CELL, Arrays, concatenate
from orthopanel.design.regression import Equation
from orthopanel.design.sample import BlockSample
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.design.windows import Spells, Windows
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.gram import residual_weights
from orthopanel.stages.s1_panel import Panel

# Beside lags, windows of m periods leave a bias of order 1 / m². Below this it shows in ordinary panels.
SHORTEST_WINDOW = 8
# Drift that adds less than this share to the variance of half windows' means is not worth a halving.
_NOTICEABLE_DRIFT = 0.3
# Lags beside unit effects correlate the two equations' trends by less than this on their own.
_NOTICEABLE_CORRELATION = 0.075
# Chance is allowed this many standard deviations; fewer once drift is known, when a miss costs most.
_CHANCE, _CHANCE_GIVEN_DRIFT = 3.0, 2.0
# Losing this share of the treatment's residual variation widens intervals by a fifth.
_AFFORDABLE_LOSS = 0.3
# A larger panel is judged on a sample of whole units, which is ample for both thresholds.
_PILOT_ROWS = 100_000
_PILOT_UNITS = 200
_PILOT_LEVELS = 40
_GOLDEN_RATIO = 0.6180339887498949


def choose_windows(
    panel: Panel, dictionary: Dictionary, may_add_trends: bool, workspace: Workspace
) -> Windows:
    """Start with one window, and halve it for as long as the outcome's level drifts inside it.

    A yearly wave has the same mean in both halves of two years, so every finer scale is looked at as well.
    Trends are added if, inside the final windows, the treatment and the outcome still drift together. That
    test misses drift in a few groups, so in the shortest windows trends are also added if they cost little.
    """
    assert panel.timeline is not None
    calendar, design = panel.timeline.numbers, dictionary.design
    span = int(np.ptp(calendar[panel.period_rows > 0])) + 1
    last = (span // SHORTEST_WINDOW).bit_length() - 1
    if last < 1:
        return Windows()
    share = max(_PILOT_ROWS / panel.rows, _PILOT_UNITS / panel.unit_count)
    arrays = concatenate(list(workspace.map("windows", partial(_some_units, dictionary, share), panel.parts)))
    # The last is too short to be chosen, and serves as the yardstick.
    candidates = [Windows.cut(calendar, panel.period_rows, span >> halvings) for halvings in range(last + 2)]
    spells, chosen = [each.spells(arrays) for each in candidates], 0
    while True:
        local = replace(dictionary, windows=candidates[chosen])
        fit = _fitter(
            design,
            arrays,
            local.with_time_table([arrays], arrays.count, workspace.inline, _as_read).unit_effects,
        )
        residuals = fit(design.outcome)
        drifting = _drifting_scales(residuals, spells[chosen:], arrays)
        if not drifting:
            break
        chosen += drifting[-1] + 1
    windows = candidates[chosen]
    if not may_add_trends:
        return windows
    lines = spells[chosen].with_trend(calendar[arrays.period])
    treatments = [fit(each) for each in design.treatments if each.name in panel.roles.movers]
    is_needed = any(_trend_together(each, residuals, lines, drifts=chosen > 0) for each in treatments)
    is_prudent = chosen == last and all(
        _trends_cost_little(each, residuals, lines, arrays, panel.rows) for each in treatments
    )
    return replace(windows, calendar=calendar) if is_needed or is_prudent else windows


def _some_units(dictionary: Dictionary, share: float, part: Part) -> Arrays:
    arrays = dictionary.read(part)
    if share >= 1:
        return arrays
    units = Spells.of(arrays)
    # Multiples of the golden ratio spread evenly, whatever pattern the units' numbers follow.
    is_chosen = arrays.unit[units.starts] * _GOLDEN_RATIO % 1 < share
    levels = dictionary.time_effects.cells // dictionary.reader.periods if dictionary.time_effects else 1
    if levels > _PILOT_LEVELS:
        # A time effect needs several of its units, so whole levels are taken, and then a share of their
        # units.
        of_levels, level = (
            max(share, _PILOT_LEVELS / levels),
            arrays.codes[TIME_CELL][units.starts] // dictionary.reader.periods,
        )
        is_chosen = (level * _GOLDEN_RATIO % 1 < of_levels) & (
            arrays.unit[units.starts] * _GOLDEN_RATIO % 1 < share / of_levels
        )
    return arrays.take(np.flatnonzero(units.each_row(is_chosen)))


def _as_read(_: Dictionary, arrays: Arrays, __: bool) -> Arrays:
    return arrays


def _fitter(design: FirstStageDesign, arrays: Arrays, effects: UnitEffects) -> Callable[[Equation], Floats]:
    """Gives an equation's residuals from the plug-in fit on all rows, with these local effects."""
    rows, keep_rows = arrays.rows(design.layout), keeps_rows(design.layout, arrays.count, 1)
    sums = design.finish(effects.pooled_sums(design.layout, rows, arrays, keep_rows), effects)
    sample = BlockSample(sums, np.ones(1, dtype=bool), design.partner)

    def residuals(equation: Equation) -> Floats:
        model = effects.model(sample, equation)
        _, refit = model.plugin()
        weights = residual_weights(model.coefficients_of(refit), equation.target)
        return effects.remove_all(design.layout, arrays, design.layout.predict(rows, weights))

    return residuals


def _drifting_scales(residuals: Floats, spells: list[Spells], arrays: Arrays) -> list[int]:
    """The halvings that take more out of the residuals than chance would.

    A halving's variance is the fall in Σ w · residual² for each effect it adds. Without drift, it is σ² at
    every scale. But a lagged outcome hides drift by overreacting, which lowers all of these variances, so
    they are set against the finest halving's where that is below σ̂².
    """
    left = np.array([arrays.weighted(each.within(residuals) ** 2).sum() for each in spells])
    effects = np.array([len(each.starts) for each in spells])
    added = np.diff(effects, append=arrays.count)
    *variances, finest, noise = -np.diff(left, append=0.0) / np.maximum(added, 1)
    yardstick, spare = (finest, added[-2]) if 0 < finest < noise and added[-2] > 0 else (noise, added[-1])
    return [
        scale
        for scale, variance in enumerate(variances)
        if min(added[scale], spare) > 0
        and variance
        > yardstick * (1 + max(_NOTICEABLE_DRIFT, _CHANCE * np.sqrt(2 / added[scale] + 2 / spare)))
    ]


def _trend_together(treatment: Floats, outcome: Floats, lines: Spells, drifts: bool) -> bool:
    """Whether the two residuals' slopes in time are correlated over spells, which biases the effect."""
    of_treatment, of_outcome = lines.means(np.array([treatment, outcome]) * lines.shapes()[-1]) * np.sqrt(
        lines.weights()
    )
    products = of_treatment * of_outcome
    noticeable = _NOTICEABLE_CORRELATION * np.linalg.norm(of_treatment) * np.linalg.norm(of_outcome)
    chance = _CHANCE_GIVEN_DRIFT if drifts else _CHANCE
    return bool(abs(products.sum()) > max(noticeable, chance * np.linalg.norm(products)))


def _trends_cost_little(
    treatment: Floats, outcome: Floats, lines: Spells, arrays: Arrays, all_rows: int
) -> bool:
    """Whether the treatment keeps most of its variation, and the bias that lags then leave stays small.

    That bias is about (spells per row)² · σ_U / σ_V. It is set against the overall effect's standard error,
    clustered by period.
    """
    variation, left = (arrays.weighted(each**2).sum() for each in (treatment, lines.within(treatment)))
    if left <= (1 - _AFFORDABLE_LOSS) * variation:
        return False
    bias = (len(lines.starts) / arrays.count) ** 2 * np.sqrt(arrays.weighted(outcome**2).sum() / variation)
    scores = np.bincount(arrays.period, arrays.weighted(treatment * outcome))
    return bool(bias < np.linalg.norm(scores) / variation * np.sqrt(arrays.count / all_rows))
