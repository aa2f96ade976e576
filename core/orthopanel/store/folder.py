"""A run folder, locked for one run: finds reusable stages, holds new ones, and publishes them together."""

import errno
import json
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from orthopanel._base.checksums import checksum, is_whole
from orthopanel._base.notices import name_some
from orthopanel.errors import OutputError
from orthopanel.store.cache_keys import RESULTS
from orthopanel.store.manifest import (
    FORMAT_VERSION,
    JOURNAL,
    LEDGER,
    MANIFEST,
    SEAL,
    TOOL,
    WORK,
    Manifest,
    Record,
    files_of,
    is_inside,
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

# What Lustre without its flock option, NFS without its lock daemon, and some FUSE mounts answer.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP}
# Clearing a dead run's marker takes one attempt, and placing our own another.
_MARKER_SECONDS = 0.3

# The manifest comes last: once it is there, so is everything it names.
_STAGED = {f"{WORK}/ledger.next": LEDGER, f"{WORK}/manifest.next": MANIFEST}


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
        _publish(self.path, manifest, self.owned)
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
        lock = _take_lock(path)
    try:
        _recover(path)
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


def _take_lock(folder: Path) -> BaseFileLock:
    """The operating system's lock, which goes when its process does, however that ends; or else a marker."""
    busy = f"{folder} is in use by another run. Wait for it, or choose another --output."
    lock = FileLock(folder / WORK / "lock", fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
        return lock
    except Timeout:
        raise OutputError(busy) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    # Under a name of its own: the lock's file outlasts its run, and would be taken for a marker.
    marker = SoftFileLock(folder / WORK / "in-use")
    try:
        marker.acquire(timeout=_MARKER_SECONDS)
    except Timeout:
        raise OutputError(
            f"{busy} This file system has no locks, so a run that was killed on another machine looks the "
            f"same. If no run is going, delete {marker.lock_file}"
        ) from None
    return marker


def _publish(path: Path, manifest: Manifest, owned: set[str]) -> None:
    """Move finished stages into place under a journal, so that a kill at any step loses nothing.

    `owned` are the files that earlier runs wrote. No others are replaced or removed.
    """
    files = files_of(manifest)
    with writing(path):
        _refuse_obstacles(path, files, owned)
        obsolete = sorted(name for name in owned - files.keys() if (path / name).is_file())
    with _signals_held():
        _prepare(path, manifest)
        write_text(path / JOURNAL, json.dumps({**manifest, "obsolete": obsolete}), durable=True)
        _move_into_place(path, manifest, obsolete)


def _recover(path: Path) -> None:
    """Finish a publication that was cut short, or take it back if its journal is lost."""
    manifest = read_intact(path / JOURNAL)
    obsolete = manifest.pop("obsolete", None) if manifest else None
    with writing(path):
        if manifest and isinstance(obsolete, list) and all(map(is_inside, obsolete)):
            _prepare(path, manifest)
            _move_into_place(path, manifest, obsolete)
            return
        if not (path / MANIFEST).exists():
            _take_back(path)
        (path / JOURNAL).unlink(missing_ok=True)


def _refuse_obstacles(path: Path, files: dict[str, str], owned: set[str]) -> None:
    # A file that already has the new content loses nothing, whoever wrote it.
    foreign = [
        name
        for name, digest in files.items()
        if (path / name).is_dir()
        or (name not in owned and os.path.lexists(path / name) and not is_whole(path / name, digest))
    ]
    for folder in sorted({parent for name in files for parent in Path(name).parents}):
        if (path / folder).is_dir():
            if not os.access(path / folder, os.W_OK | os.X_OK):
                raise OutputError(f"Cannot write {path / folder}: Permission denied.")
        elif os.path.lexists(path / folder):
            foreign.append(folder.as_posix())
    if foreign:
        raise OutputError(
            f"{path} holds files that this run would replace but did not write: {name_some(foreign)}. "
            "Move them away and run again; the finished stages are kept."
        )


def _prepare(path: Path, manifest: Manifest) -> None:
    """All that needs free space, so that a full disk stops the run before any old file is touched."""
    text = json.dumps(manifest, indent=1)
    for staged in _STAGED:
        write_text(path / staged, text)
    with writing(path):
        for folder in {(path / name).parent for name in files_of(manifest)}:
            folder.mkdir(parents=True, exist_ok=True)


def _move_into_place(path: Path, manifest: Manifest, obsolete: list[str]) -> None:
    """Each step can be repeated."""
    pending = {
        pending_folder(path, stage, record["token"]): record for stage, record in manifest["stages"].items()
    }
    with writing(path):
        moves = {
            root / name: name
            for root, record in pending.items()
            for name in record["files"]
            if (root / name).exists()
        }
        # All old files go before any new one comes, so that no two runs' files are ever there together.
        for name in (MANIFEST, *obsolete, *moves.values()):
            (path / name).unlink(missing_ok=True)
        for source, name in moves.items():
            source.replace(path / name)
        for staged, name in _STAGED.items():
            (path / staged).replace(path / name)
        for root in pending:
            shutil.rmtree(root, ignore_errors=True)
        (path / JOURNAL).unlink()
    for name in obsolete:
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (path / parent).rmdir()


def _take_back(path: Path) -> None:
    for root in pending_folders(path):
        record = read_seal(root)
        for name, digest in record["files"].items() if record else ():
            if (root / name).parent.is_dir() and not (root / name).exists() and is_whole(path / name, digest):
                (path / name).replace(root / name)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {
        number: signal.signal(number, lambda received, _: caught.append(received)) for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in caught[:1]:
            signal.raise_signal(received)
