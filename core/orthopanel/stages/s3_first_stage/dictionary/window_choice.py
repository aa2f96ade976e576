"""Chooses the local effects' windows and trends, from fits on all periods at once.

No fold enters it, so the choice does not depend on their number.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Flags, Floats
from orthopanel.design.blocks import keeps_rows
from orthopanel.design.dictionary import Dictionary, FirstStageDesign
from orthopanel.design.key_draws import key_draws, label_draws
from orthopanel.design.reader import Arrays, concatenate
from orthopanel.design.regression import Equation
from orthopanel.design.sample import BlockSample
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.design.window_cost import WindowCost, weigh_windows
from orthopanel.design.windows import Spells, Windows
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.gram import residual_weights
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan

# Beside lags, windows of m periods leave a bias of order 1 / m². Below this it shows in ordinary panels.
SHORTEST_WINDOW = 8
# The lengths on offer are this, doubled again and again: in weeks a quarter, half a year, a year, and so on.
_BASE_LENGTH = 13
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
# A slow treatment has few changes to go by, so its windows are weighed on a larger sample.
_ROWS_OF_A_SLOW_TREATMENT = 150_000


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
    lengths = _lengths_on_offer(int(np.ptp(calendar[panel.period_rows > 0])) + 1)
    if not lengths:
        return Windows()
    last = len(lengths)
    arrays = _sample_units(panel, dictionary, workspace)
    candidates = [Windows(), *(Windows.anchored(calendar, panel.period_rows, each) for each in lengths)]
    # Halves of the shortest windows are too short to be chosen, and serve as the yardstick.
    candidates.append(Windows(lengths[-1] // 2, (2 * calendar // lengths[-1]).astype(np.int64)))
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


def _lengths_on_offer(span: int) -> list[int]:
    """The window lengths that fit one and a half times into `span` periods, from the longest down.

    If none does, 8 is offered where it fits twice.
    """
    lengths = [_BASE_LENGTH << doublings for doublings in reversed(range(span.bit_length()))]
    fitting = [length for length in lengths if 3 * length < 2 * span]
    return fitting or [SHORTEST_WINDOW] * (span >= 2 * SHORTEST_WINDOW)


def price_windows(
    panel: Panel, folds: FoldPlan, windows: Windows, whole: Windows, workspace: Workspace
) -> WindowCost:
    """Measure how much of the treatment's variation `windows` take, and how far they move the estimate.

    Both are against `whole`, which has one window, in a plain regression on a sample of units.
    """
    sample = folds.time_choice.sample if folds.time_choice else panel.pilot_sample(True, workspace)
    cost = weigh_windows(sample, panel.roles, windows, whole, folds.time_effects)
    if cost.is_slow and sample.share < 1:
        sample = panel.pilot_sample(True, workspace, _ROWS_OF_A_SLOW_TREATMENT)
        return weigh_windows(sample, panel.roles, windows, whole, folds.time_effects)
    return cost


def _sample_units(panel: Panel, dictionary: Dictionary, workspace: Workspace) -> Arrays:
    """All rows, or those of the units whose keys draw a number below the share that is needed."""
    share = max(_PILOT_ROWS / panel.rows, _PILOT_UNITS / panel.unit_count)
    if share >= 1 or panel.units is None:
        return concatenate(list(workspace.map("windows", dictionary.read, panel.parts)))
    of_levels, level_draws = 1.0, {}
    if (levels := math.prod(panel.time_cell_shape[:-1])) > _PILOT_LEVELS:
        # A time effect needs several of its units, so whole levels are taken, then a share of their units.
        of_levels = max(share, _PILOT_LEVELS / levels)
        level_draws = {
            name: label_draws(panel.groupings[name].labels, seed)
            for seed, name in enumerate(panel.roles.time_cells, panel.units.width)
        }
    read = partial(
        _some_units, dictionary, key_draws(panel.units) < share / of_levels, level_draws, of_levels
    )
    return concatenate(list(workspace.map("windows", read, panel.parts)))


def _some_units(
    dictionary: Dictionary, is_drawn: Flags, level_draws: dict[str, Floats], of_levels: float, part: Part
) -> Arrays:
    arrays = dictionary.read(part)
    units = Spells.of(arrays)
    level = sum(draws[arrays.codes[name][units.starts]] for name, draws in level_draws.items())
    is_chosen = is_drawn[arrays.unit[units.starts]] & (level % 1 < of_levels)
    return arrays.take(np.flatnonzero(units.each_row(is_chosen)))


def _as_read(_: Dictionary, arrays: Arrays, __: bool) -> Arrays:
    return arrays


def _fitter(design: FirstStageDesign, arrays: Arrays, effects: UnitEffects) -> Callable[[Equation], Floats]:
    """Return a function that gives an equation's residuals from the plug-in Lasso on all of `arrays`."""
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
    """List each k at which halving `spells[k]` into `spells[k + 1]` explains more than chance would.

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
