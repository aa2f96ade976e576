"""Opening a file, and reading it both ways."""

import polars as pl
from polars.testing import assert_frame_equal

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import open_source


def opened(path, **options):
    return open_source(str(path), ReadOptions(**options))


def values(source, column):
    """The column, once it is seen to be the same whole and in batches."""
    frame = source.read([column])
    assert frame.schema[column] == source.schema[column] and frame.height == source.rows
    assert_frame_equal(pl.concat(source.batches([column], max(2, source.rows // 3))), frame)
    return frame[column].to_list()


def said(source, code):
    return " ".join(note.message for note in source.notes if note.code == code)
