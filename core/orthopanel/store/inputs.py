"""The input files of a run: their fingerprints, and that they are kept apart from its output."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from os.path import realpath
from pathlib import Path
from typing import Any

from orthopanel._base.checksums import checksum
from orthopanel.data.sources.files import source_files
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.cache_keys import FOLDERS

# One of each kind of file in a run folder that a glob could take for data.
_TYPICAL_FILES = (
    "effects.parquet",
    "effects.csv",
    "summary.json",
    f"{FOLDERS['panel']}/part-00000.parquet",
    f"{FOLDERS['residuals']}/checks/held_out_fit.parquet",
)


class Inputs:
    def __init__(self, paths: Sequence[str]) -> None:
        files = {path: source_files(path) for path in paths}
        self._files = [file for each in files.values() for file in each]
        try:
            self._stamps = {path: _stamps(each) for path, each in files.items()}
            # Whole contents are hashed: a size and a time stamp can both survive a change.
            self.fingerprints: list[dict[str, Any]] = [
                {"path": str(file), "bytes": file.stat().st_size, "xxh3": checksum(file)}
                for file in self._files
            ]
        except OSError as error:
            raise DataError(f"Cannot read {error.filename or paths[0]}: {error.strerror}.") from None

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Fails unless the block read the very files that were hashed."""
        try:
            yield
        except Exception:
            # A file that is half replaced can cause any error.
            self._refuse_change()
            raise
        self._refuse_change()

    def refuse_artifacts(self, folder: Path, names: Collection[str]) -> None:
        """A run must not read what it is about to replace."""
        root = Path(realpath(folder))
        artifacts = {str(root / name) for name in names}
        for file in self._files:
            if realpath(file) in artifacts:
                raise ConfigError(
                    f"The data take in {file}, which this run would replace. Choose another --output."
                )

    def _refuse_change(self) -> None:
        for path, stamps in self._stamps.items():
            try:
                same = _stamps(source_files(path)) == stamps
            except (OSError, DataError):
                same = False
            if not same:
                raise DataError(f"{path} changed while it was being read. Run again.") from None


def refuse_output_among_data(data_path: str, output: Path) -> None:
    data = Path(data_path)
    # The part that exists is literal, whatever characters its name holds.
    root = next((each for each in (data, *data.parents) if _exists(each)), data)
    pattern, real_root, real_output = (
        data.relative_to(root).parts,
        Path(realpath(root)),
        Path(realpath(output)),
    )
    if real_output.is_relative_to(real_root):
        inside = real_output.relative_to(real_root)
        if any(_takes_in(pattern, (inside / name).parts) for name in _TYPICAL_FILES):
            raise ConfigError(
                f"The output {output} lies inside data.path ({data_path}), so results would be read as data. "
                "Choose another --output, or narrow data.path."
            )


def _takes_in(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether a glob matches a path or a folder above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_takes_in(pattern[1:], parts[skipped:]) for skipped in range(len(parts)))
    return bool(parts) and fnmatch(parts[0], pattern[0]) and _takes_in(pattern[1:], parts[1:])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _stamps(files: list[Path]) -> dict[Path, tuple[int, ...]]:
    """Unlike the modification time, the change time cannot be set back."""
    statuses = {file: file.stat() for file in files}
    return {file: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in statuses.items()}
