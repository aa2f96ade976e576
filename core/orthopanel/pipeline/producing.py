"""Computes stages and writes their artifacts into a run folder's pending area."""

import json
import platform
import re
import sys
import time
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pydantic_core

from orthopanel.config.loading import dump_yaml
from orthopanel.config.models import Config
from orthopanel.exports import effects_csv
from orthopanel.pipeline.in_memory import results_of
from orthopanel.pipeline.opening import open_data
from orthopanel.pipeline.stages import STAGE_TABLE, Stages
from orthopanel.progress import Progress
from orthopanel.report import render_report
from orthopanel.results import TABLES
from orthopanel.runtime.executors import open_executors
from orthopanel.runtime.machine import give_back_memory
from orthopanel.runtime.workspace import Workspace
from orthopanel.store import codec
from orthopanel.store.cache_keys import FOLDERS, RESULTS
from orthopanel.store.folder import RunFolder, Stored
from orthopanel.store.inputs import Inputs
from orthopanel.store.manifest import WORK
from orthopanel.store.parts import FolderParts, SpillFile
from orthopanel.store.stored import CONFIG, RECORDS, SUMMARY
from orthopanel.store.writing import write_file, write_text
from orthopanel.version import __version__

# Stored partitions may be this much larger than planned before the rows are partitioned again.
_PARTITION_SLACK = 1.5
_UNBOUNDED = re.compile(r'("(?:robust_low|robust_high|first_stage_f)":-?)Infinity')
_LIBRARIES = ("numba", "numpy", "scipy", "polars", "pydantic", "pyarrow", "sklearn", "glmnet", "distributed")


class Producer(ExitStack):
    """Makes one run's stages. Leaving its `with` block stops the workers that they started."""

    def __init__(
        self, config: Config, folder: RunFolder, done: dict[str, Stored], progress: Progress, inputs: Inputs
    ) -> None:
        super().__init__()
        self._config, self._folder, self._done = config, folder, done
        self._progress, self._inputs = progress, inputs
        rows = done["panel"].record["rows"] if "panel" in done else None
        with inputs.unchanged():
            source, plan, self._budget = open_data(config, progress, folder.scratch, rows)
        self._rows = rows or source.rows
        self._partition_rows = min(self._budget.partition_rows, self._rows)
        self._stages = Stages(config, source, plan, restore=self._restore)

    def can_hold(self, panel: Stored) -> bool:
        """Whether a stored panel's partitions suit the memory that this run has."""
        too_large = panel.record["partition_rows"] > _PARTITION_SLACK * self._partition_rows
        return not (too_large and self._config.data.unit)

    def make(self, stage: str, key: str, after: str | None) -> Stored:
        started = time.perf_counter()
        self._progress.start(stage)
        root = self._folder.begin(stage)
        if stage == RESULTS:
            self._write_results(root)
        else:
            self._write_stage(stage, root / FOLDERS[stage])
            give_back_memory(self._budget.limit)
        seconds = round(time.perf_counter() - started, 3)
        facts = {"key": key, "after": after, "seconds": seconds, "versions": _versions()}
        if stage == "panel":
            facts |= {"partition_rows": self._partition_rows, "rows": self._rows}
            self._folder.discard_scratch()
        stored = self._folder.seal(root, facts)
        self._progress.finish(stage, time.perf_counter() - started, False)
        return stored

    def _write_stage(self, stage: str, folder: Path) -> None:
        workspace = replace(self._workspace, store=FolderParts(folder, self._workspace.spill is None))
        # No later stage reads the source.
        with self._inputs.unchanged() if stage == "panel" else nullcontext():
            output = self._stages.run(stage, workspace)
        # The Parquet files directly in the residuals' folder are the residuals, and nothing else.
        codec.save(output, folder, tables_in="checks/" if stage == "residuals" else "")
        if stage == "residuals":
            # The horizons' equations are stored, and no later stage reads them.
            self._stages.outputs["first_stage"] = replace(self._stages["first_stage"], later=[])

    @cached_property
    def _workspace(self) -> Workspace:
        executors = open_executors(self._config.execution, shared=self._folder.path / WORK)
        executor, local = self.enter_context(executors)
        budget = self._budget
        holds_rows = budget.in_memory and executor is local
        spill = None if holds_rows else partial(SpillFile.numbered, self._folder.scratch)
        return Workspace(
            executor, local, budget.limit, self._progress, spill=spill, partition_rows=budget.partition_rows
        )

    def _restore(self, stage: str) -> Any:
        return codec.restore(STAGE_TABLE[stage].output, self._done[stage].root / FOLDERS[stage])

    def _write_results(self, root: Path) -> None:
        results = results_of(self._stages)
        for name in ("effects", "coefficients"):
            write_file(root / TABLES[name], results.item(name).write_parquet)
        texts = {
            CONFIG: dump_yaml(results.config),
            SUMMARY: json.dumps(results.summary, indent=1, ensure_ascii=False),
            RECORDS: _as_json(results.item("records")),
            "effects.csv": effects_csv(results.effects),
        }
        if self._config.report:
            texts |= render_report(results)
        for name, text in texts.items():
            write_text(root / name, text)


def _as_json(records: Any) -> str:
    """JSON has no word for infinity, but readers take a number that is too large for it."""
    # Several times quicker than the standard library, which shows with many groups.
    text = pydantic_core.to_json(records, inf_nan_mode="constants").decode()
    return _UNBOUNDED.sub(r"\g<1>1e999", text) if "Infinity" in text else text


def _versions() -> dict[str, str | None]:
    loaded = {
        name: getattr(sys.modules[name], "__version__", None) for name in _LIBRARIES if sys.modules.get(name)
    }
    return {"orthopanel": __version__, "python": platform.python_version(), **loaded}
