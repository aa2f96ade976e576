"""Settles `model.time_effects: auto`, from a pilot regression within units."""

from dataclasses import dataclass, replace

import numpy as np

from orthopanel._base.notices import Notice
from orthopanel.config.models import Config
from orthopanel.design.leaves import MANY_LEVELS
from orthopanel.design.period_evidence import FEWEST_ROWS_IN_A_CELL, PeriodEvidence, weigh_period_effects
from orthopanel.design.pilot import linearised
from orthopanel.design.pilot_sample import PilotSample
from orthopanel.design.time_effects import FEW_CELLS, MOST_INDICATORS
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel

# Period effects drop a row that is alone in its period. Losing over this share would change the question.
_MOST_LONE_ROWS = 0.1


@dataclass(frozen=True)
class TimeChoice:
    """What the choice of time effects rested on. The last stage fits the ladder to the same sample."""

    sample: PilotSample
    # None where the config asks for time effects.
    evidence: PeriodEvidence | None
    # What must change before `auto` can take period effects, as advice.
    obstacle: str | None


def choose_time_effects(
    panel: Panel,
    config: Config,
    effects: UnitEffects,
    notes: list[Notice],
    warnings: list[Notice],
    workspace: Workspace,
) -> tuple[bool, TimeChoice | None]:
    """Return whether time effects are fitted, and what that choice rested on.

    Under `auto` they are taken if they change the pilot's estimate and do not absorb the treatment. The
    second result is None unless several units share the periods. Adds to `notes` and `warnings`.
    """
    setting, roles, periods = config.model.time_effects, panel.roles, np.count_nonzero(panel.period_rows)
    if panel.units is None or periods < 2 or panel.rows < FEWEST_ROWS_IN_A_CELL * periods:
        return config.model.asks_for_time_effects, None
    sample = panel.pilot_sample(effects.exist, workspace)
    if config.model.asks_for_time_effects:
        return True, TimeChoice(sample, None, None)
    pilot = sample.pilot(roles, effects.spells(sample.arrays))
    evidence = weigh_period_effects(linearised(pilot, None) if roles.has_log_link else pilot, sample.share)
    if panel.rivals:
        # A market's index is mostly common to its products. The panel has judged whether enough is left.
        own = len(config.model.treatment)
        evidence = replace(
            evidence, left=evidence.left[:own] + evidence.left[:1] * (len(evidence.left) - own)
        )
    obstacle = _obstacle(panel, config, effects)
    is_taken = setting == "auto" and evidence.are_needed and obstacle is None
    if is_taken:
        message = (
            "Each period has its own effect, since that changes the estimate. They leave "
            f"{min(evidence.left):.0%} of the variation that identifies it. model.time_effects: false leaves "
            "them out."
        )
        notes.append(Notice("time_effects", message))
    elif setting == "auto" and evidence.absorb:
        name = [*roles.treatments, *roles.instruments][int(np.argmin(evidence.left))]
        if roles.instruments:
            name = roles.instruments[int(np.argmin(evidence.left[len(roles.treatments) :]))]
        message = (
            f"Period effects would take {1 - min(evidence.left):.0%} of the variation in '{name}', as when "
            "all units share it, so there are none. Its effect cannot be told from trends, seasons and other "
            "shocks that all units share. Add controls for those, and set model.time_effects: false to "
            "accept what remains."
        )
        warnings.append(Notice("time_effects_matter", message))
    return is_taken, TimeChoice(sample, evidence, obstacle)


def _obstacle(panel: Panel, config: Config, effects: UnitEffects) -> str | None:
    """Why period effects would be refused or could stop the run, as the setting that brings them in."""
    rows = panel.period_rows[panel.period_rows > 0]
    is_logit = config.first_stage.treatment_link == "logit"
    if (is_logit and not effects.is_local) or (config.model.horizons and not effects.exist):
        return "model.unit_effects: local"
    if np.count_nonzero(rows == 1) > _MOST_LONE_ROWS * panel.rows:
        return "data.where, to keep the periods that have several units"
    if panel.rivals and panel.rivals.needs_time:
        return "giving up an index of model.cross_prices"
    groups = sum(panel.groupings[name].size for name in panel.roles.groups)
    if (len(rows) > FEW_CELLS or groups >= MANY_LEVELS) and not _allows_table(panel, effects):
        return "enough memory for a matrix of all groups and periods"
    return None


def _allows_table(panel: Panel, effects: UnitEffects) -> bool:
    """Whether period effects can be looked up in a table, which takes no matrix."""
    changing = {name: each.size for name, each in panel.groupings.items() if each.varies_in_unit}
    interacted = [name for each in panel.roles.controls if len(each.columns) > 1 for name in each.columns]
    is_steady = changing.keys().isdisjoint([*panel.roles.groups, *interacted])
    return effects.is_local and is_steady and sum(changing.values()) <= MOST_INDICATORS
