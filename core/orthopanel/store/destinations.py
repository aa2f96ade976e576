"""Keeps what a command writes apart from what it reads, and writes several files as one."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from os.path import realpath
from pathlib import Path
from typing import Any

from orthopanel._base.checksums import checksum
from orthopanel.data.sources.files import source_files, takes_in
from orthopanel.errors import ConfigError, OrthopanelError
from orthopanel.store.manifest import MANIFEST, files_of, read_manifest
from orthopanel.store.writing import writing

# A file, a folder or a glob that is read, if one was given; and what it is, as in "the run's own data".
Input = tuple[str | Path | None, str]
# A folder of data may hold these, since they are passed over.
_NEVER_DATA = (".html", ".yaml", ".yml")


def inputs_of(data: Mapping[str, Any]) -> list[Input]:
    """What a run with this `data` section reads."""
    joined = [(join["path"], "a table that the run joins") for join in data.get("join", [])]
    return [(data.get("path"), "the run's own data"), *joined]


def refuse_among_inputs(output: Path, inputs: Iterable[Input], flag: str = "--output") -> None:
    """Refuses a file that would replace an input or a run's results, or would be read as data next time."""
    with writing(output):
        for path, what in inputs:
            if not path or "://" in str(path):
                continue
            if realpath(output) == realpath(path) or (output.exists() and _is_one_of(output, str(path))):
                raise ConfigError(f"{flag} {output} is {what}. Choose another name.")
            if output.suffix.lower() not in _NEVER_DATA and would_be_read(output, str(path)):
                raise ConfigError(
                    f"{flag} {output} lies inside {path}, which is {what}, and would be read as data. "
                    "Choose another place."
                )
        target = Path(realpath(output))
        for folder in target.parents if output.exists() else ():
            if target.relative_to(folder).as_posix() in files_of(read_manifest(folder / MANIFEST)):
                raise ConfigError(f"{flag} {output} is one of a run's own files. Choose another name.")


def refuse_moved_input(output: Path, run_folder: Path) -> None:
    """A run knows its inputs by their content too, which holds when a project is moved or copied."""
    inputs = (read_manifest(run_folder / MANIFEST) or {}).get("inputs", [])
    with writing(output):
        size = output.stat().st_size if output.is_file() else -1
        alike = {each.get("xxh3"): each["path"] for each in inputs if each.get("bytes") == size}
        if alike and (path := alike.get(checksum(output))):
            raise ConfigError(f"--output {output} holds what the run read from {path}. Choose another name.")


def would_be_read(file: Path, data_path: str) -> bool:
    """Whether a folder or a glob takes in this file, which need not exist yet."""
    data = Path(data_path).absolute()
    # The part that exists is literal, whatever characters its name holds.
    root = next(each for each in (data, *data.parents) if _exists(each))
    pattern, real_root = data.relative_to(root).parts, Path(realpath(root))
    # A link may lead into the folder, or lie in it and lead out.
    places = (Path(realpath(file)), Path(realpath(file.parent), file.name))
    return any(
        takes_in(pattern, place.relative_to(real_root).parts)
        for place in places
        if place.is_relative_to(real_root)
    )


def write_together(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """All files or none. Each writer fills a temporary file, and only then does any take its place."""
    token = uuid.uuid4().hex[:8]

    def beside(path: Path, role: str) -> Path:
        return path.with_name(f".{path.name[:100]}.{token}.{role}.tmp")

    try:
        for path, write in writers.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                write(beside(path, "new"))
        with ExitStack() as undo:
            for path in writers:
                with writing(path):
                    if path.is_file():
                        path.replace(beside(path, "old"))
                        undo.callback(beside(path, "old").replace, path)
                    beside(path, "new").replace(path)
                    undo.callback(path.unlink)
            undo.pop_all()
        for path in writers:
            beside(path, "old").unlink(missing_ok=True)
    finally:
        for path in writers:
            with suppress(OSError):
                beside(path, "new").unlink()


def _is_one_of(file: Path, data_path: str) -> bool:
    """False where the data have gone, since a finished run does not need them."""
    try:
        return any(map(file.samefile, source_files(data_path)))
    except OrthopanelError:
        return False


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False
