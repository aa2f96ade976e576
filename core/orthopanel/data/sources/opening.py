"""Open a path or a frame as a `Source`, with the right reader for each file."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakValueDictionary

import polars as pl

from orthopanel._base.checksums import checksum
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources.excel import ExcelTable
from orthopanel.data.sources.files import Listing, find_files
from orthopanel.data.sources.formats import detect_format
from orthopanel.data.sources.frames import frame_table
from orthopanel.data.sources.names import match_column, not_mentioned
from orthopanel.data.sources.parquet import ParquetObject, ParquetTable
from orthopanel.data.sources.r_table import RTable
from orthopanel.data.sources.s3 import DataFile, S3Object, side_by_side
from orthopanel.data.sources.source import Source
from orthopanel.data.sources.statistical_packages import SasSpssTable, StataTable
from orthopanel.data.sources.table import HiveTable, RawTable, reading
from orthopanel.data.sources.text_types import Evidence
from orthopanel.errors import ConfigError, DataError

if TYPE_CHECKING:
    from orthopanel.data.sources.delta import Snapshot

Result = TypeVar("Result")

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
# Files that are loaded whole are slow to parse, and `init` opens each twice. None is kept alive from here.
_loaded: WeakValueDictionary[tuple[str, ...], RawTable] = WeakValueDictionary()


def open_source(path: str, options: ReadOptions, settings: str | None = None) -> Source:
    """With the text of a model's `settings`, less is fetched of the columns that it does not name."""
    listing = find_files(path)
    tables = _delta_parts(listing.snapshot, options) if listing.snapshot else _tables(path, listing, options)
    notes = _gather_notes(tables)
    if snapshot := listing.snapshot:
        notes.append(Notice("delta_version", f"Read version {snapshot.version} of the Delta table {path}."))
    if listing.passed_over:
        notes.append(Notice("files_skipped", f"Skipped as not data: {name_some(listing.passed_over)}."))
    is_costly = settings is not None and any(table.is_remote for table in tables)
    unused = not_mentioned(tables[0].dtypes, settings or "") if is_costly else ()
    source = Source(str(path), tables, options, notes, unused)
    if not source.rows:
        raise DataError(f"{path} has no rows of data.")
    return source


def _tables(path: str, listing: Listing, options: ReadOptions) -> list[RawTable]:
    files = listing.files
    formats: dict[str, DataFile] = {}
    for file, kind in zip(
        files, _for_each(partial(detect_format, stated=options.format), files), strict=True
    ):
        formats.setdefault(kind, file)
    if len(formats) > 1:
        kinds = " and ".join(f"{file} is {kind}" for kind, file in formats.items())
        raise DataError(f"{path} mixes formats: {kinds}. Narrow data.path with a glob such as *.parquet.")
    (kind,) = formats
    _refuse_idle_options(path, kind, options)
    # Any other format is read to its end when it is opened, which takes too much memory for several at once.
    tables = _for_each(partial(_open_table, kind=kind, options=options), files, at_once=kind == "parquet")

    # Thousands of files may share a few values.
    @cache
    def evidence_of(value: str | None) -> Evidence:
        evidence = Evidence(expects_point=True)
        evidence.observe(pl.Series([value], dtype=pl.String), options)
        return evidence

    return [
        HiveTable(table, values, evidence_of) if (values := listing.partition_values(file)) else table
        for file, table in zip(files, tables, strict=True)
    ]


def _delta_parts(snapshot: "Snapshot", options: ReadOptions) -> list[RawTable]:
    from orthopanel.data.sources.delta import DeltaPart

    if options.format not in ("auto", "parquet"):
        raise ConfigError(f"data.read.format is {options.format}, but {snapshot.name} is a Delta table.")
    _refuse_idle_options(snapshot.name, "parquet", options)
    files = _for_each(partial(_open_table, kind="parquet", options=options), snapshot.files)
    return [DeltaPart(file, snapshot, place) for place, file in enumerate(files)] or [snapshot.empty]


def _for_each(
    step: Callable[[DataFile], Result], files: Sequence[DataFile], at_once: bool = True
) -> list[Result]:
    def named(file: DataFile) -> Result:
        with reading(str(file)):
            return step(file)

    is_remote = any(isinstance(file, S3Object) for file in files)
    return side_by_side(named, files) if is_remote and at_once else list(map(named, files))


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


def _open_table(file: DataFile, kind: str, options: ReadOptions) -> RawTable:
    if kind == "parquet":
        return ParquetTable(file) if isinstance(file, Path) else ParquetObject(file)
    if kind not in ("arrow", "csv"):
        version = checksum(file) if isinstance(file, Path) else str(file.version)
        key = str(file), version, kind, options.model_dump_json(exclude={"text", "fill_down"})
        return _loaded.get(key) or _loaded.setdefault(key, _load_table(file, kind, options))
    # These two need PyArrow, which is slow to import.
    from orthopanel.data.sources.arrow import open_ipc
    from orthopanel.data.sources.csv_table import CsvTable

    return open_ipc(file) if kind == "arrow" else CsvTable(file, options)


def _load_table(file: DataFile, kind: str, options: ReadOptions) -> RawTable:
    if kind == "stata":
        return StataTable(file)
    if kind in ("sas", "spss"):
        return SasSpssTable(file, kind, options)
    return RTable(file, options) if kind == "r" else ExcelTable(file, options)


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
