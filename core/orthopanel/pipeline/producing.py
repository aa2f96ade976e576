"""Computes stages and writes their artifacts into a run folder's pending area."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from orthopanel.config.loading import dump_yaml
from orthopanel.config.models import Config
from orthopanel.errors import DataError
from orthopanel.exports import effects_csv
from orthopanel.pipeline import codec
from orthopanel.pipeline.executors import open_executors
from orthopanel.pipeline.folder import RunFolder, Stored
from orthopanel.pipeline.in_memory import results_of
from orthopanel.pipeline.keys import FOLDERS, RESULTS
from orthopanel.pipeline.opening import open_data
from orthopanel.pipeline.shelves import FolderShelf, SpillFile
from orthopanel.pipeline.stages import OUTPUT_TYPES, Stages
from orthopanel.pipeline.stored import CONFIG, RECORDS, SUMMARY
from orthopanel.pipeline.writing import write_file, write_text
from orthopanel.progress import Progress
from orthopanel.results import TABLES
from orthopanel.workspace import Workspace


class Producer:
    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        done: dict[str, Stored],
        progress: Progress,
        unchanged: Callable[[], bool],
    ) -> None:
        """`unchanged` tells whether the input files are still the ones that were hashed."""
        self._config, self._folder, self._done = config, folder, done
        self._progress, self._unchanged = progress, unchanged
        self._resources = ExitStack()
        source, plan, self._budget = open_data(config, progress)
        self._stages = Stages(config, source, plan, restore=self._restore)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def make(self, stage: str, key: str, after: str | None) -> Stored:
        started = time.perf_counter()
        self._progress.start(stage)
        root = self._folder.begin(stage, key)
        if stage == RESULTS:
            self._write_results(root)
        else:
            folder = root / FOLDERS[stage]
            shelf = FolderShelf(folder, self._budget.in_memory and self._config.execution.backend == "local")
            output = self._stages.run(stage, replace(self._workspace, shelf=shelf))
            if stage == "panel" and not self._unchanged():
                raise DataError(f"{self._config.data.path} changed while it was being read. Run again.")
            # The Parquet files directly in the residuals' folder are the residuals, and nothing else.
            codec.save(output, folder, tables_in="checks/" if stage == "residuals" else "")
        stored = self._folder.seal(root, key, after, time.perf_counter() - started)
        self._progress.finish(stage, time.perf_counter() - started, False)
        return stored

    @cached_property
    def _workspace(self) -> Workspace:
        executor, local = self._resources.enter_context(open_executors(self._config.execution))
        budget = self._budget
        spill = None if budget.in_memory else partial(SpillFile.numbered, self._folder.scratch)
        return Workspace(
            executor, local, budget.limit, self._progress, spill=spill, partition_rows=budget.partition_rows
        )

    def _restore(self, stage: str) -> Any:
        return codec.restore(OUTPUT_TYPES[stage], self._done[stage].root / FOLDERS[stage])

    def _write_results(self, root: Path) -> None:
        results = results_of(self._stages)
        for name in ("effects", "coefficients"):
            write_file(root / TABLES[name], results.item(name).write_parquet)
        texts = {
            CONFIG: dump_yaml(results.config),
            SUMMARY: json.dumps(results.summary, indent=1, ensure_ascii=False),
            RECORDS: json.dumps(results.item("records"), ensure_ascii=False),
            "effects.csv": effects_csv(results.records()),
        }
        if self._config.report:
            from orthopanel.report import render_report

            texts |= render_report(results)
        for name, text in texts.items():
            write_text(root / name, text)
