"""Open a path or a frame as a `Source`, with the right reader for each file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.excel import ExcelTable
from orthopanel.data.sources.files import find_files, partition_values
from orthopanel.data.sources.formats import detect_format
from orthopanel.data.sources.frames import frame_table
from orthopanel.data.sources.names import match_column
from orthopanel.data.sources.parquet import ParquetTable
from orthopanel.data.sources.source import Source
from orthopanel.data.sources.statistical_packages import RTable, SasSpssTable, StataTable
from orthopanel.data.sources.table import HiveTable, RawTable, reading
from orthopanel.errors import ConfigError, DataError

_ALWAYS = {"format", "text", "missing", "trim", "decimal", "thousands", "fill_down"}
_OPTIONS_OF = {
    "parquet": set(),
    "arrow": set(),
    "stata": {"value_labels"},
    "spss": {"value_labels", "encoding"},
    "sas": {"encoding"},
    "r": {"value_labels", "encoding", "object"},
    "excel": {"header_row", "footer_rows", "sheet", "date_cells"},
    "csv": {"header_row", "footer_rows", "encoding", "separator", "quote"},
}
_MOST_NOTES_OF_A_KIND = 3


def open_source(path: str, options: ReadOptions) -> Source:
    root, files, passed_over = find_files(path)
    formats: dict[str, Path] = {}
    for file in files:
        with reading(str(file)):
            formats.setdefault(detect_format(file, options.format), file)
    if len(formats) > 1:
        kinds = " and ".join(f"{file} is {kind}" for kind, file in formats.items())
        raise DataError(f"{path} mixes formats: {kinds}. Narrow data.path with a glob such as *.parquet.")
    (kind,) = formats
    _refuse_idle_options(path, kind, options)
    tables = []
    for file in files:
        with reading(str(file)):
            table = _open_table(file, kind, options)
        values = partition_values(file, root)
        tables.append(HiveTable(table, values, options) if values else table)
    notes = _gather_notes(tables)
    if passed_over:
        names = name_some([each.name + "/" * each.is_dir() for each in passed_over])
        notes.append(Notice("files_skipped", f"Skipped as not data: {names}."))
    source = Source(str(path), tables, options, notes)
    if not source.rows:
        raise DataError(f"{path} has no rows of data.")
    return source


def frame_source(frame: Any, options: ReadOptions | None = None, name: str = "the data frame") -> Source:
    """A Polars frame, eager or lazy, a pandas frame or an Arrow table.

    With `options` it is read as a file would be. Without, it has been read already, and its text is final.
    """
    with reading(name):
        table = frame_table(frame, name)
    if options is None:
        options = ReadOptions(trim=False).model_copy(update={"text": list(table.dtypes)})
    else:
        # A config that was written for a file may name columns that the frame does without.
        present = {
            key: [name for name in getattr(options, key) if match_column(name, table.dtypes)]
            for key in ("text", "fill_down")
        }
        options = options.model_copy(update=present)
    return Source(table.name, [table], options, table.notes)


def _open_table(file: Path, kind: str, options: ReadOptions) -> RawTable:
    if kind == "parquet":
        return ParquetTable(file)
    if kind == "stata":
        return StataTable(file)
    if kind in ("sas", "spss"):
        return SasSpssTable(file, kind, options)
    if kind == "r":
        return RTable(file, options)
    if kind == "excel":
        return ExcelTable(file, options)
    # These two need PyArrow, which is slow to import.
    from orthopanel.data.sources.arrow import open_ipc
    from orthopanel.data.sources.csv_table import CsvTable

    return open_ipc(file) if kind == "arrow" else CsvTable(file, options)


def _refuse_idle_options(path: str, kind: str, options: ReadOptions) -> None:
    for name, field in ReadOptions.model_fields.items():
        if name not in _OPTIONS_OF[kind] | _ALWAYS and getattr(options, name) != field.default:
            raise ConfigError(f"data.read.{name} has no effect on {path}, whose format is {kind}. Remove it.")


def _gather_notes(tables: Sequence[RawTable]) -> list[Notice]:
    """Each file's notes, kept short however many files there are."""
    files_with: dict[Notice, list[str]] = {}
    for table in tables:
        for note in table.notes:
            files_with.setdefault(note, []).append(Path(table.name).name)
    notes = []
    seen: Counter[str] = Counter()
    for note, names in files_with.items():
        seen[note.code] += 1
        if seen[note.code] <= _MOST_NOTES_OF_A_KIND:
            notes.append(Notice(note.code, f"{name_some(names, 2)}: {note.message}"))
    for code, count in seen.items():
        if (more := count - _MOST_NOTES_OF_A_KIND) > 0:
            notes.append(Notice(code, f"{more:,} more notes on {code.replace('_', ' ')} in other files."))
    return notes
