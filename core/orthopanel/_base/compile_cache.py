"""Numba's disk cache, changed so that it never fails a run and never returns stale code."""

import inspect
import os
import pickle
import stat
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys
from numba.extending import is_jitted
from xxhash import xxh3_64_hexdigest, xxh3_128_digest

from orthopanel._base.numba_internals import replace_attribute, surviving_changes

_CHECKSUM_BYTES = 16


class _HomeLocator(caching.UserWideCacheLocator):
    def ensure_cache_path(self) -> None:
        # With no home folder, Numba would make one called ~ in the working directory.
        if not Path(self.get_cache_path()).is_absolute():
            raise OSError("there is no home folder")
        super().ensure_cache_path()


class _TemporaryLocator(caching.UserWideCacheLocator):
    """For a read-only install with no home folder, as under cron."""

    def get_cache_path(self) -> str:
        return str(_private_folder() / self.get_suitable_cache_subpath(self._py_file))


def _private_folder() -> Path:
    """A temporary folder only this user can write: cached code is executed when it is loaded."""
    if not hasattr(os, "getuid"):
        raise OSError("the owner of a folder cannot be checked")
    folder = Path(tempfile.gettempdir()) / f"orthopanel-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise OSError(f"{folder} is not private")
    return folder


class _Locations(caching.CompileResultCacheImpl):
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        _HomeLocator,
        _TemporaryLocator,
    )


class _Entries:
    """One file for each signature, named after all it was compiled from.

    Numba keeps an index of numbered files instead. A failed write, or two workers that compile at once,
    can leave that index pointing at the wrong code.
    """

    def __init__(self, function: Any, folder: Path) -> None:
        self._function, self._folder = function, folder
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    @cached_property
    def _prefix(self) -> str:
        # Not before the first call, when the kernels further down the file exist too.
        ingredients = _ingredients(self._function, set())
        return f"{self._name}.{xxh3_64_hexdigest(repr(ingredients).encode())}."

    def _path(self, key: Any) -> Path:
        versions = (numba.__version__, np.__version__, sys.implementation.cache_tag)
        return self._folder / f"{self._prefix}{xxh3_64_hexdigest(repr((key, versions)).encode())}.kernel"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != xxh3_128_digest(body):
            return None
        stored_key, code = pickle.loads(body)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        body, temporary = serialize.dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(xxh3_128_digest(body) + body)
            temporary.replace(self._path(key))
        finally:
            temporary.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            path.unlink(missing_ok=True)


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError if no folder can be written."""

    _impl_class = _Locations

    def __init__(self, function: Any, options: str) -> None:
        super().__init__(function)
        self._options = options
        # Read now, so that an edit before the first call is not taken for the code that was imported.
        _file_digest(function)
        replace_attribute(self, "_cache_file", _Entries(function, Path(self.cache_path)))

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), self._options

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all it can compile, which takes longer than loading every kernel.
        # Finished code needs only the runtime.
        with surviving_changes():
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, code: Any) -> None:
        # The code is in memory; the next run will only have to compile it again.
        with surviving_changes(), suppress(OSError):
            super().save_overload(signature, code)


def _ingredients(function: Any, seen: set[Any]) -> list[str]:
    """A kernel's file, and the kernels and constants of other files that are compiled into it."""
    seen.add(function)
    names, found = sorted(_names(function.__code__)), [_file_digest(function)]
    values = [function.__globals__.get(name) for name in names]
    package = function.__module__.partition(".")[0]
    for module in [v for v in values if isinstance(v, ModuleType) and v.__name__.startswith(package)]:
        values += [vars(module).get(name) for name in names]
    for value in values:
        if is_jitted(value):
            found += [] if value.py_func in seen else _ingredients(value.py_func, seen)
        elif isinstance(value, np.ndarray):
            found.append(repr((value.dtype, value.tolist())))
        elif isinstance(value, int | float | str | tuple | np.generic):
            found.append(repr(value))
        elif isinstance(value, type):
            found.append(repr((value, getattr(value, "_fields", None))))
    return found


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _file_digest(function: Any) -> str:
    if not hasattr(function, "_file_digest"):
        function._file_digest = xxh3_64_hexdigest(Path(inspect.getfile(function)).read_bytes())
    return function._file_digest
