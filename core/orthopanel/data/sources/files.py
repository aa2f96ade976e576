"""List the data files that a path stands for, be it a file, a folder, a glob or a Delta table.

The same rules hold on a local disk and in a bucket. Nothing slow is imported for plain local files.
"""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePath, PurePosixPath
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from orthopanel.config.addresses import checked_address, is_address
from orthopanel.data.sources.s3 import DataFile, Store, StoreError, objects_of
from orthopanel.errors import DataError, did_you_mean

if TYPE_CHECKING:
    from orthopanel.data.sources.delta import Snapshot

_DATA_SUFFIXES = {
    *(".parquet", ".parq", ".pq", ".csv", ".tsv", ".tab", ".txt", ".arrow", ".arrows", ".ipc", ".feather"),
    *(".dta", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gz", ".bz2", ".xz", ".zip", ".zst"),
    *(".sas7bdat", ".xpt", ".sav", ".zsav", ".por", ".rds", ".rda", ".rdata"),
}
_COMPANION = re.compile(
    r"\..*|~\$.*|.*\.(crc|md|md5|sha256|ya?ml|log|html|pdf|py|r|do|ipynb|sas|sps|sas7bcat)|thumbs\.db|desktop\.ini"
    r"|(readme|licen[cs]e)(\.txt)?|.*_\$folder\$",
    re.IGNORECASE,
)
# These formats keep replaced files beside the current ones, so reading them all would repeat rows.
_DELTA_LOG = "_delta_log"
_TABLE_LOGS = {_DELTA_LOG: "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Listing:
    """The data files in order, below the folder `root`, and what was passed over that may surprise."""

    root: PurePath
    files: Sequence[DataFile]
    passed_over: list[str] = field(default_factory=list)
    snapshot: "Snapshot | None" = None

    def partition_values(self, file: DataFile) -> dict[str, str | None]:
        """The columns that hive-style folders such as year=2020, below `root`, give to a file."""
        place = file if isinstance(file, Path) else PurePosixPath(file.key)
        pairs = (part.split("=", 1) for part in place.relative_to(self.root).parts[:-1] if "=" in part[1:])
        return {unquote(key): None if value in ("", _HIVE_NULL) else unquote(value) for key, value in pairs}


_pinned: ContextVar[Mapping[str, Listing]] = ContextVar("pinned")


@contextmanager
def pinned(listings: Mapping[str, Listing]) -> Iterator[None]:
    """In this block these paths stand for these files, so a run reads the versions that it has recorded."""
    token = _pinned.set(listings)
    try:
        yield
    finally:
        _pinned.reset(token)


def source_files(path: str) -> list[Path]:
    """The data files on a local disk, in order. An address has none, and its store is not asked."""
    if is_address(str(path)):
        checked_address(path)
        return []
    return [file for file in find_files(path).files if isinstance(file, Path)]


def find_files(path: str) -> Listing:
    path = str(path)
    if listing := _pinned.get({}).get(path):
        return listing
    listing = _in_bucket(checked_address(path)) if is_address(path) else _on_disk(path)
    if not listing.files and not listing.snapshot:
        folders = [name for name in listing.passed_over if name.endswith("/")]
        advice = f" To read {folders[0]} in it, name that in data.path." if folders else ""
        raise DataError(f"There are no data files in {path}.{advice}")
    return listing


def takes_in(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether a glob matches a path or a folder above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(takes_in(pattern[1:], parts[skipped:]) for skipped in range(len(parts)))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and takes_in(pattern[1:], parts[1:])


def _delta_table(path: str, store: Store | None) -> Listing:
    from orthopanel.data.sources.delta import read_snapshot

    snapshot = read_snapshot(path, store)
    return Listing(PurePath(), snapshot.files, snapshot=snapshot)


def _on_disk(path: str) -> Listing:
    try:
        target = Path(path)
        if target.is_file():
            return Listing(target.parent, [target])
        if (target / _DELTA_LOG).is_dir():
            return _delta_table(path, None)
        if target.is_dir():
            root, found = target, list(_walk(target, ()))
        elif target.exists():
            raise DataError(f"{path} is a pipe or a device. Data is read more than once: save it to a file.")
        else:
            root, found = _expand(target)
    except OSError as error:
        raise DataError(f"Cannot read {error.filename or path}: {error.strerror}.") from None
    skipped = {each for each in found if each.is_dir() or _is_companion(each)}
    # A link may lead into a table from outside it.
    places = (root.absolute() / "*", root.resolve() / "*", *(each.absolute() for each in found))
    for folder in sorted({above for each in places for above in each.parents}):
        _refuse_table_folder(folder)
    shown = (each for each in sorted(skipped) if each.is_dir() or each.name[0] not in "._")
    return Listing(root, sorted(set(found) - skipped), [each.name + "/" * each.is_dir() for each in shown])


def _in_bucket(address: str) -> Listing:
    store, target = Store.from_environment(), PurePosixPath(address.removeprefix("s3://"))
    # A bucket is not asked about itself, which takes a permission of its own.
    entry = store.entry(str(target)) if len(target.parts) > 1 else None
    if entry and entry.is_file:
        return Listing(target.parent, objects_of(store, [(entry.path, entry.size)]))
    wild = [depth for depth, part in enumerate(target.parts) if _WILDCARD.search(part) and not entry]
    root = PurePosixPath(*target.parts[: wild[0]]) if wild else target
    pattern = target.relative_to(root).parts
    if not pattern and store.entries(f"{root}/{_DELTA_LOG}"):
        return _delta_table(f"s3://{root}", store)
    seen = {PurePosixPath(each.path): each for each in _entries(store, str(root), pattern)}
    matches = [key for key in seen if seen[key].is_file and takes_in(pattern, key.relative_to(root).parts)]
    if not matches and pattern:
        raise DataError(f"No object matches {address}.")
    if not seen and not entry and len(target.parts) > 1:
        with suppress(StoreError):
            seen = {PurePosixPath(each.path): each for each in store.entries(str(target.parent))}
        raise DataError(f"{address} does not exist.{did_you_mean(target.name, (key.name for key in seen))}")
    marks = {log.partition("/")[0] for log in _TABLE_LOGS}
    suspects = {key.parent for key in seen if key.name in marks} & {f for key in matches for f in key.parents}
    for folder in sorted({root, *root.parents[:-1], *suspects}):
        _refuse_table_prefix(store, str(folder))
    files, passed_over = [], set()
    for key in sorted(matches):
        folders = key.relative_to(root).parts[:-1]
        if any(map(_is_scratch_folder, folders)):
            continue
        if aside := _set_aside(folders, pattern):
            passed_over.add(f"{aside[-1]}/")
        elif not _is_companion(key):
            files.append((seen[key].path, seen[key].size))
        elif key.name[0] not in "._":
            passed_over.add(key.name)
    return Listing(root, objects_of(store, files), sorted(passed_over))


def _entries(store: Store, folder: str, pattern: Sequence[str]) -> Iterator[Any]:
    """All that is in the folders that a glob leads through. No other part of the bucket is listed."""
    is_deep = not pattern or pattern[0] == "**"
    for entry in store.entries(folder, recursive=is_deep):
        yield entry
        if not is_deep and not entry.is_file and fnmatchcase(entry.base_name, pattern[0]):
            yield from _entries(store, entry.path, pattern[1:])


def _refuse_table_prefix(store: Store, folder: str) -> None:
    for log, kind in _TABLE_LOGS.items():
        inside, _, names = log.partition("/")
        try:
            entries = store.entries(f"{folder}/{inside}")
        except StoreError as error:
            # Keys are often allowed only one folder of a bucket.
            if "ACCESS_DENIED" in str(error):
                return
            raise
        if any(fnmatchcase(entry.base_name, names or "*") for entry in entries):
            raise _inside_a_table(f"s3://{folder}", kind)


def _is_companion(file: PurePath) -> bool:
    is_marker = file.name.startswith("_") and file.suffix.lower() not in _DATA_SUFFIXES
    return is_marker or _COMPANION.fullmatch(file.name) is not None


def _is_scratch_folder(name: str) -> bool:
    return name.startswith(".") or name in ("_temporary", "_spark_metadata", "__MACOSX", "__pycache__")


def _is_set_aside(name: str) -> bool:
    """As Spark and PyArrow pass over _staging. A partition on a column such as _year is data."""
    return name.startswith("_") and "=" not in name


def _set_aside(folders: Sequence[str], pattern: Sequence[str]) -> Sequence[str]:
    """The folders down to the first that is set aside, unless the pattern spells out the underscore."""
    depths = [depth for depth, name in enumerate(folders, 1) if _is_set_aside(name)]
    return folders[: depths[0]] if depths and not any(part.startswith("_") for part in pattern[:-1]) else ()


def _refuse_table_folder(folder: Path) -> None:
    for log, kind in _TABLE_LOGS.items():
        if glob.glob(log, root_dir=folder):  # noqa: PTH207
            raise _inside_a_table(str(folder), kind)


def _inside_a_table(folder: str, kind: str) -> DataError:
    advice = "Export it to Parquet, in another folder."
    if kind == _TABLE_LOGS[_DELTA_LOG]:
        advice = "Name that folder itself, and choose rows with data.where."
    return DataError(f"{folder} is a table in the {kind} format, whose files include replaced rows. {advice}")


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """The files, and the folders that are set aside."""
    if folder.resolve() in above:
        raise DataError(f"{folder} links back to a folder that contains it. Remove the link.")
    with os.scandir(folder) as scan:
        entries = list(scan)
    for entry in entries:
        if entry.is_dir():
            if _is_scratch_folder(entry.name):
                continue
            if _is_set_aside(entry.name):
                yield folder / entry.name
            else:
                yield from _walk(folder / entry.name, (*above, folder.resolve()))
        elif entry.is_file() or _is_companion(folder / entry.name):
            yield folder / entry.name
        else:
            raise DataError(f"{folder / entry.name} is a broken link, or not an ordinary file.")


def _expand(target: Path) -> tuple[Path, list[Path]]:
    # The part that exists is literal, whatever characters its name holds.
    root = next((parent for parent in target.parents if parent.is_dir()), Path())
    pattern = target.relative_to(root)
    if not _WILDCARD.search(str(pattern)):
        hint = did_you_mean(pattern.parts[0], (entry.name for entry in root.iterdir()))
        raise DataError(f"{target} does not exist.{hint}")
    found: list[Path] = []
    for match in glob.glob(str(pattern), root_dir=root, recursive=True):  # noqa: PTH207
        folders = Path(match).parts if (root / match).is_dir() else Path(match).parts[:-1]
        if any(_is_scratch_folder(name) for name in folders):
            continue
        if aside := _set_aside(folders, pattern.parts):
            found.append(root.joinpath(*aside))
        else:
            found += _walk(root / match, ()) if (root / match).is_dir() else [root / match]
    if not found:
        raise DataError(f"No file matches {target}.")
    return root, found
