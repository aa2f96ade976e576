"""Keeps a second run out of a run folder."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from orthopanel.errors import OutputError
from orthopanel.store.manifest import WORK

# What Lustre without its flock option, NFS without its lock daemon, and some FUSE mounts answer.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP}
# Clearing a dead run's marker takes one attempt, and placing our own another.
_MARKER_SECONDS = 0.3


def take_lock(folder: Path) -> BaseFileLock:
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
