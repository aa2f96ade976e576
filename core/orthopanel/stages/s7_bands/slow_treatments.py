"""Checks on a treatment that moves slowly: the estimate with and without windows, and noise in its record.

The run is not repeated under other windows. The pilot, a plain regression on a sample of units, measures how
far the estimate would move:

    the other estimate = the run's + (the pilot's slope under the other windows − its slope under the run's)
"""

from dataclasses import asdict, replace
from typing import Any

import polars as pl

from orthopanel._base.notices import Notice
from orthopanel.design.treatment_noise import NOISE_WINDOW, NeighbourSlopes, jitter_share, neighbour_slopes
from orthopanel.design.windows import Windows
from orthopanel.effects.functionals import OVERALL
from orthopanel.stages.s7_bands.plan import EarlierStages

Record = dict[str, Any]


def compare_windows(earlier: EarlierStages, effects: pl.DataFrame) -> tuple[list[Record], list[Notice]]:
    """Compare the overall effect with windows and without, where they move it or take most of a treatment.

    The windows are the run's, or those that `auto` gave up for their cost. Returns a record for each such
    treatment, and a warning if the two estimates of a slow one differ beyond chance.
    """
    dictionary, records, differing = earlier.first_stage.dictionary, [], []
    cost, windows = dictionary.window_cost, dictionary.windows
    if cost is None or windows is None:
        return [], []
    overall = dict(effects.filter(pl.col("by") == OVERALL).select("treatment", "estimate").rows())
    are_taken = windows.length is not None or (cost.length is None and windows.has_trends)
    for j, name in enumerate(earlier.panel.roles.treatments):
        slopes = {"with_windows": cost.with_windows[j], "with_one_window": cost.with_one_window[j]}
        own = slopes["with_windows" if are_taken else "with_one_window"]
        if (cost.take_most[j] or cost.differs[j]) and overall[name] is not None and own is not None:
            records.append(
                {
                    "treatment": name,
                    "window": cost.length or "all",
                    "taken": are_taken,
                    **{key: None if s is None else overall[name] + (s - own) for key, s in slopes.items()},
                    "difference_error": cost.difference_error[j],
                    "variation_left": cost.left[j],
                    "differs": cost.differs[j],
                }
            )
            if cost.take_most[j] and cost.differs[j] and cost.is_slow:
                differing.append(records[-1])
    return records, [_windows_warning(each) for each in differing[:1]]


def _windows_warning(record: Record) -> Notice:
    cut, setting = "trends", "model.local_trends: true"
    if record["window"] != "all":
        cut, setting = f"windows of {record['window']} periods", f"model.window: {record['window']}"
    advice = (
        "The run uses them, which is right if the treatment drifts with hidden causes of the outcome. If it "
        "does not, or if its effect takes time to build, set model.window: all."
        if record["taken"]
        else "The run uses one window, which is right unless the treatment drifts with hidden causes of the "
        f"outcome. If it may, add controls for them, or set {setting}."
    )
    message = (
        f"The overall effect of '{record['treatment']}' is about {record['with_windows']:.3g} with {cut}, "
        f"and {record['with_one_window']:.3g} with one level for all periods. They differ beyond chance, and "
        f"the {cut} leave {record['variation_left']:.0%} of the variation that identifies it. {advice}"
    )
    return Notice("windows_matter", message)


def check_noise(earlier: EarlierStages) -> tuple[dict[str, Record], list[Notice]]:
    """Test each treatment for measurement error, by whether its next value predicts today's outcome.

    Returns the test's slopes by treatment, and a warning for each that shows noise. Nothing is tested with
    instruments, which already deal with noise, or without unit effects, where the differences between units
    outweigh it.
    """
    panel, choice, dictionary = earlier.panel, earlier.folds.time_choice, earlier.first_stage.dictionary
    roles = panel.roles
    # Nothing reads a placebo's warnings.
    if choice is None or roles.instruments or not dictionary.unit_effects.exist or panel.realigning_shifts:
        return {}, []
    assert panel.timeline is not None
    lags = [control.columns for control in roles.controls if control.is_own_lag]
    sample = replace(choice.sample, controls=[each for each in choice.sample.controls if each not in lags])
    arrays, calendar = sample.arrays, panel.timeline.numbers
    pilot = sample.pilot(roles, Windows.anchored(calendar, panel.period_rows, NOISE_WINDOW).spells(arrays))
    cells = sample.time_cells(roles) if earlier.folds.time_effects else None
    tested = {
        name: slopes
        for j, name in enumerate(roles.treatments)
        if name not in roles.transformed
        and (slopes := neighbour_slopes(pilot, j, calendar[arrays.period], cells, roles.has_log_link))
    }
    warnings = [
        _noise_warning(name, sign)
        for j, name in enumerate(roles.treatments)
        if name not in roles.transformed
        and (sign := _sign_of_noise(tested.get(name), jitter_share(pilot, j, calendar[arrays.period])))
    ]
    return {name: asdict(each) for name, each in tested.items()}, warnings


def _sign_of_noise(slopes: NeighbourSlopes | None, jitter: float | None) -> str | None:
    """What suggests noise, if anything does. The outcome has the last word wherever it is clear."""
    if slopes and slopes.show_noise:
        return (
            "its later values predict the outcome as its earlier ones do. A blip of one period has an effect "
            f"of {slopes.own:.2g}, and a change that lasts has {slopes.whole:.2g}"
        )
    if jitter and not (slopes and slopes.rule_out(jitter)):
        return (
            f"between a few lasting steps it jitters, and that is {jitter:.0%} of its variation over short "
            "spans. These data cannot show that the outcome answers the jitter"
        )
    return None


def _noise_warning(name: str, sign: str) -> Notice:
    message = (
        f"'{name}' seems to be recorded with noise, which pulls its effect toward zero: {sign}. "
        "Lags and short windows leave mostly the noise. Use an exact record, such as a price list. Or let "
        "its last value stand in: set "
        f"data.lags: {{{name}: 1}} with no lag of the outcome, model.instruments: {name}_lag1 and "
        "model.window: all."
    )
    return Notice("noisy_treatment", message)
