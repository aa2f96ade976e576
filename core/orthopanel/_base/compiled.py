"""`@kernel`: a loop compiled by `numba.njit`, with a cache on disk that never fails a run.

Numba notices edits only to a kernel's own file, so the kernels and constants that it uses must be there too.
"""

import os
import stat
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# From a full disk, a damaged file, or an older release's file that names a class which has since gone.
_CACHE_ERRORS = (OSError, EOFError, UnpicklingError, AttributeError, ImportError)
_SETTING_UP = threading.Lock()
# Kernels that other kernels cannot call yet, since Numba has not been told of them.
_unregistered: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, so that a command that fits nothing never imports Numba.

    A kernel takes positional arguments, may call other kernels, and releases the GIL.
    """
    compiled = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        compiled = compiled or _jit(function, _cache_folder())
        try:
            return compiled(*arguments)
        except _CACHE_ERRORS:
            # Empty the cache for the next run, and do without it in this one.
            with suppress(OSError):
                _jit(function, _cache_folder()).recompile()
            compiled = _jit(function, None)
            return compiled(*arguments)

    _unregistered.append(call)
    return cast(Function, call)


def _jit(function: Callable[..., Any], folder: str | None) -> Any:
    """`numba.njit`, cached under `folder`: beside the source if that is "", and nowhere if it is None."""
    with _SETTING_UP:
        import numba
        from numba.extending import overload

        while _unregistered:
            each = _unregistered.pop()
            overload(each, jit_options=_OPTIONS, strict=False)(_returning(each.__wrapped__))
        asked, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            return numba.njit(cache=folder is not None, **_OPTIONS)(function)
        except RuntimeError:
            # Numba could not make its own folder inside ours.
            return numba.njit(**_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = asked


def _returning(function: Any) -> Any:
    return lambda *arguments: function


@cache
def _cache_folder() -> str | None:
    """The first place that can be written. Numba's own search makes a folder named ~ if there is no home."""
    if (asked := os.environ.get("NUMBA_CACHE_DIR")) and _is_writable(Path(asked)):
        return asked
    if _is_writable(Path(__file__).parent / "__pycache__"):
        return ""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "orthopanel")  # noqa: PTH111
    if home.is_absolute() and _is_writable(home):
        return str(home)
    with suppress(OSError):
        if hasattr(os, "getuid"):
            folder = Path(tempfile.gettempdir(), f"orthopanel-cache-{os.getuid()}")
            folder.mkdir(mode=0o700, exist_ok=True)
            # Cached code is executed, so nobody else may be able to write here.
            status = folder.lstat()
            if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022:
                return str(folder)
    return None


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False
