"""A workspace for work that leaves nothing behind."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from orthopanel.pipeline.budget import Budget
from orthopanel.progress import Progress
from orthopanel.runtime.workspace import Executor, MemoryParts, Workspace
from orthopanel.store.parts import FolderParts, SpillFile


@contextmanager
def scratch_folder(needed: bool, inside: Path | None = None) -> Iterator[Path | None]:
    """A temporary folder, if one is needed."""
    if not needed:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="orthopanel-", dir=inside) as folder:
        yield Path(folder)


@contextmanager
def scratch_workspace(
    budget: Budget, threads: Executor, progress: Progress, inside: Path | None = None
) -> Iterator[Workspace]:
    """Stages give their partitions the same names, so each that stores rows needs a workspace of its own."""
    with scratch_folder(not budget.in_memory, inside) as folder:
        yield Workspace(
            threads,
            threads,
            budget.limit,
            progress,
            store=MemoryParts() if folder is None else FolderParts(folder, keep_in_memory=False),
            spill=None if folder is None else partial(SpillFile.numbered, folder),
            partition_rows=budget.partition_rows,
        )
