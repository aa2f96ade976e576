"""Compiles inner loops with Numba and caches them on disk, wherever a folder can be written."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from orthopanel._base.numba_internals import replace_attribute, surviving_changes

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FAST_SUMS = {"reassoc", "contract"}
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call. It releases the GIL, so threads run it side by side."""
    compiled = numba.njit(fastmath=_FAST_SUMS, **_OPTIONS)(function)
    # With no safe folder to write to, every run compiles for itself.
    with surviving_changes(), suppress(RuntimeError, OSError):
        from orthopanel._base.compile_cache import KernelCache

        if not numba.config.DISABLE_JIT:
            replace_attribute(compiled, "_cache", KernelCache(function, repr((sorted(_FAST_SUMS), _OPTIONS))))
    return cast(Function, compiled)
