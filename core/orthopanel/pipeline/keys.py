"""The order of the stages, and the key of each: a hash of everything its result depends on."""

import json
import os
from functools import cache
from pathlib import Path
from typing import Any

import xxhash

from orthopanel.config.models import Config
from orthopanel.errors import ConfigError, did_you_mean

STAGES = ("panel", "folds", "first_stage", "residuals", "second_stage", "debias", "bands")
FOLDERS = {stage: f"{number}_{stage}" for number, stage in enumerate(STAGES, 1)}
# The files at the top of a run folder, made after the last stage.
RESULTS = "results"
# In each stage's folder: its output, less the tables and arrays that lie beside it.
INDEX = "stage.json"
_CHUNK = 1 << 20


def stage_named(name: str) -> str:
    """A stage by its name, its number or its folder."""
    spelt = name.strip().lower().replace("-", "_")
    for number, stage in enumerate(STAGES, 1):
        if spelt in (stage, str(number), FOLDERS[stage]):
            return stage
    raise ConfigError(f"--until: no stage '{name}'.{did_you_mean(name, STAGES)} Stages: {', '.join(STAGES)}.")


def checksum(path: Path) -> str:
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(min(_CHUNK, path.stat().st_size + 1)))
    with path.open("rb", buffering=0) as file:
        while size := file.readinto(buffer):
            digest.update(buffer[:size])
    return digest.hexdigest()


def checksum_of(content: bytes) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def is_whole(path: Path, digest: str) -> bool:
    try:
        return path.is_file() and checksum(path) == digest
    except OSError:
        return False


def stage_keys(config: Config, inputs: list[dict[str, Any]], folder: Path) -> dict[str, str]:
    settings = config.model_dump(mode="json")
    model, cluster = settings["model"], settings["inference"]["cluster"]
    fitting = ("unit_effects", "time_effects", "group_slopes", "reference")
    first_stage = {
        **settings["first_stage"],
        **{key: model[key] for key in fitting},
        "expanded": config.second_stage.estimator == "group_lasso",
        "centred": config.second_stage.standardize,
    }
    depends_on = {
        "panel": [
            code_fingerprint(),
            inputs,
            settings["data"],
            {key: value for key, value in model.items() if key not in fitting},
            cluster if isinstance(cluster, list) else None,
        ],
        "folds": [
            settings["folds"],
            "count" in config.folds.model_fields_set,
            model["unit_effects"],
            model["time_effects"],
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


@cache
def code_fingerprint() -> str:
    """Stages made by other code are not reused, whatever its version number says."""
    digest = xxhash.xxh3_128()
    for folder, subfolders, names in os.walk(Path(__file__).parent.parent):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        # The report's templates count too; an editor's hidden files and backups do not.
        for name in sorted(name for name in names if name[0] not in ".#" and name[-1] != "~"):
            digest.update(Path(folder, name).read_bytes())
    return digest.hexdigest()
