"""Paths as a user would type them."""

import shlex
from pathlib import Path


def short_path(path: Path) -> Path:
    here = Path.cwd() if path.is_absolute() else Path()
    return path.relative_to(here) if path.is_relative_to(here) else path


def typed_path(path: Path) -> str:
    return shlex.quote(str(short_path(path)))
