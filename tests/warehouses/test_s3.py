"""Objects are found, typed and fetched as files are read, and each failure of a store has its message."""

import gzip
import io
import json
import pickle
import sys

import numpy as np
import polars as pl
import pytest
from deltalake import write_deltalake
from polars.testing import assert_frame_equal

import orthopanel
import s3_server
from cli.conftest import draw_sales
from orthopanel.config.inputs import ReadOptions
from orthopanel.data.sources import open_source
from orthopanel.data.sources.table import UnseenInput
from orthopanel.errors import ConfigError, DataError
from orthopanel.progress import Progress
from orthopanel.store.inputs import Inputs
from small_panels import assert_same_results, make_panel, settings
from sources_kit import opened, said, values

PANEL = make_panel(units=40, periods=26)
# Too large to be kept in memory after one request.
LONG = pl.DataFrame({name: np.random.default_rng(0).normal(size=100_000) + ord(name) for name in "abcdefgh"})


def run(path, output, progress=None, **sections):
    config = settings(**sections) | {"report": False}
    config["data"]["path"] = str(path)
    return orthopanel.run(config, output=output, progress=progress)


def contents(folder):
    return {
        file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != "run.log"
    }


class Watcher(Progress):
    def __init__(self, before_the_panel=None):
        self.made, self._before_the_panel = [], before_the_panel

    def start(self, stage):
        self.made.append(stage)
        if stage == "panel" and self._before_the_panel:
            self._before_the_panel()


def test_a_file_over_1000_objects_and_an_overwritten_delta_table_agree(lake, tmp_path):
    PANEL.write_parquet(tmp_path / "panel.parquet")
    cells = PANEL.partition_by("week", "unit", as_dict=True)
    assert len(cells) > 1000
    lake.put({f"parts/week={week}/{unit}.parquet": row.drop("week") for (week, unit), row in cells.items()})
    for frame in (PANEL.with_columns(y=-pl.col("y")), PANEL):
        write_deltalake(tmp_path / "table", frame.to_arrow(), mode="overwrite", partition_by=["group"])
    lake.put_folder(tmp_path)
    from_file = run(tmp_path / "panel.parquet", tmp_path / "file")
    for name, path in {"s3": f"{lake.address}/parts/", "delta": f"{lake.address}/table"}.items():
        assert_same_results(run(path, tmp_path / name), from_file)
    objects, (table,) = (
        json.loads((tmp_path / n / "manifest.json").read_text())["inputs"] for n in ("s3", "delta")
    )
    assert len(objects) == len(cells) and all(each["etag"] for each in objects)
    assert table["delta_version"] == 1


def test_the_commands_take_addresses(cli, lake, tmp_path):
    sales = draw_sales()
    brands = sales.select("store", "brand").unique()
    address = lake.put({"sales/a.parquet": sales.drop("brand"), "brands.csv": brands.write_csv()})
    roles = ("--unit", "store", "--time", "week", "--outcome", "y", "--treatment", "price")
    assert cli("init", f"{address}/sales/", f"{address}/brands.csv", *roles).code == 0
    assert f"{address}/brands.csv" in (tmp_path / "orthopanel.yaml").read_text()
    assert cli("run", "orthopanel.yaml", "--set", "report=false").code == 0
    assert cli("predict", "runs/orthopanel", f"{address}/sales/*.parquet", "-o", "effects.csv").code == 0
    assert pl.read_csv(tmp_path / "effects.csv").height == sales.height


FILES = {
    "year=2020/store=007/a.csv": "x\n1\n",
    "year=2021/store=A%2FB/b 1+é.csv": "x\n2\n3\n",
    "year=2021/store=__HIVE_DEFAULT_PARTITION__/c[1].csv": "x\n4\n",
    "_staging/year=2021/store=1/d.csv": "x\n5\n",
    **dict.fromkeys(["_SUCCESS", "README.md", "_temporary/0/e.csv", "year=2020/.a.csv.crc"], "y"),
}


