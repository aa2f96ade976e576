"""Says when the bias from unit effects beside lags or feedback is large for the overall effect's error."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from orthopanel._base.arrays import ratio
from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.design.lag_bias import TOLERATED_BIAS
from orthopanel.design.pilot_dynamics import PilotDynamics
from orthopanel.design.pilot_sample import PilotSample
from orthopanel.design.windows import Windows
from orthopanel.effects.functionals import OVERALL
from orthopanel.stages.s7_bands.plan import EarlierStages

# In standard errors. Drift inside a window passes for persistence and offsets the bias, so there the
# figure tends to be too large.
_TOLERATED_IN_WINDOWS = 1.0
# Chance is allowed this many of the figure's own standard errors.
_CHANCE = 3.0


def check_lag_bias(earlier: EarlierStages, effects: pl.DataFrame) -> tuple[dict[str, Any], list[Notice]]:
    """The diagnostics `lag_bias` and `lag_corrected`, and the warning for the treatment that is worst off."""
    panel, folds, dictionary = earlier.panel, earlier.folds, earlier.first_stage.dictionary
    roles, windows, dynamics = panel.roles, dictionary.windows or Windows(), None
    # Nothing reads a placebo's warnings.
    if folds.time_choice and panel.timeline and dictionary.effect_noise and not panel.realigning_shifts:
        sample = _with_one_effect(folds.time_choice.sample, roles, effects)
        dynamics = PilotDynamics.of(
            sample, roles, panel.timeline.numbers, windows, folds.time_effects, dictionary.earlier
        )
    figures: dict[str, Any] = {"lag_bias": dict.fromkeys(roles.treatments, 0.0), "lag_corrected": {}}
    if dynamics is None:
        return figures, []
    # Effects that are learnt from a fold's training rows rest on fewer rows than a whole unit's.
    scale = 1.0 if dictionary.windows else (dictionary.effect_noise * panel.rows / panel.unit_count) ** 2
    slopes, biases = dynamics.slopes_and_biases() * [[1.0], [scale]]
    figures["lag_bias"] = dict(zip(roles.treatments, np.abs(biases).tolist(), strict=True))
    errors = effects.filter(effects["by"] == OVERALL)["std_error"].to_numpy()
    tolerated = errors * (_TOLERATED_IN_WINDOWS if windows.length else TOLERATED_BIAS)
    if not (np.abs(biases) > tolerated).any():
        return figures, []

    of_slopes, of_biases = dynamics.jackknife().transpose(1, 0, 2)
    noise = scale * np.linalg.norm(of_biases, axis=0)
    # Spells that move together add as much noise to every figure as to the effect.
    dependence = np.maximum(ratio(errors, np.sqrt(sample.share) * np.linalg.norm(of_slopes, axis=0)), 1.0)
    if dynamics.has_outcome_lag:
        # The outcome's lag always brings some bias, so one error is allowed; more for a large panel's sample.
        is_real = np.abs(biases) - max(_CHANCE * np.sqrt(1 - sample.share), 1.0) * noise > tolerated
    else:
        # Without that lag, a bias takes feedback from the outcome to later treatments.
        is_real = np.abs(biases) > _CHANCE * noise * dependence
    excessive = np.flatnonzero(is_real & (np.abs(biases) > tolerated))
    if len(excessive) == 0:
        return figures, []
    worst = excessive[np.argmax(np.abs(biases[excessive]) / errors[excessive])]
    is_exact = dictionary.windows and not windows.length and not roles.has_log_link
    if is_exact and dynamics.is_the_model and dynamics.autoregression.is_settled:
        spreads = np.linalg.norm(of_slopes - of_biases, axis=0) * dependence
        figures["lag_corrected"] = {
            roles.treatments[each]: {
                "estimate": float(slopes[each] - biases[each]),
                "std_error": float(spreads[each]),
            }
            for each in excessive
        }
    name = roles.treatments[worst]
    cause = "beside lags"
    if not dynamics.has_outcome_lag:
        cause = f"and feedback from '{roles.outcome}' to later periods"
    message = (
        f"The {'windows are' if windows.length else 'panel is'} short for this many units. Unit effects "
        f"{cause} can bias the effect of '{name}' by about {abs(biases[worst]):.2g} here, against a standard "
        f"error of {errors[worst]:.2g}. "
    ) + _remedy(dynamics.lacking, figures["lag_corrected"].get(name), windows)
    return figures, [Notice("short_panel", message)]


def _with_one_effect(sample: PilotSample, roles: ColumnRoles, effects: pl.DataFrame) -> PilotSample:
    """The sample, with the first grouping's differences from the overall effects taken out of the outcome.

    The autoregression has one effect for all groups, so where a treatment lasts, they would pass for
    feedback. An outcome whose lag is in the model stays as it is, since that lag holds them too.
    """
    has_outcome_lag = any(each.is_own_lag and each.from_outcome for each in roles.controls)
    if has_outcome_lag or roles.has_log_link or not roles.groups:
        return sample
    outcome, group = sample.rows[roles.outcome], roles.groups[0]
    for name in roles.treatments:
        own = effects.filter(treatment=name)
        differences = (own.filter(by=group)["estimate"] - own["estimate"][0]).fill_null(0.0)
        outcome = outcome - differences.gather(sample.rows[group]) * sample.rows[name]
    return replace(sample, rows=sample.rows.with_columns(outcome))


def _remedy(lacking: list[str], corrected: dict[str, float] | None, windows: Windows) -> str:
    if lacking:
        names = name_some([f"'{name}'" for name in lacking])
        return f"Add the first lag of {names} in data.lags, which removes most of it."
    if corrected:
        return (
            f"A plain regression that is corrected for it gives {corrected['estimate']:.4g}, with a standard "
            f"error of {corrected['std_error']:.2g}. Prefer that for the overall effect."
        )
    change = "Compare a longer model.window" if windows.length else "Add periods"
    change = "Compare model.local_trends: false" if windows.has_trends else change
    return f"{change}, or allow for that much beyond the intervals."
