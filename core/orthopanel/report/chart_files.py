"""File names for the charts that are safe on any system, whatever the columns are called."""

import re
import unicodedata
from collections.abc import Iterable

from orthopanel.report.blocks import Figure

_LONGEST_WORD = 40


def chart_files(figures: Iterable[Figure]) -> dict[str, str]:
    files: dict[str, str] = {}
    for figure in figures:
        stem = "-".join(filter(None, map(_slug, figure.name)))
        name, copy = f"charts/{stem}.svg", 1
        while name in files:
            copy += 1
            name = f"charts/{stem}-{copy}.svg"
        files[name] = figure.svg
    return files


def _slug(word: str) -> str:
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9_]+", "-", plain)[:_LONGEST_WORD].strip("-")