@pytest.mark.parametrize(
    "path",
    [
        *(
            "",
            "**/*.csv",
            "year=202[01]",
            "year=202?/*/*.csv",
            "*/store=007",
            "year=2021/",
            "_stag*/**/*.csv",
        ),
        *("_staging", "year=2021/store=__HIVE_DEFAULT_PARTITION__/c[1].csv"),
    ],
)
def test_folders_globs_and_partitions_are_as_on_a_disk(lake, tmp_path, path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    local, remote = opened(f"{tmp_path}/{path}"), opened(f"{lake.put(FILES)}/{path}")
    assert_frame_equal(remote.read(remote.columns), local.read(local.columns))
    assert sorted(said(remote, "files_skipped").replace(".", ",").split()) == sorted(
        said(local, "files_skipped").replace(".", ",").split()
    )


def test_other_formats(lake, tmp_path):
    import pyreadstat
    import rdata

    frame = LONG.select("a", n=pl.int_range(pl.len())).head(9_000)
    short = frame.head(20).to_pandas()
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(frame.write_csv().encode(), 1))
    frame.write_ipc(tmp_path / "t.arrow")
    frame.write_ipc_stream(tmp_path / "t.arrows")
    short.to_excel(tmp_path / "t.xlsx", index=False)
    short.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    pyreadstat.write_sav(short, str(tmp_path / "t.sav"))
    pyreadstat.write_xport(short, str(tmp_path / "t.xpt"))
    rdata.write_rds(tmp_path / "t.rds", short)
    address = lake.put_folder(tmp_path)
    for file in tmp_path.iterdir():
        assert values(opened(f"{address}/{file.name}"), "a") == values(opened(file), "a")


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("sale.csv", "does not exist. Did you mean 'sales.csv'"),
        ("*.parquet", "No object matches"),
        ("empty", "no data files"),
        *((path, "t is a table in the Delta Lake") for path in ("in", "in/t/k=1", "in/t/*/*.csv", "in/*")),
        *((path, "ice is a table in the Iceberg") for path in ("ice", "ice/data", "ic*/data/*")),
    ],
)
def test_addresses_without_data(lake, path, expected):
    names = ["sales.csv", "empty/_SUCCESS", "in/t/_delta_log/0.json", "in/t/k=1/a.csv"]
    address = lake.put(dict.fromkeys([*names, "ice/metadata/v1.metadata.json", "ice/data/a.csv"], "x\n1\n"))
    with pytest.raises(DataError, match=expected):
        opened(f"{address}/{path}")


def test_keys_that_may_see_only_one_folder(guarded, monkeypatch):
    address = guarded.put({"sales/a.parquet": {"x": [1]}})
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3_server.NARROW_KEY)
    assert values(opened(f"{address}/sales/"), "x") == [1]
    with pytest.raises(DataError, match="refused the credentials"):
        opened("s3://guarded/")


def test_only_the_needed_columns_are_fetched(lake, relay):
    orders = pl.Series(np.random.default_rng(1).integers(10**17, 10**18, LONG.height)).cast(pl.String)
    LONG.with_columns(order=orders).write_parquet(buffer := io.BytesIO(), row_group_size=10_000)
    source = open_source(lake.put({"a.parquet": buffer.getvalue()}), ReadOptions(), settings="log(b)")
    assert_frame_equal(source.read(["b"]), LONG.select("b"))
    one_column = LONG["b"].estimated_size()
    assert 0.8 * one_column < relay.replied < 1.5 * one_column
    relay.replied = 0
    next(source.batches(["c"], 1_000))
    assert relay.replied < 0.3 * one_column


def test_reuse_follows_the_objects_without_fetching_them(lake, relay, tmp_path):
    address = lake.put({"a.parquet": PANEL})
    first = run(address, tmp_path)
    relay.requests.clear()
    run(address, tmp_path, again := Watcher())
    assert again.made == [] and relay.requests
    assert not [each for each in relay.requests if each.startswith("GET") and "list-type" not in each]

    # A listing cannot tell two objects of one size apart if they are written within a second.
    def listed():
        entry = lake.client.get_file_info(f"{lake.key}/a.parquet")
        return entry.size, int(entry.mtime.timestamp())

    for _ in range(20):
        before = listed(), Inputs([lake.put({"a.parquet": PANEL})]).fingerprints
        lake.put({"a.parquet": PANEL.with_columns(y=-pl.col("y"))})
        if listed() == before[0]:
            break
    assert listed() == before[0] and Inputs([address]).fingerprints != before[1]
    second = run(address, tmp_path)
    assert second.effects["estimate"][0] == pytest.approx(-first.effects["estimate"][0])


