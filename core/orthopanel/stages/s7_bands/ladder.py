"""The ladder: the overall effect under coarser and finer time effects than the run's, and its warning.

Each choice of time effects is a rung. The run is not repeated for each. The pilot, a plain regression on a
sample of units, measures how far the estimate would move:

    a rung's estimate = the run's + (the pilot's slope under that rung − its slope under the run's)

The pilot has the run's windows and group history, so a rung shows only what those leave.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from orthopanel._base.arrays import Ints
from orthopanel._base.notices import Notice
from orthopanel.config.models import Model
from orthopanel.design.period_evidence import FEWEST_ROWS_IN_A_CELL, LEAST_VARIATION_LEFT
from orthopanel.design.pilot import Pilot, PilotRegression, clustered_errors, dense_codes, linearised
from orthopanel.design.pilot_sample import key_codes
from orthopanel.design.reader import Arrays
from orthopanel.effects.functionals import OVERALL
from orthopanel.results import empty_table
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s7_bands.plan import EarlierStages

# The rungs finer than periods. Each costs as much as the pilot.
_MOST_FINER = 3
# In the run's standard errors. A bias of one leaves intervals a coverage of 83%.
_TELLING_MOVE = 1.0
# How often a rung of a sound model differs by more than chance is allowed.
_TEST_SIZE = 0.002


@dataclass(frozen=True)
class _Rung:
    # The value of `model.time_effects` that takes it, and each row's time cell.
    setting: bool | list[str]
    cells: Ints | None

    @property
    def text(self) -> str:
        """The setting as it is written in a config."""
        return f"[{', '.join(self.setting)}]" if isinstance(self.setting, list) else str(self.setting).lower()

    @property
    def name(self) -> str:
        if isinstance(self.setting, list):
            return " × ".join([*self.setting, "period"])
        return "period" if self.setting else "none"

    def holds(self, other: "_Rung") -> bool:
        """Whether each of the other's effects is a sum of this one's."""
        if self.cells is None or other.cells is None:
            return other.cells is None
        return bool(dense_codes(self.cells, other.cells).max() == self.cells.max())


def fit_ladder(
    earlier: EarlierStages, model: Model, effects: pl.DataFrame
) -> tuple[pl.DataFrame, list[Notice]]:
    """One row for each rung and treatment, and a warning if a finer rung than the run's differs from it."""
    panel, choice, dictionary = earlier.panel, earlier.folds.time_choice, earlier.first_stage.dictionary
    # Nothing reads a placebo's ladder.
    if choice is None or panel.realigning_shifts:
        return empty_table("ladder"), []
    arrays, roles = choice.sample.arrays, panel.roles
    histories = [each.values(arrays) for each in dictionary.histories]
    pilot = choice.sample.pilot(roles, dictionary.unit_effects.spells(arrays), histories)
    rungs = _list_rungs(panel, arrays, pilot.period)
    taken = next(each for each in rungs if each.setting == (roles.time_cells or earlier.folds.time_effects))
    overall = {row["treatment"]: row for row in effects.filter(pl.col("by") == OVERALL).to_dicts()}
    pilot = linearised(pilot, taken.cells) if roles.has_log_link else pilot
    rows = _climb(pilot, rungs, taken, [overall[name] for name in roles.treatments])
    for row in rows:
        # A few periods cannot show a move to be beyond chance by its own error, but their effects can.
        if row["time_effects"] == "period" and choice.evidence and row["is_large"]:
            row["matters"] |= choice.evidence.in_outcome
    schema = empty_table("ladder").schema
    table = pl.DataFrame({name: [row[name] for row in rows] for name in schema}, schema=schema)
    warnings = _differs_warning(rows, choice.obstacle)
    return table, warnings + (_absorbed_warning(rows) if model.asks_for_time_effects else [])


def _list_rungs(panel: Panel, arrays: Arrays, period: Ints) -> list[_Rung]:
    """List the time effects to compare, from the coarsest to the finest.

    They are none; periods; and periods crossed with the config's columns, with a grouping or with one of the
    unit's keys.
    """
    roles, rungs = panel.roles, [_Rung(False, None), _Rung(True, period)]
    assert panel.units is not None
    if roles.time_cells:
        rungs.append(
            _Rung(roles.time_cells, dense_codes(period, *(arrays.codes[n] for n in roles.time_cells)))
        )
    pooling = [name for name in roles.groups if 2 * panel.groupings[name].size <= panel.unit_count]
    above = [name for name in pooling if name in roles.hierarchy][:-1]
    columns = {name: arrays.codes[name] for name in pooling if name not in above}
    units, place = np.unique(arrays.unit, return_inverse=True)
    keys = {name: codes[place] for name, codes in key_codes(panel.units, units).items()}
    # The config refuses time effects by a column that is a number elsewhere in the model.
    keys = {
        name: keys[name] for name in sorted(keys, key=lambda n: -keys[n].max()) if name not in roles.numeric
    }
    most = len(rungs) + _MOST_FINER
    for name, codes in (columns | keys).items():
        rung = _Rung([name], cells := dense_codes(period, codes))
        is_new = not any(each.holds(rung) and rung.holds(each) for each in rungs[1:])
        if is_new and len(rungs) < most and arrays.count >= FEWEST_ROWS_IN_A_CELL * (cells.max() + 1):
            rungs.append(rung)
    return sorted(rungs, key=lambda each: -1 if each.cells is None else each.cells.max())


