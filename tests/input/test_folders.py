import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import open_source, source_files
from orthopanel.errors import DataError


def folder(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (root / name).write_text(content)
        else:
            pl.DataFrame(content).write_parquet(root / name)
    return str(root)


def whole(path):
    source = open_source(path, ReadOptions())
    frame = source.read(source.columns)
    batches = list(source.batches(source.columns, 2))
    assert {batch.height for batch in batches[:-1]} <= {2}
    assert_frame_equal(pl.concat(batches), frame)
    assert_frame_equal(source.head(2), frame.head(2))
    return frame.to_dict(as_series=False)


def test_markers_are_passed_over_but_data_is_not(tmp_path):
    data = ["_extra.csv", "a/000000_0", "b.csv"]
    others = ["_SUCCESS", ".b.csv.crc", "README.md", "_temporary/c.csv", "~$b.xlsx"]
    assert source_files(folder(tmp_path, dict.fromkeys(data + others, ""))) == [
        tmp_path / name for name in data
    ]


def test_globs(tmp_path):
    folder(tmp_path, dict.fromkeys(["a1.csv", "a[1].csv", "sub/b.csv", "c.txt"], ""))
    assert source_files(str(tmp_path / "a[1].csv")) == [tmp_path / "a[1].csv"]
    assert [file.name for file in source_files(str(tmp_path / "**/*.csv"))] == ["a1.csv", "a[1].csv", "b.csv"]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("sale.csv", "does not exist. Did you mean 'sales.csv'"),
        ("*.parquet", "No file matches"),
        ("empty", "no data files"),
        ("delta", "Delta Lake"),
        ("delta/_delta_log", "Delta Lake"),
    ],
)
def test_paths_without_data(tmp_path, monkeypatch, path, expected):
    monkeypatch.chdir(
        folder(tmp_path, dict.fromkeys(["sales.csv", "empty/_SUCCESS", "delta/_delta_log/0.json"], ""))
    )
    with pytest.raises(DataError, match=expected):
        source_files(path)


def test_hive_partitions(tmp_path):
    files = {
        "store=007/year=2020/region=NA/a.parquet": {"x": [1]},
        "store=7/year=2021/region=A%2FB/a.parquet": {"x": [2, 3]},
        "store=8/year=2021/region=__HIVE_DEFAULT_PARTITION__/a.parquet": {"x": [4]},
    }
    path = folder(tmp_path / "run=1", files)
    assert whole(path) == {
        "x": [1, 2, 3, 4],
        "store": ["007", "7", "7", "8"],
        "year": [2020, 2021, 2021, 2021],
        "region": ["NA", "A/B", "A/B", None],
    }
    assert whole(f"{path}/**/*.parquet") == whole(path)
    source = open_source(path, ReadOptions())
    assert source.read(["year"]).height == sum(batch.height for batch in source.batches(["year"], 3)) == 4


def test_compatible_schemas_are_joined(tmp_path):
    files = {
        "a.parquet": {
            "n": pl.Series([1], dtype=pl.Int32),
            "x": [1],
            "g": pl.Series(["a"], dtype=pl.Categorical),
        },
        "b.parquet": {"g": ["b"], "x": [0.5], "n": [2**40]},
        "c.parquet": {"g": [None], "x": [None], "n": [3]},
        "d.parquet": {"n": pl.Series([], dtype=pl.String)},
    }
    assert whole(folder(tmp_path, files)) == {"n": [1, 2**40, 3], "x": [1, 0.5, None], "g": ["a", "b", None]}


def test_text_files_are_typed_together(tmp_path):
    files = {"a.csv": "id;x\n7;1.234\n", "b.csv": "x;id\n0,5;007\n"}
    assert whole(folder(tmp_path, files)) == {"id": ["7", "007"], "x": [1234, 0.5]}


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"x": ["a"]}, r"'x' is Float64 in .*a\.parquet and String in .*b\.parquet"),
        ({"X": [1.0]}, r"b\.parquet has no column 'x'"),
        ({"x": [2**53 + 1]}, "cannot hold 9007199254740993"),
        ("x\n1\n", "mixes formats"),
    ],
)
def test_conflicts(tmp_path, second, expected):
    path = folder(
        tmp_path, {"a.parquet": {"x": [0.5]}, "b.csv" if isinstance(second, str) else "b.parquet": second}
    )
    with pytest.raises(DataError, match=expected):
        open_source(path, ReadOptions()).read(["x"])


@pytest.mark.parametrize(
    "log", ["_delta_log/0.json", ".hoodie/hoodie.properties", "metadata/v1.metadata.json"]
)
@pytest.mark.parametrize("path", [".", "t*", "t/*/*.parquet", "t/year=1", "t/year=1/*", "**/*.parquet"])
def test_no_path_into_a_table_with_a_log_reads_replaced_files(tmp_path, log, path):
    folder(tmp_path, {f"t/{log}": "", "t/year=1/a.parquet": ""})
    with pytest.raises(DataError, match="replaced rows"):
        source_files(str(tmp_path / path))


def test_folders_that_start_with_an_underscore_are_set_aside(tmp_path):
    folder(tmp_path, {"_k=1/a.csv": "x\n1\n", "_staging/deep/a.csv": "x\n2\n"})
    for path in (tmp_path, tmp_path / "**/*.csv"):
        source = open_source(str(path), ReadOptions())
        assert source.read(["x"])["x"].to_list() == [1] and "_staging/" in source.notes[0].message
    for path in ("_staging", "_stag*/*/*.csv"):
        assert whole(str(tmp_path / path)) == {"x": [2]}
