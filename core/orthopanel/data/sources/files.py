"""List the data files that a path stands for, be it a file, a folder or a glob. Standard library only."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from orthopanel.errors import DataError, did_you_mean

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
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def source_files(path: str) -> list[Path]:
    """The data files, sorted."""
    return find_files(path)[1]


def find_files(path: str) -> tuple[Path, list[Path], list[Path]]:
    """The folder searched, the data files, and what was passed over that a person might ask about."""
    if re.match(r"[A-Za-z][\w+.-]+://", str(path)):
        raise DataError(f"{path} is a URL. Only local files are read: download it first.")
    try:
        target = Path(path)
        if target.is_file():
            return target.parent, [target], []
        if target.is_dir():
            root, found = target, list(_walk(target, ()))
        elif target.exists():
            raise DataError(f"{path} is a pipe or a device. Data is read more than once: save it to a file.")
        else:
            root, found = _expand(target)
    except OSError as error:
        raise DataError(f"Cannot read {error.filename or path}: {error.strerror}.") from None
    skipped = {each for each in found if each.is_dir() or _is_companion(each)}
    files = sorted(set(found) - skipped)
    for folder in sorted({above for each in (root / "*", *found) for above in each.absolute().parents}):
        _refuse_table_folder(folder)
    if not files:
        inside = "".join(
            f" To read {each}, name it in data.path." for each in sorted(filter(Path.is_dir, skipped))[:1]
        )
        raise DataError(f"There are no data files in {path}.{inside}")
    passed_over = sorted(each for each in skipped if each.is_dir() or each.name[0] not in "._")
    return root, files, passed_over


def partition_values(file: Path, root: Path) -> dict[str, str | None]:
    """The columns that hive-style folders such as year=2020, below `root`, give to a file."""
    pairs = (part.split("=", 1) for part in file.relative_to(root).parts[:-1] if "=" in part[1:])
    return {unquote(key): None if value in ("", _HIVE_NULL) else unquote(value) for key, value in pairs}


def _is_companion(file: Path) -> bool:
    is_marker = file.name.startswith("_") and file.suffix.lower() not in _DATA_SUFFIXES
    return is_marker or _COMPANION.fullmatch(file.name) is not None


def _is_scratch_folder(name: str) -> bool:
    return name.startswith(".") or name in ("_temporary", "_spark_metadata", "__MACOSX", "__pycache__")


def _is_set_aside(name: str) -> bool:
    """As Spark and PyArrow pass over _staging. A partition on a column such as _year is data."""
    return name.startswith("_") and "=" not in name


def _refuse_table_folder(folder: Path) -> None:
    for log, kind in _TABLE_LOGS.items():
        if glob.glob(log, root_dir=folder):  # noqa: PTH207
            raise DataError(
                f"{folder} is a table in the {kind} format, whose files include replaced rows. "
                "Export it to Parquet, in another folder."
            )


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
    if not re.search(r"[*?\[]", str(pattern)):
        hint = did_you_mean(pattern.parts[0], (entry.name for entry in root.iterdir()))
        raise DataError(f"{target} does not exist.{hint}")
    found: list[Path] = []
    for match in glob.glob(str(pattern), root_dir=root, recursive=True):  # noqa: PTH207
        folders = Path(match).parts if (root / match).is_dir() else Path(match).parts[:-1]
        if any(_is_scratch_folder(name) for name in folders):
            continue
        aside = [depth for depth, name in enumerate(folders, 1) if _is_set_aside(name)]
        # A pattern that spells out the underscore asks for such folders.
        if aside and not any(part.startswith("_") for part in pattern.parts[:-1]):
            found.append(root.joinpath(*folders[: aside[0]]))
        else:
            found += _walk(root / match, ()) if (root / match).is_dir() else [root / match]
    if not found:
        raise DataError(f"No file matches {target}.")
    return root, found
