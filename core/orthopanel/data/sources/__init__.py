"""Files and frames as tables of columns. Names load on first use, so `source_files` needs no Polars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orthopanel.data.sources.files import source_files
    from orthopanel.data.sources.names import match_column
    from orthopanel.data.sources.opening import frame_source, open_source
    from orthopanel.data.sources.source import Source

__all__ = ["Source", "frame_source", "match_column", "open_source", "source_files"]
_MODULES = {
    "Source": "source",
    "frame_source": "opening",
    "match_column": "names",
    "open_source": "opening",
    "source_files": "files",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
