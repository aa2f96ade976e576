"""Delta tables. `deltalake` reads the log, which says what makes up one version; our readers do the rest.

The library's own scans promise no order of rows, and a source is read more than once.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import polars as pl
import pyarrow as pa

from orthopanel._base.checksums import checksum_of
from orthopanel._base.notices import name_some
from orthopanel.data.sources import s3
from orthopanel.data.sources.arrow import ArrowTable
from orthopanel.data.sources.dtypes import unnamed
from orthopanel.data.sources.table import ExtendedTable, FileRowGroup, RawTable
from orthopanel.errors import DataError, missing_extra

# What a table may ask of its readers. Any other feature could change what its files mean.
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    # A variant column is nested, and so is never a column of a model.
    *("variantType", "variantType-preview"),
}
_NEWEST_READER = 3
_EXPORT = "Export it to Parquet, in another folder."


@dataclass(frozen=True)
class Snapshot:
    """One version of a table. `files`, the rows of `partitions` and `deleted` are in the same order."""

    name: str
    version: int
    fingerprint: dict[str, Any]
    # The table's columns, without rows.
    empty: RawTable
    # Each column's name in the files.
    stored_names: dict[str, str]
    files: Sequence[s3.DataFile]
    partitions: pl.DataFrame
    # The positions of the rows that a deletion vector removes from each file.
    deleted: list[np.ndarray]


def read_snapshot(name: str, store: s3.Store | None) -> Snapshot:
    """The latest version of the table in the folder `name`."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise missing_extra("delta", f"Reading the Delta Lake table {name}") from None
    location = quote(name, safe=":/=+") if store else str(Path(name).resolve())
    try:
        table = DeltaTable(location, storage_options=store and _storage_options(store))
        _refuse_unknown_features(name, table)
        return _snapshot(name, table, store)
    except (DataError, MemoryError):
        raise
    except Exception as error:
        said = " ".join(re.sub(r"\x1b\[[\d;]*m|↳", "", str(error)).split())
        if store and re.search("S3 error|object.?store", said, re.IGNORECASE):
            raise store.failure(name, ValueError(said)) from None
        raise DataError(
            f"Cannot read the log of the Delta Lake table {name}: {said[:300].rstrip('.')}. It is damaged, "
            f"or needs a newer deltalake. {_EXPORT}"
        ) from None


def _storage_options(store: s3.Store) -> dict[str, str]:
    options = {
        # Without this, a store that has an endpoint gets no credentials from profiles, as PyArrow's does.
        "AWS_FORCE_CREDENTIAL_LOAD": "true",
        "max_retries": str(s3.ATTEMPTS - 1),
        "connect_timeout": f"{s3.CONNECT_SECONDS}s",
        "read_timeout": f"{s3.SILENT_SECONDS}s",
    }
    if store.region:
        options["AWS_REGION"] = store.region
    if store.endpoint:
        options["AWS_ENDPOINT_URL"] = store.endpoint.rstrip("/")
        options["AWS_ALLOW_HTTP"] = str(store.endpoint.startswith("http://")).lower()
    return options


def _refuse_unknown_features(name: str, table: Any) -> None:
    protocol, metadata = table.protocol(), table.metadata()
    unknown = sorted(set(protocol.reader_features or ()) - _READER_FEATURES)
    if protocol.min_reader_version > _NEWEST_READER:
        unknown.append(f"reader version {protocol.min_reader_version}")
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none")
    if mapping not in ("none", "name"):
        unknown.append(f"column mapping by {mapping}")
    elif mapping == "name" and metadata.partition_columns:
        # deltalake then lists every partition's value as missing.
        unknown.append("column mapping together with partitions")
    if unknown:
        raise DataError(
            f"The Delta Lake table {name} uses {name_some(unknown)}, which cannot be read. {_EXPORT}"
        )


