"""A run folder, locked for one run: finds reusable stages, and holds new ones until they are published."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orthopanel._base.checksums import checksum, is_whole
from orthopanel._base.notices import name_some
from orthopanel.errors import OutputError
from orthopanel.store import publishing
from orthopanel.store.cache_keys import RESULTS
from orthopanel.store.locking import take_lock
from orthopanel.store.manifest import (
    FORMAT_VERSION,
    JOURNAL,
    LEDGER,
    MANIFEST,
    SEAL,
    TOOL,
    WORK,
    Record,
    files_of,
    is_intact,
    pending_folder,
    pending_folders,
    read_intact,
    read_manifest,
    read_seal,
    with_checksum,
)
from orthopanel.store.writing import write_text, writing

LOG = "run.log"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep", ".gitignore"}


@dataclass(frozen=True)
class Stored:
    """A finished stage. Its files are under `root`: the run folder itself, or a pending folder."""

    record: Record
    root: Path


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / WORK / "scratch"
        self._published = read_intact(path / MANIFEST)
        # The manifest and its copy; either may be damaged.
        self._known = [each for name in (MANIFEST, LEDGER) if (each := read_manifest(path / name))]
        self.owned = {name for manifest in self._known for name in files_of(manifest)}
        # Files that were found damaged or missing, and will be made again.
        self.damaged = [MANIFEST] if self._known and self._published is None else []

    @property
    def has_results(self) -> bool:
        return any(RESULTS in manifest["stages"] for manifest in self._known)

    def find(self, stage: str, key: str, after: str | None) -> Stored | None:
        """The stage with this key that was made from the very output `after`, if its files are whole."""
        candidates = [(read_seal(root), root) for root in pending_folders(self.path, stage)]
        published = (manifest["stages"].get(stage) for manifest in self._known)
        candidates.append((next((each for each in published if each and is_intact(each)), None), self.path))
        broken: list[str] = []
        for record, root in candidates:
            if record and (record["key"], record["after"]) == (key, after):
                broken = [
                    name for name, digest in record["files"].items() if not is_whole(root / name, digest)
                ]
                if not broken:
                    return Stored(record, root)
        self.damaged += broken
        return None

    def begin(self, stage: str) -> Path:
        root = pending_folder(self.path, stage, uuid.uuid4().hex)
        with writing(root):
            for earlier in pending_folders(self.path, stage):
                shutil.rmtree(earlier)
            root.mkdir()
        return root

    def seal(self, root: Path, facts: dict[str, Any]) -> Stored:
        with writing(root):
            paths = sorted(
                path for path in root.rglob("*") if path.is_file() and not path.name.startswith(".")
            )
            files = {path.relative_to(root).as_posix(): checksum(path) for path in paths}
        record = with_checksum({**facts, "token": root.name.rpartition("-")[2], "files": files})
        write_text(root / SEAL, json.dumps(record))
        return Stored(record, root)

    def is_published(self, stages: dict[str, Stored]) -> bool:
        records = self._published["stages"] if self._published else {}
        return all(
            stored.root == self.path and stored.record == records.get(stage)
            for stage, stored in stages.items()
        )

    def publish(self, stages: dict[str, Stored], provenance: dict[str, Any]) -> None:
        """Make these stages the folder's contents."""
        records = {stage: stored.record for stage, stored in stages.items()}
        manifest = {"tool": TOOL, "format_version": FORMAT_VERSION, **provenance, "stages": records}
        publishing.publish(self.path, manifest, self.owned)
        self._published, self._known, self.owned = manifest, [manifest], set(files_of(manifest))
        for root in pending_folders(self.path):
            shutil.rmtree(root, ignore_errors=True)

    def discard_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)

    def discard_unfinished(self) -> None:
        """Gives back the space of all that cannot be resumed."""
        self.discard_scratch()
        if not (self.path / JOURNAL).exists():
            for root in pending_folders(self.path):
                if read_seal(root) is None:
                    shutil.rmtree(root, ignore_errors=True)

    def mend_ledger(self) -> None:
        # A manifest that lacks files the ledger knows is the damaged one.
        complete = self._published is not None and self.owned <= files_of(self._published).keys()
        if complete and read_manifest(self.path / LEDGER) != self._published:
            write_text(self.path / LEDGER, json.dumps(self._published, indent=1))


@contextmanager
def locked_folder(path: Path) -> Iterator[RunFolder]:
    _refuse_foreign(path)
    with writing(path):
        (path / WORK).mkdir(parents=True, exist_ok=True)
        lock = take_lock(path)
    try:
        publishing.recover(path)
        folder = RunFolder(path)
        folder.discard_unfinished()
        folder.mend_ledger()
        try:
            yield folder
        finally:
            folder.discard_unfinished()
    finally:
        lock.release()


def _refuse_foreign(path: Path) -> None:
    with writing(path):
        if path.exists() and not path.is_dir():
            raise OutputError(f"The output {path} is a file, not a folder. Choose another --output.")
        names = sorted({entry.name for entry in path.iterdir()} - _SYSTEM_FILES) if path.exists() else []
    # Reading them refuses a newer format, before anything is touched.
    manifests = [read_manifest(path / name) for name in (MANIFEST, JOURNAL, LEDGER)]
    if names and not any(manifests) and WORK not in names:
        raise OutputError(
            f"{path} is not a run folder and holds other files ({name_some(names)}). "
            "Choose an empty or new --output."
        )
