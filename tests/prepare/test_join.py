from datetime import date, datetime
from functools import partial

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from orthopanel.config.loading import parse_config
from orthopanel.config.models import Data
from orthopanel.data.prepare import WorkingMemory, prepare_source
from orthopanel.data.sources import frame_source
from orthopanel.errors import ConfigError, DataError
from orthopanel.store.parts import SpillFile
from sale_lines import messages, prepared


@pytest.fixture
def table(tmp_path):
    def write(name="other.parquet", **columns):
        frame, path = pl.DataFrame(columns), tmp_path / name
        frame.write_csv(path) if name.endswith(".csv") else frame.write_parquet(path)
        return str(path)

    return write


DAYS = [date(2022, 1, 13), date(2022, 2, 1)]
SAME_KEYS = {
    "widths": (pl.Series([7, 8], dtype=pl.Int8), pl.Series([7, 8], dtype=pl.UInt64)),
    "floats": ([7.0, 8.0], [7, 8]),
    "long ids": ([2**53 + 1, 2**53], [str(2**53 + 1), str(2**53)]),
    "padded": (["007", "08"], [7, 8]),
    "words among codes": ([7.0, 8.0], ["007", "8", "POST"]),
    "categorical": (pl.Series(["a", "b"], dtype=pl.Categorical), ["a", "b"]),
    "date and text": (DAYS, ["13/01/2022", "01/02/2022"]),
    "two spellings": (["2022-01-13", "2022-02-01"], ["1/13/2022", "2/1/2022"]),
    "times and days": ([datetime(2022, 1, 13, 23, 59), datetime(2022, 2, 1, 8)], DAYS),
    "digits and dates": ([20220113, 20220201], DAYS),
    "truths": ([True, False], [1, 0]),
}


@pytest.mark.parametrize("case", SAME_KEYS)
def test_keys_of_different_types_are_reconciled(case, table):
    ours, theirs = SAME_KEYS[case]
    path = table(code=pl.Series(theirs).reverse(), value=pl.Series(range(len(theirs))).reverse())
    rows, account = prepared(pl.DataFrame({"key": ours}), join={"path": path, "by": {"key": "code"}})
    assert rows["value"].to_list() == [0, 1] and not account.notes and not account.warnings


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [([7, 8], ["tea", "jam"]), ([7, 8], DAYS), (["tea", "jam"], DAYS), ([[7], [8]], [7, 8])],
)
def test_keys_that_cannot_be_the_same_are_refused(ours, theirs, table):
    with pytest.raises(DataError, match=r"data\.join\[1\]: key.* and key.*cannot be matched"):
        prepared(pl.DataFrame({"key": ours}), join={"path": table(key=theirs, value=[1, 2]), "by": "key"})


def test_a_fraction_does_not_match_the_whole_number_below_it(table):
    rows, _ = prepared(
        pl.DataFrame({"key": [7.5, 7.0]}), join={"path": table(key=[7], value=[1]), "by": "key"}
    )
    assert rows["value"].to_list() == [None, 1]


def test_value_labels_match_codes_or_labels(tmp_path, table):
    path = tmp_path / "regions.dta"
    frame = pl.DataFrame({"region": [1, 2], "tax": [0.25, 0.5]}).to_pandas()
    frame.to_stata(path, write_index=False, value_labels={"region": {1: "North", 2: "South"}})
    for keys in ([2, 1], ["South", "North"], ["02", "01"]):
        rows, _ = prepared(pl.DataFrame({"region": keys}), join={"path": str(path), "by": "region"})
        assert rows["tax"].to_list() == [0.5, 0.25]


@pytest.mark.parametrize(("keys", "shown"), [([5, 6, 7, 6], "6"), (["5", "06", "7", "6"], "06")])
def test_a_repeated_key_is_refused_with_an_example(keys, shown, table):
    with pytest.raises(DataError, match=f"repeats a key: upc={shown} is in rows 2 and 4"):
        prepared(pl.DataFrame({"upc": [5]}), join={"path": table(upc=keys, value=range(4)), "by": "upc"})


def test_unmatched_rows_stay_and_are_counted(table):
    join = {"path": table(upc=[1, 2, None, None], value=[10, 20, 30, 40]), "by": "upc"}
    rows, account = prepared(pl.DataFrame({"upc": [2, 9, None, 1]}), join=join)
    assert rows["value"].to_list() == [20, None, None, 10]
    assert account.record["joins"] == [{"path": join["path"], "rows": 4, "unmatched": 2}]
    assert "2 of 4 rows have no partner" in (warning := messages(account.warnings)["unmatched_rows"])
    assert "upc=9" in warning
    # A few are worth a note, and they are counted even if no joined column is read.
    _, account = prepared(pl.DataFrame({"upc": [1] * 20 + [9]}), ["upc"], join=join)
    assert "1 of 21" in messages(account.notes)["unmatched_rows"] and not account.warnings
    with pytest.raises(DataError, match=r"no row .* has a partner.*upc=8.*starts with upc=1"):
        prepared(pl.DataFrame({"upc": [8, 9]}), join=join)


