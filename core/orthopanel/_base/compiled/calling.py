"""The decorator, and the call from Python into machine code."""

import ctypes
import operator
import os
import threading
import warnings
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast, get_args

import numpy as np

from orthopanel._base.compiled import machine_code
from orthopanel._base.compiled.arguments import Kind, flat_types, flatten
from orthopanel._base.compiled.cache import KernelCache, file_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_C_TYPES = {np.ndarray: ctypes.c_void_p, bool: ctypes.c_int64, int: ctypes.c_int64, float: ctypes.c_double}
_LOADING = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile `function` at its first call. It releases the GIL, so threads run it side by side."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return function
    return cast(Function, update_wrapper(Kernel(function), function))


class Kernel:
    def __init__(self, function: Any) -> None:
        self.function = function
        # Read now, so that an edit before the first call is not taken for the code that was imported.
        self.file_digest = file_digest(function)
        returned = function.__annotations__["return"]
        self.result_types = () if returned is None else get_args(returned) or (returned,)
        # A double holds every count exactly.
        self._make_out = ctypes.c_double * len(self.result_types)
        self._entries: dict[Kind, Callable[..., int]] = {}

    def __call__(self, *arguments: Any) -> Any:
        flat: list[float] = []
        kind = flatten(arguments, flat)
        entry = self._entries.get(kind) or self._load(kind)
        out = self._make_out()
        if not entry(out, *flat):
            raise RuntimeError(f"The compiled loop {self.function.__name__} failed.")
        results = tuple(map(operator.call, self.result_types, out[:]))
        if len(results) == 1:
            return results[0]
        return results or None

    def _load(self, kind: Kind) -> Callable[..., int]:
        with _LOADING:
            if kind not in self._entries:
                cache = KernelCache(self, repr(kind))
                address = machine_code.load(cache.load() or self._compile(kind, cache))
                types = [_C_TYPES[each] for each in flat_types(kind)]
                self._entries[kind] = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *types)(address)
        return self._entries[kind]

    def _compile(self, kind: Kind, cache: KernelCache) -> bytes:
        from orthopanel._base.compiled.translating import translate

        code, outside_calls = machine_code.emit(*translate(self, kind))
        if outside_calls:
            message = (
                f"orthopanel cannot cache {self.function.__name__}, which this Numba makes call "
                f"{outside_calls[0]}, so every run compiles it again. The results are the same. To save that "
                "time, upgrade orthopanel or install an older Numba."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        else:
            cache.save(code)
        return code
