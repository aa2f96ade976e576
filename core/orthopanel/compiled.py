"""Compiles inner loops with Numba and caches them on disk, wherever a folder can be written."""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FAST_SUMS = {"reassoc", "contract"}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call. It releases the GIL, so threads run it side by side."""
    options = {"nogil": True, "fastmath": _FAST_SUMS, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # A read-only install with no home folder, as under cron.
        folder = _private_cache_folder()
        if folder is not None:
            numba.config.CACHE_DIR = str(folder)
        return cast(Function, numba.njit(cache=folder is not None, **options)(function))


def _private_cache_folder() -> Path | None:
    """A temporary folder only this user can write: cached code is executed when it is loaded."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"orthopanel-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if private and os.access(folder, os.W_OK) else None
