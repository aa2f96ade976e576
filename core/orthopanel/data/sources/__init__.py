"""Read files and frames as one table of typed columns.

`opening` picks a reader for each file, which gives a `RawTable`. `Source` puts those together, with one type
for each column. The names here are imported on first use, so that `source_files` needs no Polars.
"""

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