def _snapshot(name: str, table: Any, store: s3.Store | None) -> Snapshot:
    metadata, schema = table.metadata(), table.schema()
    # pa.table and empty_table would import pandas, which takes 60 MB.
    actions = pa.RecordBatchReader.from_stream(table.get_add_actions()).read_all()
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    if outside := next((path for path in paths if re.match(r"/|\w+:/|\.\./", path)), None):
        raise DataError(
            f"The Delta Lake table {name} is a shallow clone, with files elsewhere: {outside}. {_EXPORT}"
        )
    times, sizes = actions["modification_time"].to_pylist(), actions["size_bytes"].to_pylist()
    # Files have random names, so only their times keep appended rows in order.
    order = sorted(range(len(paths)), key=lambda at: (paths[at].rpartition("/")[0], times[at], paths[at]))
    paths, sizes = [paths[at] for at in order], [sizes[at] for at in order]
    partitions = pl.DataFrame()
    if metadata.partition_columns and paths:
        partitions = pl.Series(actions["partition"]).struct.unnest()[order]
    if store:
        folder = name.removeprefix("s3://").rstrip("/")
        files: Sequence[s3.DataFile] = s3.objects_of(
            store, ((f"{folder}/{path}", size) for path, size in zip(paths, sizes, strict=True))
        )
    else:
        files = [Path(name, path) for path in paths]
    deleted = _deleted_rows(table, paths)
    is_mapped = metadata.configuration.get("delta.columnMapping.mode") == "name"
    stored_names = {
        field.name: field.metadata["delta.columnMapping.physicalName"] if is_mapped else field.name
        for field in schema.fields
    }
    # A table that is deleted and written again starts at version 0 once more.
    content = [metadata.id, paths, sizes, [checksum_of(rows.tobytes()) for rows in deleted]]
    fingerprint = {
        "path": name,
        "delta_version": table.version(),
        "files": len(paths),
        "bytes": sum(sizes),
        "xxh3": checksum_of(json.dumps(content).encode()),
    }
    empty = ArrowTable(pa.Table.from_batches([], pa.schema(schema.to_arrow())), name)
    for column in (column for column, dtype in empty.dtypes.items() if is_mapped and dtype.is_nested()):
        empty.faults[column] = "it is nested, which cannot be read under column mapping"
    return Snapshot(name, table.version(), fingerprint, empty, stored_names, files, partitions, deleted)


def _deleted_rows(table: Any, paths: list[str]) -> list[np.ndarray]:
    deleted = dict.fromkeys(paths, np.empty(0, np.int64))
    if "deletionVectors" in (table.protocol().reader_features or ()):
        root = unquote(table.table_uri).rstrip("/") + "/"
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for address, is_kept in zip(
                batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
            ):
                path = unquote(address).removeprefix(root)
                if path not in deleted:
                    raise ValueError(f"a deletion vector is for the unknown file {path}")
                deleted[path] = np.flatnonzero(~is_kept.values.to_numpy(zero_copy_only=False))
    return list(deleted.values())


class DeltaPart(ExtendedTable):
    """A Parquet file as the table sees it: with the table's columns, and without its deleted rows."""

    def __init__(self, inner: RawTable, snapshot: Snapshot, place: int) -> None:
        super().__init__(inner)
        self._deleted = snapshot.deleted[place]
        self.rows -= len(self._deleted)
        self._constants = {column.name: column.slice(place, 1) for column in snapshot.partitions}
        # Delta ignores case. A file that is older than a column does not have it.
        spelled = {name.casefold(): name for name in inner.dtypes}
        self._stored_names = {
            name: spelled[stored.casefold()]
            for name, stored in snapshot.stored_names.items()
            if stored.casefold() in spelled and name not in self._constants
        }
        self.dtypes, self.faults = snapshot.empty.dtypes, dict(snapshot.empty.faults)
        for name, stored in self._stored_names.items():
            if stored in inner.faults:
                self.faults[name] = inner.faults[stored]
        self._whole_groups: list[FileRowGroup] = []

    def head(self, columns: Sequence[str], rows: int) -> pl.DataFrame:
        return super().head(columns, rows + len(self._deleted)).head(rows)

    def row_groups(self) -> list[FileRowGroup]:
        groups = self._whole_groups = super().row_groups() or []
        return [each._replace(rows=each.rows - len(self._gone(each.start, each.rows))) for each in groups]

    def row_group_batches(
        self, group: FileRowGroup, columns: Sequence[str], rows: int
    ) -> Iterator[pl.DataFrame]:
        return super().row_group_batches(self._whole_groups[group.number], columns, rows)

    def _stored(self, columns: Sequence[str]) -> list[str]:
        return [self._stored_names[name] for name in columns if name in self._stored_names]

    def _extend(self, frame: pl.DataFrame, columns: Sequence[str], start: int) -> pl.DataFrame:
        whole = pl.DataFrame({name: self._column(frame, name) for name in columns})
        gone = self._gone(start, frame.height)
        return whole[np.delete(np.arange(frame.height), gone)] if len(gone) else whole

    def _gone(self, start: int, rows: int) -> np.ndarray:
        """The deleted rows in a run of the file's, counted from its start."""
        return self._deleted[slice(*np.searchsorted(self._deleted, [start, start + rows]))] - start

    def _column(self, frame: pl.DataFrame, name: str) -> pl.Series:
        if name in self._stored_names:
            # Files may differ from the table, as Spark's times do: they name no zone, and are in UTC.
            return unnamed(frame.get_column(self._stored_names[name])).cast(self.dtypes[name])
        value = self._constants.get(name, pl.Series([None]))
        return unnamed(value).cast(self.dtypes[name]).new_from_index(0, frame.height)
