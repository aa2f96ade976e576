"""The input files of a run: their fingerprints, and that they are kept apart from its output."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from os.path import realpath
from pathlib import Path
from typing import Any

from orthopanel._base.checksums import checksum
from orthopanel.config.addresses import is_address
from orthopanel.data.sources.files import Listing, find_files, pinned
from orthopanel.data.sources.s3 import DataFile, S3Object, StoreError, side_by_side
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.cache_keys import FOLDERS
from orthopanel.store.destinations import would_be_read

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
        self._listings = listings = {path: find_files(path) for path in paths}
        self._files = [file for each in listings.values() for file in each.files if isinstance(file, Path)]
        try:
            # A Delta table may gain versions meanwhile, since that leaves the files of this one as they are.
            self._stamps = {path: _stamps(each) for path, each in listings.items() if not each.snapshot}
            self.fingerprints = [record for each in listings.values() for record in _fingerprints(each)]
        except OSError as error:
            raise DataError(f"Cannot read {error.filename or paths[0]}: {error.strerror}.") from None

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Fails unless the block read the very files that were hashed."""
        try:
            with pinned(self._listings):
                yield
        except StoreError:
            raise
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
                same = _stamps(find_files(path)) == stamps
            except StoreError:
                raise
            except (OSError, DataError):
                same = False
            if not same:
                raise DataError(f"{path} changed while it was being read. Run again.") from None


def refuse_output_among_data(data_path: str, output: Path) -> None:
    if not is_address(data_path) and any(would_be_read(output / name, data_path) for name in _TYPICAL_FILES):
        raise ConfigError(
            f"The output {output} lies inside data.path ({data_path}), so results would be read as data. "
            "Choose another --output, or narrow data.path."
        )


def _fingerprints(listing: Listing) -> list[dict[str, Any]]:
    return [listing.snapshot.fingerprint] if listing.snapshot else list(map(_fingerprint, listing.files))


def _fingerprint(file: DataFile) -> dict[str, Any]:
    if isinstance(file, S3Object):
        return {"path": str(file), "bytes": file.size, **file.version}
    # Whole contents are hashed: a size and a time stamp can both survive a change.
    return {"path": str(file), "bytes": file.stat().st_size, "xxh3": checksum(file)}


def _stamps(listing: Listing) -> dict[str, Any]:
    is_remote = any(isinstance(file, S3Object) for file in listing.files)
    stamps = side_by_side(_stamp, listing.files) if is_remote else map(_stamp, listing.files)
    return dict(zip(map(str, listing.files), stamps, strict=True))


def _stamp(file: DataFile) -> Any:
    if isinstance(file, S3Object):
        return file.version
    status = file.stat()
    # Unlike the modification time, the change time cannot be set back.
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
