"""Writes files whole or not at all, and turns a failure into an error that names the cause."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orthopanel.errors import OutputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Polars wraps the system's error in its own.
        if not isinstance(error, OSError) and "os error" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise OutputError(
            f"Cannot write {path}: {cause}. Check the free space and permissions, or choose another --output."
        ) from None


def write_file(path: Path, write: Callable[[Path], object]) -> None:
    """`write` fills a temporary file, which is then renamed. Two writers of one file cannot mix."""
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            write(temporary)
            temporary.replace(path)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def write_text(path: Path, text: str, durable: bool = False) -> None:
    def write(temporary: Path) -> None:
        with temporary.open("wb") as file:
            file.write(text.encode(errors="backslashreplace"))
            if durable:
                file.flush()
                os.fsync(file.fileno())

    write_file(path, write)
