"""Machine code on disk. It never fails a run, and is never stale."""

import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_128_digest

from orthopanel._base.checksums import fingerprint_of, installed_version
from orthopanel._base.compiled import machine_code
from orthopanel._base.compiled.ingredients import Compilable, ingredients

_CHECKSUM_BYTES = 16


class KernelCache:
    """One file for each kind of arguments, named after all that it was compiled from."""

    def __init__(self, kernel: Compilable, arguments: str) -> None:
        function = kernel.function
        self._source = Path(function.__code__.co_filename).parent
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        described = [
            each.file_digest if isinstance(each, type(kernel)) else _describe(each)
            for each in ingredients(kernel)
        ]
        self._prefix = f"{self._name}.{_digest(described, _compiling_code())}."
        self._file = f"{self._prefix}{_digest(arguments, _compiler())}.kernel"

    def load(self) -> bytes | None:
        for folder in _folders(self._source, may_create=False):
            with suppress(OSError):
                content = (folder / self._file).read_bytes()
                checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == xxh3_128_digest(code):
                    return code
        return None

    def save(self, code: bytes) -> None:
        """Where no folder can be written, the next run will only have to compile again."""
        for folder in _folders(self._source, may_create=True):
            with suppress(OSError):
                self._write(folder, xxh3_128_digest(code) + code)
                return

    def _write(self, folder: Path, content: bytes) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        temporary = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(content)
            temporary.replace(folder / self._file)
        finally:
            temporary.unlink(missing_ok=True)
        for path in folder.glob(f"{self._name}.*.kernel"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)


def file_digest(function: Any) -> str:
    return xxh3_64_hexdigest(Path(function.__code__.co_filename).read_bytes())


def _folders(source: Path, may_create: bool) -> Iterator[Path]:
    """In order of preference. A folder that is asked for is the only one, if it can be written."""
    own = f"{source.name}_{_digest(str(source))}"
    if asked := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(asked, own)
        if _can_write(Path(asked)):
            return
    yield source / "__pycache__"
    # Under cron there may be no home folder.
    with suppress(RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        if home.is_absolute():
            yield home / "orthopanel" / own
    with suppress(OSError):
        yield from (folder / own for folder in _private_temporary(may_create))


def _can_write(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


def _private_temporary(may_create: bool) -> Iterator[Path]:
    """A temporary folder, if only this user can write to it: cached code is executed when it is loaded."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"orthopanel-cache-{os.getuid()}"
        if may_create:
            folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield folder


def _describe(value: object) -> object:
    """The value of a constant. Modules and their functions are the libraries' own."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.tolist()
    if isinstance(value, type):
        return value, getattr(value, "_fields", None)
    return value if isinstance(value, int | float | str | tuple | np.generic) else None


@cache
def _compiling_code() -> str:
    return fingerprint_of(Path(__file__).parent)


@cache
def _compiler() -> tuple[object, ...]:
    return installed_version("numba"), machine_code.target()


def _digest(*values: object) -> str:
    return xxh3_64_hexdigest(repr(values).encode())
