"""summary.json and the resolved config, from the stages' outputs."""

from typing import Any

import numpy as np

from orthopanel.design.dictionary import Dictionary
from orthopanel.design.modifiers import left_out_labels
from orthopanel.pipeline.stages import Stages
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s2_folds import FoldPlan
from orthopanel.stages.s3_first_stage import FirstStageFit
from orthopanel.stages.s7_bands import Bands
from orthopanel.store.cache_keys import STAGES
from orthopanel.version import __version__


def describe_rows(panel: Panel, folds: FoldPlan) -> dict[str, Any]:
    first, timeline = folds.rounds[0], panel.timeline
    used = np.flatnonzero(panel.period_rows)
    return {
        **panel.preparation,
        "rows_read": panel.rows_read,
        "rows_used": panel.rows - sum(first.dropped.values()),
        "rows_dropped": panel.dropped | first.dropped,
        # In a cross-section each row is its own unit.
        "units": first.unit_count if panel.units is not None or timeline else panel.rows,
        "periods": first.period_count,
        "time": timeline
        and {"step": timeline.step, "first": timeline.labels[used[0]], "last": timeline.labels[used[-1]]},
        "folds": {"scheme": first.split.scheme, "count": first.split.count, "repeats": len(folds.rounds)},
        "unit_effects": folds.unit_effects,
        "time_effects": panel.roles.time_cells or folds.time_effects,
    }


def describe_windows(dictionary: Dictionary) -> dict[str, Any]:
    windows = dictionary.windows
    return {
        "window": windows and (windows.length or "all"),
        "anchor_windows": bool(windows and windows.is_anchored),
        "local_trends": bool(windows and windows.has_trends),
        "group_history": bool(dictionary.histories),
    }


def summarise(stages: Stages) -> dict[str, Any]:
    config, panel = stages.config, stages["panel"]
    first_stage: FirstStageFit = stages["first_stage"]
    bands: Bands = stages["bands"]
    design, estimates = first_stage.dictionary.design, stages["second_stage"].rounds[0]
    debiased = stages["debias"]
    outputs = [stages[stage] for stage in STAGES]
    learner: str = config.first_stage.learner
    if stages.estimators:
        learner = " and ".join(dict.fromkeys(type(each).__name__ for each in stages.estimators.values()))
    return {
        "orthopanel": __version__,
        "outcome": config.model.outcome,
        "treatments": panel.roles.treatments,
        **describe_rows(panel, stages["folds"]),
        **describe_windows(first_stage.dictionary),
        "window_chosen": stages["folds"].unit_effects == config.model.unit_effects == "local"
        and config.model.window == "auto",
        "time_effects_chosen": config.model.time_effects == "auto" and bool(stages["folds"].time_choice),
        "ladder": bands.ladder.to_dicts(),
        "window_comparison": bands.window_comparison,
        "groups": {name: panel.groupings[name].size for name in panel.roles.groups},
        "continuous_modifiers": panel.roles.continuous,
        "left_out": dict(left_out_labels(first_stage.dictionary.modifiers)),
        "first_stage": {
            "learner": learner,
            "linear_part": bool(first_stage.rounds[0].coefficients),
            "treatment_columns": design.treatments[0].width,
            "outcome_columns": design.outcome.width,
            "group_slope_columns": design.slope_columns if first_stage.rounds[0].coefficients else 0,
            "held_out_r2": stages["residuals"].held_out_r2,
            "largest_gap": first_stage.fits["gap"].max(),
        },
        "overlap": stages["residuals"].overlap,
        "second_stage": {
            "estimator": config.second_stage.estimator,
            "coefficients": len(estimates.identification.active),
            "selected": estimates.selected,
            "penalty": estimates.penalty,
            "gap": estimates.gap,
        },
        "debias": {
            "method": debiased.method,
            "penalty": debiased.rounds[0].penalty,
            "imbalance": debiased.rounds[0].imbalance,
        },
        "level": config.inference.level,
        "cluster": bands.clustering,
        "heterogeneity_test": bands.heterogeneity_test,
        "joint_tests": bands.joint_tests,
        "contrasts": bands.contrasts.to_dicts(),
        "diagnostics": bands.diagnostics,
        "notes": [note.record() for output in outputs for note in getattr(output, "notes", [])],
        "warnings": [
            warning.record() for warning in dict.fromkeys(w for output in outputs for w in output.warnings)
        ],
        "config": _resolved_config(stages),
    }


def _resolved_config(stages: Stages) -> dict[str, Any]:
    """Every setting, with what the data decided in place of the defaults that depend on them."""
    settings = stages.config.model_dump(mode="json")
    folds: FoldPlan = stages["folds"]
    split = folds.rounds[0].split
    if not folds.adoption:
        settings["folds"] |= {"scheme": split.scheme, "count": split.count}
    chosen = describe_windows(stages["first_stage"].dictionary)
    settings["model"] |= {**chosen, "window": chosen["window"] or "auto", "unit_effects": folds.unit_effects}
    settings["model"]["time_effects"] = stages.config.model.time_effect_columns or folds.time_effects
    settings["inference"]["cluster"] = stages["bands"].clustering["setting"]
    for name in ("first_stage", "second_stage"):
        settings[name]["refit"] = getattr(stages.config, name).refits
    return settings