def test_failures_name_their_cause_and_leave_the_results(lake, relay, tmp_path, monkeypatch):
    panel = make_panel(units=100, periods=30)
    address = lake.put({"a.parquet": panel})
    run(address, tmp_path)
    before = contents(tmp_path)

    def fails(expected, path=address, before_the_panel=None):
        with pytest.raises(DataError, match=expected) as caught:
            run(path, tmp_path, Watcher(before_the_panel), data={"where": "week > 1"})
        assert contents(tmp_path) == before
        written = str(caught.value).encode() + b"".join(
            [*before.values(), (tmp_path / "run.log").read_bytes()]
        )
        assert not any(
            word in written for word in (s3_server.KEY.encode(), s3_server.SECRET.encode(), b"WRONG")
        )

    fails("no such bucket", "s3://absent/sales/")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        with monkeypatch.context() as patch:
            patch.setenv(name, "WRONGWRONGWRONG")
            fails("refused the credentials")
    changed = "changed while it was being read"
    fails(changed, before_the_panel=lambda: lake.put({"a.parquet": panel.with_columns(y=-pl.col("y"))}))
    fails(changed, before_the_panel=lambda: lake.put({"a.parquet": panel.head(2_000)}))
    fails(changed, before_the_panel=lambda: lake.put({"b.parquet": panel.head(1)}))
    lake.client.delete_file(f"{lake.key}/b.parquet")
    fails("connection to the store", before_the_panel=lambda: setattr(relay, "limit", relay.replied + 20_000))
    relay.limit = float("inf")
    fails("was deleted", before_the_panel=lambda: lake.client.delete_file(f"{lake.key}/a.parquet"))


@pytest.mark.parametrize("as_text", [False, True])
def test_an_object_that_is_replaced_between_two_batches_is_noticed(lake, as_text):
    frame = LONG.select("a")
    old, new = ((each.write_csv() if as_text else each) for each in (frame, frame.reverse()))
    batches = opened(lake.put({"a": old})).batches(["a"], 1_000)
    next(batches)
    lake.put({"a": new})
    with pytest.raises(DataError, match="changed while it was being read"):
        list(batches)


def test_a_worker_reads_its_shard_with_its_own_credentials(lake, monkeypatch):
    source = opened(lake.put({f"k={k}/a.parquet": LONG.select("a").slice(k, 20_000) for k in range(3)}))
    shards, sent = source.shards(3), pickle.dumps(source)
    assert s3_server.KEY.encode() not in sent and s3_server.SECRET.encode() not in sent
    frames = [frame for shard in shards for frame in pickle.loads(sent).batches(["k", "a"], 9_000, shard)]
    assert len(shards) == 3
    assert_frame_equal(pl.concat(frames), source.read(["k", "a"]))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "WRONGWRONGWRONG")
    with pytest.raises(UnseenInput):
        list(pickle.loads(sent).batches(["a"], 9_000, shards[0]))


@pytest.mark.parametrize(
    "address",
    [
        *("s3://AKIAHUSH:hush@hush@lake/a", "s3://AKIAHUSH:hu/s+hhush@lake/a", "s3://AKIAHUSH@lake/a"),
        *("s3://lake/a?access_key=AKIAHUSH&secret_key=hush", "S3A://AKIAHUSH:hush@lake/a"),
        *("https://AKIAHUSH:hush@127.0.0.1/a", "https://127.0.0.1/a?X-Amz-Signature=hush"),
    ],
)
def test_keys_in_an_address_are_refused_and_not_repeated(cli, tmp_path, address):
    model = "model: {outcome: y, treatment: p}\n"
    configs = [
        f"data: {{path: '{address}'}}\n{model}",
        f"data: {{path: a.csv, join: [{{path: '{address}', by: k}}]}}\n{model}",
        f"data: {{path: a.csv}}\noutput: {address}\n{model}",
        f"data: {{path: '{address}' ]\n{model}",
    ]
    ran = [cli("init", address), cli("check", address), cli("init", "--set", f"data.path={address}", "a.csv")]
    for text in configs:
        (tmp_path / "c.yaml").write_text(text)
        ran.append(cli("run", "c.yaml"))
    assert {each.code for each in ran} == {2}
    assert "hush" not in "".join(each.out + each.err for each in ran).lower()
    assert [file.name for file in tmp_path.iterdir()] == ["c.yaml"]


def test_an_output_in_a_bucket_is_refused(cli, tmp_path):
    PANEL.write_parquet(tmp_path / "a.parquet")
    (tmp_path / "c.yaml").write_text("data: {path: a.parquet}\nmodel: {outcome: y, treatment: p}\n")
    for command in (("run", "c.yaml"), ("init", "a.parquet")):
        ran = cli(*command, "--output", "s3://lake/out")
        assert ran.code == 2 and "cannot be a URL such as s3://" in ran.err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.parquet", "c.yaml"]


def test_a_pyarrow_without_s3_is_named(monkeypatch):
    monkeypatch.delattr(sys.modules["pyarrow.fs"], "S3FileSystem")
    with pytest.raises(ConfigError, match="built with S3"):
        opened("s3://lake/a")
