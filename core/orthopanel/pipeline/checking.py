"""Validates a config against its data and sizes the problem, without estimating any effect."""

from contextlib import ExitStack
from typing import Any

from orthopanel.config.combinations import check_combinations
from orthopanel.config.models import Config
from orthopanel.design.clusters import as_setting, choose_clustering, may_turn_to_units
from orthopanel.design.modifiers import left_out_labels
from orthopanel.effects.contrasts import list_contrasts
from orthopanel.pipeline.opening import open_data, scratch_folder, scratch_workspace
from orthopanel.pipeline.stages import Stages
from orthopanel.pipeline.summary import describe_rows, describe_windows
from orthopanel.progress import Progress
from orthopanel.runtime.machine import thread_count
from orthopanel.runtime.threads import Threads
from orthopanel.stages.s3_first_stage.dictionary.building import build_dictionary


def check_config(config: Config, progress: Progress | None = None) -> dict[str, Any]:
    """Rows that do not fit in memory pass through a temporary folder. The output folder is not touched."""
    check_combinations(config)
    progress = progress or Progress()
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(config.data.is_prepared))
        source, plan, budget = open_data(config, progress, scratch)
        stages, threads = Stages(config, source, plan), Threads(thread_count(config.execution))
        workspace = stack.enter_context(scratch_workspace(budget, threads, progress))
        panel, folds = stages.run("panel", workspace), stages.run("folds", workspace)
        dictionary = build_dictionary(
            panel, folds, config.model, config.first_stage, config.effect_form, workspace
        )
    design, first = dictionary.design, folds.rounds[0]
    rows = describe_rows(panel, folds)
    list_contrasts(config.inference.contrasts, panel.roles.treatments, dictionary.modifiers)
    dimensions = choose_clustering(
        config, rows["rows_used"], first.unit_count, first.clustering_periods(panel)
    )
    matrices = dictionary.first_stage_bytes + dictionary.second_stage_bytes
    return {
        **rows,
        **describe_windows(dictionary),
        "groups": {name: panel.groupings[name].size for name in panel.roles.groups},
        "left_out": dict(left_out_labels(dictionary.modifiers)),
        "dictionary": {
            "coefficients": int(dictionary.modifiers.coded.sum()) * len(panel.roles.treatments),
            "treatment_columns": design.treatments[0].width,
            "outcome_columns": design.outcome.width,
            "group_slope_columns": design.slope_columns,
        },
        "fold_layout": folds.layout.filter(folds.layout["repeat"] == 0).to_dicts(),
        "cluster": as_setting(dimensions),
        # Whether the run's residuals may add clusters by unit, or put them in the place of these.
        "cluster_may_change": may_turn_to_units(config, dimensions, first.unit_count),
        "memory": {
            "expected_bytes": int(budget.expected_bytes + matrices),
            "limit_bytes": budget.limit,
            "in_memory": budget.in_memory,
            "partitions": len(panel.parts),
        },
        "notes": [note.record() for note in (*panel.notes, *folds.notes, *dictionary.notes, *design.notes)],
        "warnings": [warning.record() for warning in (*panel.warnings, *folds.warnings)],
    }
