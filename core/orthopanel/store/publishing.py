"""Moves finished stages into place under a journal, so that a kill at any step loses nothing."""

import json
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orthopanel._base.checksums import is_whole
from orthopanel._base.notices import name_some
from orthopanel.errors import OutputError
from orthopanel.store.manifest import (
    JOURNAL,
    LEDGER,
    MANIFEST,
    WORK,
    Manifest,
    files_of,
    is_inside,
    pending_folder,
    pending_folders,
    read_intact,
    read_seal,
)
from orthopanel.store.writing import write_text, writing

# The manifest comes last: once it is there, so is everything it names.
_STAGED = {f"{WORK}/ledger.next": LEDGER, f"{WORK}/manifest.next": MANIFEST}


def publish(path: Path, manifest: Manifest, owned: set[str]) -> None:
    """`owned` are the files that earlier runs wrote. No others are replaced or removed."""
    files = files_of(manifest)
    with writing(path):
        _refuse_obstacles(path, files, owned)
        obsolete = sorted(name for name in owned - files.keys() if (path / name).is_file())
    with _signals_held():
        _prepare(path, manifest)
        write_text(path / JOURNAL, json.dumps({**manifest, "obsolete": obsolete}), durable=True)
        _move_into_place(path, manifest, obsolete)


def recover(path: Path) -> None:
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
