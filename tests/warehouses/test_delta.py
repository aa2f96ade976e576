"""A Delta table gives the rows of one version, or is refused."""

import json
import shutil
import struct
import sys
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from polars.testing import assert_frame_equal

from orthopanel.errors import ConfigError, DataError
from orthopanel.store.inputs import Inputs
from sources_kit import opened, said, values


@pytest.fixture
def table(tmp_path):
    return tmp_path / "a b+é" / "table"


@pytest.fixture(params=["disk", "bucket"])
def place(request, table):
    """Gives the table's address, as it is now."""
    if request.param == "disk":
        return lambda: str(table)
    lake = request.getfixturevalue("lake")
    return lambda: f"{lake.put_folder(table.parent.parent)}/{table.parent.name}/table/"


def write(table, columns, **options):
    write_deltalake(table.as_uri(), pa.table(columns), **options)


def commit(table, *actions):
    log = table / "_delta_log"
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_action(table, kind):
    lines = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


def test_overwrites_deletes_new_columns_and_checkpoints(table, place):
    write(table, {"x": [-1, -2]})
    write(table, {"x": [1, 2, 3]}, mode="overwrite")
    DeltaTable(table.as_uri()).delete("x = 2")
    DeltaTable(table.as_uri()).create_checkpoint()
    write(table, {"x": [4], "late": ["a"]}, mode="append", schema_mode="merge")
    pq.write_table(pa.table({"x": [99]}), table / "never-committed.parquet")
    source = opened(place())
    assert values(source, "x") == [1, 3, 4] and values(source, "late") == [None, None, "a"]
    assert "version 3" in said(source, "delta_version")


def test_partitions_keep_their_types(table, place):
    columns = {
        "x": [1, 2, 3],
        "code": ["007", "a b/c%20", None],
        "day": [date(2020, 1, day) for day in (1, 2, 3)],
        "at": [datetime(2020, 1, 1, hour, tzinfo=UTC) for hour in (1, 2, 3)],
        "is_new": [True, False, None],
        "price": [Decimal("1.10"), Decimal("2.25"), Decimal("0.50")],
    }
    write(table, columns, partition_by=list(columns)[1:])
    source = opened(place())
    expected = pl.DataFrame(pa.table(columns)).with_columns(pl.Series("price", [1.1, 2.25, 0.5]))
    assert_frame_equal(source.read(source.columns).sort("x"), expected)
    assert set(values(source, "code")) == set(columns["code"])


def test_deletion_vectors_are_honoured(table, place):
    write(
        table,
        {"x": range(10), "k": ["a b"] * 10},
        partition_by=["k"],
        configuration={"delta.enableDeletionVectors": "true"},
    )
    add, gone = first_action(table, "add"), [0, 3, 4, 7]
    (file,) = table.glob("k=*/*.parquet")
    pq.write_table(pa.table({"x": range(10)}), file, row_group_size=4)
    # As the protocol lays it out: a Roaring bitmap with one container, in a file named by a UUID.
    bitmap = struct.pack(f"<IQIIIHHI{len(gone)}H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (table / "deletion_vector_00000000-0000-0000-0000-000000000000.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap)}
    with_vector = add | {"size": file.stat().st_size, "deletionVector": vector | {"cardinality": len(gone)}}
    commit(table, {"remove": {"path": add["path"], "dataChange": True}}, {"add": with_vector})
    source, kept = opened(place()), [1, 2, 5, 6, 8, 9]
    assert values(source, "x") == kept and values(source, "k") == ["a b"] * 6
    assert source.head(3)["x"].to_list() == kept[:3]
    shards = source.shards(3)
    assert [x for shard in shards for frame in source.batches(["x"], 9, shard) for x in frame["x"]] == kept
    assert [shard.first_row for shard in shards] == [0, 2, 4]


def test_renamed_columns_and_sparks_times(table):
    moment = datetime(2020, 1, 1, 3, tzinfo=UTC)
    write(table, {"x": [1], "at": [moment]}, configuration={"delta.columnMapping.mode": "name"})
    (file,) = table.rglob("*.parquet")
    pq.write_table(
        pq.ParquetFile(file).read(), file, use_deprecated_int96_timestamps=True, store_schema=False
    )
    metadata = first_action(table, "metaData")
    commit(
        table, {"metaData": metadata | {"schemaString": metadata["schemaString"].replace('"x"', '"units"')}}
    )
    source = opened(table)
    assert source.read(source.columns).to_dicts() == [{"units": 1, "at": moment}]


def with_feature(name):
    features = {"readerFeatures": [name], "writerFeatures": [name]}
    return lambda table: commit(
        table, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}
    )


def cloned(table):
    commit(table, {"add": first_action(table, "add") | {"path": (table.parent / "other.parquet").as_uri()}})


@pytest.mark.parametrize(
    ("options", "change", "expected"),
    [
        ({}, with_feature("somethingNew"), "somethingNew"),
        ({}, with_feature("typeWidening"), "typeWidening"),
        ({}, cloned, "shallow clone"),
        ({}, lambda table: commit(table, {"add": 1}), "log of the Delta Lake table"),
        ({}, lambda table: next(table.glob("*.parquet")).unlink(), "No such file"),
        ({}, lambda table: DeltaTable(table.as_uri()).delete(), "no rows"),
        ({"configuration": {"delta.columnMapping.mode": "id"}}, None, "column mapping by id"),
        (
            {"configuration": {"delta.columnMapping.mode": "name"}, "partition_by": "k"},
            None,
            "with partitions",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(table, options, change, expected):
    write(table, {"x": [1], "k": [1]}, **options)
    if change:
        change(table)
    with pytest.raises(DataError, match=expected):
        opened(table)


def test_a_run_keeps_to_the_version_that_it_recorded(table, place):
    write(table, {"x": [1]})
    inputs = Inputs([path := place()])
    write(table, {"x": [2]}, mode="overwrite")
    place()
    with inputs.unchanged():
        assert values(opened(path), "x") == [1]
    assert [each.fingerprints[0]["delta_version"] for each in (inputs, Inputs([path]))] == [0, 1]


def test_a_table_that_is_made_anew_is_another_input(table):
    write(table, {"x": [1]})
    before = Inputs([str(table)]).fingerprints
    assert Inputs([str(table)]).fingerprints == before
    shutil.rmtree(table)
    write(table, {"x": [2]})
    assert Inputs([str(table)]).fingerprints != before


def test_without_the_extra_it_is_not_read_as_a_folder(table, monkeypatch):
    write(table, {"x": [1]})
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ConfigError, match=r"orthopanel\[delta\]"):
        opened(table)
