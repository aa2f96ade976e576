"""Temporary folders that do not outlive their process for long, even if it is killed.

Each holds a lock, which the operating system drops when the process ends. The next command that opens data
removes the folders whose lock is free.
"""

import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_PREFIX = "orthopanel-"
_LOCK = "lock"


@contextmanager
def scratch_folder(needed: bool, inside: Path | None = None) -> Iterator[Path | None]:
    """A temporary folder, if one is needed. One `inside` another goes with that one."""
    if inside is None:
        _remove_abandoned()
    if not needed:
        yield None
        return
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=_PREFIX, dir=inside)))
        if inside is None:
            # Without locks the folder is left unmarked, and so is never taken for abandoned.
            with suppress(OSError):
                stack.enter_context(FileLock(folder / _LOCK, fallback_to_soft=False))
                (folder / _marker()).touch()
        yield folder


def _remove_abandoned() -> None:
    with suppress(OSError):
        for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            # A lock that is held raises an OSError too.
            with suppress(OSError):
                if not folder.is_symlink() and (folder / _marker()).exists():
                    with FileLock(folder / _LOCK, blocking=False, fallback_to_soft=False):
                        pass
                    shutil.rmtree(folder, ignore_errors=True)


def _marker() -> str:
    """It is written once the lock is held. A shared disk's locks may not reach another machine."""
    return f"locked-on-{platform.node()}"
