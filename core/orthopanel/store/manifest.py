"""manifest.json: the format version, and each stage's key and files with their checksums."""

import json
import re
from pathlib import Path, PurePosixPath
from typing import Any

from orthopanel._base.checksums import checksum_of
from orthopanel.errors import OutputError

FORMAT_VERSION = 2
TOOL = "orthopanel"
MANIFEST = "manifest.json"
# Work in progress lives here, so that finished results are never touched before new ones are whole.
WORK = ".orthopanel"
# Exists only while files are being moved into place: the manifest they will complete.
JOURNAL = f"{WORK}/publishing.json"
# A copy of the last manifest, so that our files are still known if manifest.json is damaged.
LEDGER = f"{WORK}/published.json"
# In a pending folder, marks the stage as finished. Without it, nothing there is ever read.
SEAL = ".stage.json"

Manifest = dict[str, Any]
Record = dict[str, Any]


def read_manifest(path: Path) -> Manifest | None:
    """None if there is none, or if it is unreadable or another program's."""
    manifest = _read_json(path)
    if not isinstance(manifest, dict) or manifest.get("tool") != TOOL:
        return None
    version = manifest.get("format_version")
    if isinstance(version, str) or (isinstance(version, int | float) and version > FORMAT_VERSION):
        raise OutputError(
            f"{path} was written by a newer orthopanel (format version {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade orthopanel, or use another folder. Nothing was changed."
        )
    stages = manifest.get("stages")
    whole = isinstance(version, int) and isinstance(stages, dict) and all(map(_is_record, stages.values()))
    return manifest if whole else None


def read_intact(path: Path) -> Manifest | None:
    """As `read_manifest`, but None also if any stage's record has been altered."""
    manifest = read_manifest(path)
    return manifest if manifest and all(map(is_intact, manifest["stages"].values())) else None


def read_seal(pending: Path) -> Record | None:
    record = _read_json(pending / SEAL)
    return record if _is_record(record) and is_intact(record) else None


def with_checksum(record: Record) -> Record:
    """Damage can leave valid JSON, such as a list of files that lacks one."""
    content = {name: value for name, value in record.items() if name != "checksum"}
    return {**content, "checksum": checksum_of(json.dumps(content, sort_keys=True).encode())}


def is_intact(record: Record) -> bool:
    return record == with_checksum(record)


def is_inside(name: Any) -> bool:
    """Whether this names a file in the run folder."""
    if not isinstance(name, str) or "\0" in name:
        return False
    path = PurePosixPath(name.replace("\\", "/"))
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def pending_folder(folder: Path, stage: str, token: str) -> Path:
    """Where a stage's files wait, laid out as they will be in the run folder.

    Each attempt has its own token, so a Dask worker that outlives its run cannot write into the next one's.
    """
    return folder / WORK / f"pending-{stage}-{token}"


def pending_folders(folder: Path, stage: str = "*") -> list[Path]:
    found = (folder / WORK).glob(f"pending-{stage}-*")
    return sorted(path for path in found if re.fullmatch("pending-.*-[0-9a-f]{32}", path.name))


def files_of(manifest: Manifest | None) -> dict[str, str]:
    """File name → checksum."""
    stages = manifest["stages"].values() if manifest else ()
    return {name: digest for record in stages for name, digest in record["files"].items()}


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None


def _is_record(record: Any) -> bool:
    if not isinstance(record, dict) or not {"key", "token", "after", "seconds", "files"} <= record.keys():
        return False
    files = record["files"]
    return isinstance(files, dict) and str(record["token"]).isalnum() and all(map(is_inside, files))
