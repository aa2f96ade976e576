"""manifest.json: the format version, and each stage's key and files with their checksums."""

import json
from pathlib import Path, PurePosixPath
from typing import Any

from orthopanel.errors import OutputError

FORMAT_VERSION = 1
TOOL = "orthopanel"
MANIFEST = "manifest.json"
# Work in progress lives here, so that finished results are never touched before new ones are whole.
WORK = ".orthopanel"
# Exists only while files are being moved into place: the manifest they will complete.
JOURNAL = f"{WORK}/publishing.json"

Manifest = dict[str, Any]
Record = dict[str, Any]


def read_manifest(path: Path) -> Manifest | None:
    """None if there is none, or if it is damaged or another program's."""
    try:
        manifest = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("tool") != TOOL:
        return None
    version = manifest.get("format_version")
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise OutputError(
            f"{path} was written by a newer orthopanel (format version {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade orthopanel, or use another folder. Nothing was changed."
        )
    stages = manifest.get("stages")
    whole = isinstance(version, int) and isinstance(stages, dict) and all(map(is_record, stages.values()))
    return manifest if whole else None


def is_record(record: Any) -> bool:
    """Whether this describes a stage, with no file outside the run folder."""
    if not isinstance(record, dict) or not {"key", "token", "after", "seconds", "files"} <= record.keys():
        return False
    if not isinstance(record["files"], dict) or not str(record["key"]).isalnum():
        return False
    paths = [PurePosixPath(name.replace("\\", "/")) for name in record["files"]]
    return not any(path.is_absolute() or ".." in path.parts for path in paths)


def pending_folder(folder: Path, stage: str, key: str) -> Path:
    """Where a stage's files wait, laid out as they will be in the run folder."""
    return folder / WORK / f"pending-{stage}-{key}"


def files_of(manifest: Manifest | None) -> dict[str, str]:
    """File name → checksum."""
    stages = manifest["stages"].values() if manifest else ()
    return {name: digest for record in stages for name, digest in record["files"].items()}
