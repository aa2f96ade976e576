"""Checksums of files, and what identifies the code that is running."""

import os
import sys
from functools import cache
from pathlib import Path

import xxhash

_CHUNK = 1 << 20
# The modules, and the report's templates.
CODE_SUFFIXES = (".py", ".html", ".css", ".js")


def checksum(path: Path) -> str:
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(min(_CHUNK, path.stat().st_size + 1)))
    with path.open("rb", buffering=0) as file:
        while size := file.readinto(buffer):
            digest.update(buffer[:size])
    return digest.hexdigest()


def checksum_of(content: bytes) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def is_whole(path: Path, digest: str) -> bool:
    try:
        return path.is_file() and checksum(path) == digest
    except OSError:
        return False


@cache
def code_fingerprint() -> str:
    """Stages made by other code are not reused, whatever its version number says."""
    return fingerprint_of(Path(sys.modules["orthopanel"].__path__[0]))


def fingerprint_of(package: Path) -> str:
    """The same for a wheel, which adds the teaching sample, and for a clone with either line ending."""
    digest = xxhash.xxh3_128()
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        # An editor's hidden files and backups do not count.
        for name in sorted(name for name in names if name[0] not in ".#" and name.endswith(CODE_SUFFIXES)):
            digest.update(Path(folder, name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
