"""The first release's import path for opening a file as a run would."""

from orthopanel.data.sources import Source, frame_source, match_column, open_source, source_files

__all__ = ["Source", "frame_source", "match_column", "open_source", "source_files"]
