"""A run folder, locked for one run: finds reusable stages, holds new ones, and publishes them together."""

import json
import re
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from orthopanel.errors import OutputError
from orthopanel.notices import name_some
from orthopanel.pipeline.keys import RESULTS, checksum
from orthopanel.pipeline.manifest import (
    FORMAT_VERSION,
    JOURNAL,
    MANIFEST,
    TOOL,
    WORK,
    Manifest,
    Record,
    files_of,
    is_record,
    pending_folder,
    read_manifest,
)
from orthopanel.pipeline.writing import write_text, writing

LOG = "run.log"
# A copy of the last manifest, so that our files are still known if manifest.json is damaged.
_LEDGER = f"{WORK}/published.json"
_RECORD = ".stage.json"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep", ".gitignore"}
_PENDING = re.compile(r"pending-\w+-[0-9a-f]{32}|scratch")


@dataclass(frozen=True)
class Stored:
    """A finished stage. Its files are under `root`: the run folder itself, or a pending folder."""

    record: Record
    root: Path


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / WORK / "scratch"
        self.published = read_manifest(path / MANIFEST)
        self._previous = self.published or read_manifest(path / _LEDGER)
        # Files that were found damaged or missing, and will be made again.
        self.damaged: list[str] = []

    @property
    def has_results(self) -> bool:
        return self._previous is not None and RESULTS in self._previous["stages"]

    def find(self, stage: str, key: str, after: str | None) -> Stored | None:
        """The stage with this key that was made from the very output `after`, if its files are whole."""
        pending = pending_folder(self.path, stage, key)
        candidates = [(self._previous["stages"].get(stage) if self._previous else None, self.path)]
        with suppress(OSError, ValueError):
            candidates.insert(0, (json.loads((pending / _RECORD).read_bytes()), pending))
        for record, root in candidates:
            if record and is_record(record) and (record["key"], record["after"]) == (key, after):
                broken = [
                    name for name, digest in record["files"].items() if not _is_whole(root / name, digest)
                ]
                if not broken:
                    return Stored(record, root)
                self.damaged += broken
        return None

    def begin(self, stage: str, key: str) -> Path:
        root = pending_folder(self.path, stage, key)
        with writing(root):
            for earlier in root.parent.glob(f"pending-{stage}-*"):
                shutil.rmtree(earlier)
            root.mkdir()
        return root

    def seal(self, root: Path, key: str, after: str | None, seconds: float) -> Stored:
        """Mark a stage as finished. Without this record, nothing in its folder is ever read."""
        with writing(root):
            paths = sorted(
                path for path in root.rglob("*") if path.is_file() and not path.name.startswith(".")
            )
            files = {path.relative_to(root).as_posix(): checksum(path) for path in paths}
        record = {
            "key": key,
            "token": uuid.uuid4().hex,
            "after": after,
            "seconds": round(seconds, 3),
            "files": files,
        }
        write_text(root / _RECORD, json.dumps(record))
        return Stored(record, root)

    def publish(self, stages: dict[str, Stored], provenance: dict[str, Any]) -> None:
        """Make these stages the folder's contents. Once the journal is written, this always completes."""
        records = {stage: stored.record for stage, stored in stages.items()}
        manifest = {"tool": TOOL, "format_version": FORMAT_VERSION, **provenance, "stages": records}
        ours, new = files_of(self._previous), files_of(manifest)
        foreign = [name for name in new if name not in ours and (self.path / name).exists()]
        if foreign:
            raise OutputError(
                f"{self.path} holds files that this run would replace but did not write: {name_some(foreign)}. "
                "Move them away and run again; the finished stages are kept."
            )
        moved = [stage for stage, stored in stages.items() if stored.root != self.path]
        steps = {"moved": moved, "obsolete": sorted(ours.keys() - new.keys())}
        with _signals_held():
            write_text(self.path / JOURNAL, json.dumps({**manifest, **steps}), durable=True)
            _complete_publication(self.path)
        self.published = self._previous = manifest
        self.discard_pending()

    def discard_pending(self) -> None:
        for path in (self.path / WORK).iterdir():
            if _PENDING.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)


@contextmanager
def locked_folder(path: Path) -> Iterator[RunFolder]:
    """The lock is the operating system's, so it goes when its process does, however that ends."""
    _refuse_foreign(path)
    with writing(path):
        (path / WORK).mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / WORK / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise OutputError(
                f"{path} is in use by another run. Wait for it, or choose another --output."
            ) from None
    try:
        _complete_publication(path)
        folder = RunFolder(path)
        shutil.rmtree(folder.scratch, ignore_errors=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)
    finally:
        lock.release()


def _refuse_foreign(path: Path) -> None:
    with writing(path):
        if path.exists() and not path.is_dir():
            raise OutputError(f"The output {path} is a file, not a folder. Choose another --output.")
        names = (
            sorted(entry.name for entry in path.iterdir() if entry.name not in _SYSTEM_FILES)
            if path.exists()
            else []
        )
    is_run = read_manifest(path / MANIFEST) is not None
    if names and not is_run and WORK not in names:
        raise OutputError(
            f"{path} is not a run folder and holds other files ({name_some(names)}). Choose an empty or new --output."
        )


def _complete_publication(path: Path) -> None:
    """Carry out the journal, if there is one. Each step can be repeated, so a kill here loses nothing."""
    manifest: Manifest | None = read_manifest(path / JOURNAL)
    if manifest is None:
        return
    obsolete = [
        name
        for name in manifest.pop("obsolete", [])
        if not Path(name).is_absolute() and ".." not in Path(name).parts
    ]
    moved = manifest.pop("moved", [])
    # Written first, so that a full disk stops the run before any old file is touched.
    text = json.dumps(manifest, indent=1)
    staged = [path / WORK / name for name in ("manifest.next", "ledger.next")]
    for each in staged:
        write_text(each, text)
    with writing(path):
        moves = [
            (pending_folder(path, stage, record["key"]) / name, path / name)
            for stage, record in manifest["stages"].items()
            for name in record["files"]
            if stage in moved
        ]
        moves = [(source, target) for source, target in moves if source.exists()]
        for _, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
        # All old files go before any new one comes, so that no two runs' files are ever there together.
        for target in [
            path / MANIFEST,
            *(path / name for name in obsolete),
            *(target for _, target in moves),
        ]:
            target.unlink(missing_ok=True)
        for source, target in [*moves, (staged[1], path / _LEDGER), (staged[0], path / MANIFEST)]:
            source.replace(target)
        (path / JOURNAL).unlink()
    for name in obsolete:
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (path / parent).rmdir()


def _is_whole(path: Path, digest: str) -> bool:
    try:
        return checksum(path) == digest
    except OSError:
        return False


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
