"""Writes one draw of a scenario: its panel, the truth behind it, and a config that runs."""

import json
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
import polars as pl

from orthopanel._base.checksums import checksum, checksum_of
from orthopanel._base.notices import name_some
from orthopanel.config.loading import dump_yaml
from orthopanel.errors import OutputError
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.simulation.simulated import Simulated
from orthopanel.store.writing import write_file, write_text, writing

CONFIG = "config.yaml"
_PANEL, _PLAN = "panel.parquet", "plan.csv"
# Holds the files' checksums, by which a later draw knows what it may replace.
_RECORD = "simulation.json"


def write_simulation(name: str, seed: int, folder: Path) -> tuple[Simulated, list[Path]]:
    scenario = get_scenario(name)
    simulated = scenario.draw(np.random.default_rng(seed))
    settings = {**simulated.config, "data": {"path": _PANEL, **simulated.config.get("data", {})}}
    heading = f"# The scenario '{scenario.name}', with seed {seed}. {scenario.description}\n\n"
    truths = {f"{name}.parquet": table for name, table in vars(simulated).items() if name.startswith("true_")}
    tables = {_PANEL: simulated.frame, **truths}
    contents = {file: _parquet(table) for file, table in tables.items() if table is not None}
    if simulated.plan is not None:
        contents[_PLAN] = simulated.plan.write_csv().encode()
    contents[CONFIG] = (heading + dump_yaml({**settings, "output": "run"})).encode()
    digests = [checksum_of(content) for content in contents.values()]
    with writing(folder):
        present = {name: checksum(folder / name) for name in contents if (folder / name).exists()}
        own = _recorded(folder / _RECORD)
    if foreign := [name for name, digest in present.items() if digest not in own + digests]:
        raise _refusal(folder, foreign)

    def record(checksums: list[str]) -> None:
        facts = {"tool": "orthopanel", "scenario": scenario.name, "seed": seed, "checksums": checksums}
        write_text(folder / _RECORD, json.dumps(facts, indent=1) + "\n")

    # Should the writing be cut short, files of either draw are still known as ours.
    record([*present.values(), *digests])
    for file, content in contents.items():
        write_file(folder / file, partial(Path.write_bytes, data=content))
    record(digests)
    return simulated, [folder / file for file in contents]


def _recorded(path: Path) -> list[str]:
    try:
        return list(json.loads(path.read_bytes())["checksums"])
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError):
        raise _refusal(path.parent, [path.name]) from None


def _refusal(folder: Path, names: list[str]) -> OutputError:
    return OutputError(
        f"{folder} holds {name_some(names)}, which simulate did not write or which changed since. "
        "Nothing was replaced. Choose another --output."
    )


def _parquet(frame: pl.DataFrame) -> bytes:
    buffer = BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()
