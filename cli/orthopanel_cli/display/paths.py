"""Paths as a user would type them."""

from pathlib import Path

from orthopanel.shell import shell_word


def short_path(path: Path) -> Path:
    here = Path.cwd() if path.is_absolute() else Path()
    return path.relative_to(here) if path.is_relative_to(here) else path


def typed_path(path: Path) -> str:
    return shell_word(str(short_path(path)))
