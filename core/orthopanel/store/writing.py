"""Writes files whole or not at all, and turns a failure into an error that names the cause."""

import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from orthopanel.config.addresses import refuse_remote_output
from orthopanel.errors import OutputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    refuse_remote_output(path)
    try:
        yield
    except Exception as error:
        cause = _system_cause(error)
        if cause is None:
            raise
        raise OutputError(
            f"Cannot write {path}: {cause}. Check the free space and permissions, or choose another --output."
        ) from None


def _system_cause(error: Exception) -> str | None:
    """None if the file system is not to blame."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    # Polars wraps the system's error in its own, or loses it while writing a page header or the footer.
    if number := re.search(r"\(os error (\d+)\)", str(error)):
        return os.strerror(int(number[1]))
    if "transport error" in str(error):
        return "The write was cut short"
    return str(error).partition("\n")[0] if isinstance(error, OSError) else None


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
