"""The order of the stages, and the key of each: a hash of everything its result depends on."""

import json
from pathlib import Path
from typing import Any

from orthopanel._base.checksums import checksum_of, code_fingerprint
from orthopanel.config.models import Config
from orthopanel.errors import ConfigError, did_you_mean

STAGES = ("panel", "folds", "first_stage", "residuals", "second_stage", "debias", "bands")
FOLDERS = {stage: f"{number}_{stage}" for number, stage in enumerate(STAGES, 1)}
# The files at the top of a run folder, made after the last stage.
RESULTS = "results"
# In each stage's folder: its output, less the tables and arrays that lie beside it.
INDEX = "stage.json"


def stage_named(name: str) -> str:
    """A stage by its name, its number or its folder."""
    spelt = name.strip().lower().replace("-", "_")
    for number, stage in enumerate(STAGES, 1):
        if spelt in (stage, str(number), FOLDERS[stage]):
            return stage
    raise ConfigError(f"--until: no stage '{name}'.{did_you_mean(name, STAGES)} Stages: {', '.join(STAGES)}.")


def stage_keys(config: Config, inputs: list[dict[str, Any]], folder: Path) -> dict[str, str]:
    settings = config.model_dump(mode="json")
    model, cluster = settings["model"], settings["inference"]["cluster"]
    fitting = (
        "unit_effects",
        "time_effects",
        "window",
        "anchor_windows",
        "local_trends",
        "group_history",
        "group_slopes",
        "reference",
        "horizons",
        "held_controls",
    )
    first_stage = {
        **settings["first_stage"],
        **{key: model[key] for key in fitting},
        "expanded": config.effect_form.expanded,
        "centred": config.effect_form.centred,
    }
    depends_on = {
        "panel": [
            code_fingerprint(),
            inputs,
            settings["data"],
            {key: value for key, value in model.items() if key not in fitting},
            cluster if isinstance(cluster, list) else None,
            config.model.time_effect_columns,
            config.inference.average_by,
        ],
        "folds": [
            settings["folds"],
            "count" in config.folds.model_fields_set,
            model["unit_effects"],
            model["time_effects"],
            model["horizons"],
            config.first_stage.treatment_link,
        ],
        "first_stage": first_stage,
        "residuals": None,
        "second_stage": settings["second_stage"],
        "debias": settings["debias"],
        "bands": settings["inference"],
        RESULTS: [settings["report"], settings["execution"], str(folder)],
    }
    keys, previous = {}, ""
    for stage, values in depends_on.items():
        keys[stage] = previous = checksum_of(json.dumps([previous, values]).encode())
    return keys