def _climb(
    pilot: Pilot, rungs: list[_Rung], taken: _Rung, overall: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Fit the pilot under each rung, and return the table's rows.

    `taken` is the run's rung, and `overall` has each treatment's overall row of the effects table. A
    difference's error is the larger of those clustered by period and by unit.
    """
    own, clusterings = PilotRegression(pilot, taken.cells), pilot.clusterings
    outcome = own.with_one_slope(pilot.outcome)
    anchor, rows = own.fit(outcome), []
    anchor_errors = clustered_errors(anchor.scores, clusterings[0])
    chance = stdtrit(min(int(each.max()) for each in clusterings), 1 - _TEST_SIZE / 2 / len(overall))
    for rung in rungs:
        regression = own if rung is taken else PilotRegression(pilot, rung.cells)
        fit = anchor if rung is taken else regression.fit(outcome)
        if rung.cells is None:
            whole = regression.variation
        errors = clustered_errors(fit.scores, clusterings[0])
        move_errors = pilot.largest_errors(fit.scores - anchor.scores)
        is_finer = rung is not taken and rung.holds(taken)
        for j, run in enumerate(overall):
            row = dict.fromkeys(("estimate", "std_error", "difference", "difference_error"))
            row |= {"treatment": run["treatment"], "time_effects": rung.name, "setting": rung.text}
            left = float(regression.variation[j] / whole[j]) if whole[j] > 0 else None
            row |= {"taken": rung is taken, "variation_left": left, "is_large": False, "matters": False}
            if rung is taken:
                row |= {"estimate": run["estimate"], "std_error": run["std_error"]}
            elif run["estimate"] is not None and left and anchor_errors[j] > 0:
                move = float(fit.slopes[j] - anchor.slopes[j])
                row |= {"estimate": run["estimate"] + move, "difference": move}
                row["difference_error"] = float(move_errors[j])
                if run["std_error"] is not None:
                    row["std_error"] = float(run["std_error"] * errors[j] / anchor_errors[j])
                    is_large = abs(move) > _TELLING_MOVE * run["std_error"] and left >= LEAST_VARIATION_LEFT
                    row["is_large"] = is_finer and is_large
                    row["matters"] = bool(row["is_large"] and abs(move) > chance * move_errors[j])
            rows.append(row)
    return sorted(rows, key=lambda row: [each["treatment"] for each in overall].index(row["treatment"]))


def _differs_warning(rows: list[dict[str, Any]], obstacle: str | None) -> list[Notice]:
    """Of the rungs that matter, it names the one whose difference is largest against its error."""
    differing = [row for row in rows if row["matters"]]
    if not differing:
        return []
    row = max(differing, key=lambda each: abs(each["difference"]) / max(each["difference_error"], 1e-300))
    shared = "all units" if row["setting"] == "true" else f"the units of a {row['setting'][1:-1]}"
    message = (
        f"With {row['time_effects']} effects, the overall effect of '{row['treatment']}' would be about "
        f"{row['estimate']:.4g}, not {row['estimate'] - row['difference']:.4g}. So shocks that {shared} "
        "share may pass for its effect, or a change in one unit acts unlike a change in all. Set "
        f"model.time_effects: {row['setting']}{f', with {obstacle},' if obstacle else ''} to compare only "
        f"units that share those shocks. That leaves {row['variation_left']:.0%} of its variation."
    )
    return [Notice("time_effects_matter", message)]


def _absorbed_warning(rows: list[dict[str, Any]]) -> list[Notice]:
    """A warning if the time effects that the config asks for take nearly all of a treatment."""
    for row in rows:
        if (
            row["taken"]
            and row["variation_left"] is not None
            and row["variation_left"] < LEAST_VARIATION_LEFT
        ):
            message = (
                f"The {row['time_effects']} effects take {1 - row['variation_left']:.0%} of the variation in "
                f"'{row['treatment']}'. If the rest is rounding or error, the effect is pulled toward zero. "
                "Compare it with the estimate under coarser model.time_effects."
            )
            return [Notice("time_effects_matter", message)]
    return []