def test_joins_follow_each_other_in_any_batches(table):
    sales = pl.DataFrame({"upc": [1, 2, 3] * 7, "Week": range(21)})
    joins = [
        {"path": table("products.csv", UPC=[3, 2, 1], maker=["a", "b", "a"]), "by": "upc"},
        {"path": table(maker=["a"] * 21, t=range(21), cost=range(100, 121)), "by": ["maker", {"week": "t"}]},
    ]
    rows, _ = prepared(sales, join=joins)
    assert rows["cost"].to_list() == [None if week % 3 == 1 else 100 + week for week in range(21)]
    source = prepare_source(frame_source(sales), Data(join=joins))
    batches = list(source.batches(rows.columns, 4))
    assert max(map(len, batches)) == 4
    assert_frame_equal(pl.concat(batches), rows)
    assert_frame_equal(source.head(5), rows.head(5))


def test_a_table_too_large_for_memory_is_joined_in_parts(table, tmp_path):
    sales = pl.DataFrame(
        {"upc": [f"{n % 50:03d}" for n in range(1000)], "week": [n // 50 for n in range(1000)]}
    )
    costs = sales.with_columns(pl.col("upc").cast(int), cost=pl.int_range(1000) / 4).reverse()
    memory = WorkingMemory(limit=100_000, spill=partial(SpillFile.numbered, tmp_path / "spills"))
    settings = {"join": {"path": table(**costs[7:].to_dict()), "by": ["upc", "week"]}, "time": "week"}
    (rows, account), (expected, _) = prepared(sales, memory=memory, **settings), prepared(sales, **settings)
    assert len(list((tmp_path / "spills").iterdir())) > 10 and account.record["joins"][0]["unmatched"] == 7
    assert_frame_equal(rows, expected, check_row_order=False)
    assert_frame_equal(
        prepare_source(frame_source(sales), Data(**settings), memory).head(9), expected.head(9)
    )
    table(**pl.concat([costs, costs[3]]).to_dict())
    with pytest.raises(DataError, match="upc=46, week=19 is in rows 4 and 1,001"):
        prepared(sales, memory=memory, **settings)


def test_a_name_in_both_tables_is_refused_only_if_it_is_used(table):
    sales, path = pl.DataFrame({"upc": [1], "price": [2.0]}), table(upc=[1], Price=[3.0], size=[12])
    assert prepared(sales, ["size"], join={"path": path, "by": "upc"})[0].item() == 12
    with pytest.raises(ConfigError, match=r"both .* have a column 'price'.*\{other_price: Price\}"):
        prepared(sales, ["price"], join={"path": path, "by": "upc"})
    rows, _ = prepared(sales, join={"path": path, "by": "upc", "columns": {"other_price": "Price"}})
    assert rows.to_dicts() == [{"upc": 1, "price": 2.0, "other_price": 3.0}]


def test_a_missing_key_column_is_named(table):
    path = table(upc=[1], size=[12])
    with pytest.raises(ConfigError, match=r"data\.join\[1\]\.by: no column 'code' in .*other\.parquet"):
        prepared(pl.DataFrame({"code": [1]}), join={"path": path, "by": "code"})
    with pytest.raises(ConfigError, match=r"data\.derive comes after"):
        prepared(pl.DataFrame({"code": [1]}), join={"path": path, "by": "upc"}, derive={"upc": "code"})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"join": [{"path": "a", "by": "x"}, {"path": "b"}]}, r"'data\.join\[2\]\.by' is required"),
        (
            {"join": {"path": "a", "by": "x", "colums": "y"}},
            r"unknown key 'data\.join\[1\]\.colums'.*'columns'",
        ),
        ({"join": ["a.csv"]}, r"'data\.join\[1\]' is 'a\.csv'; expected 'key: value' lines \(path, by"),
        ({"aggregate": {"period": "weekly", "columns": {"n": "count(*)"}}}, "Did you mean 'week'"),
        ({"aggregate": {"period": "week"}}, r"'data\.aggregate\.columns' is required"),
    ],
)
def test_a_wrong_setting_is_named(data, message):
    with pytest.raises(ConfigError, match=message):
        parse_config({"data": data, "model": {"outcome": "y", "treatment": "p"}})
