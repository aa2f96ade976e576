"""No command replaces what is read, or writes where it would be read next time."""

import errno
import shutil
from pathlib import Path

import polars as pl
import pytest
import yaml

import orthopanel
from orthopanel.errors import OutputError
from orthopanel.store.destinations import write_together
from pricing import shops


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Sales under a glob, and a joined folder."""
    folder, config, sales = tmp_path_factory.mktemp("shop"), shops.config(), shops.sales()
    for name in ("sales", "items"):
        (folder / name).mkdir()
    sales.drop("group").write_csv(folder / "sales" / "week_1.csv")
    sales.select("item", "group").unique().write_csv(folder / "items" / "all.csv")
    sales.filter(week=0).write_csv(folder / "today.csv")
    config["data"] |= {"path": "sales/week_*.csv", "join": [{"path": "items", "by": "item"}]}
    (folder / "shop.yaml").write_text(yaml.safe_dump(config | {"report": False}))
    orthopanel.run(folder / "shop.yaml", output=folder / "run")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", [("price", "--change", "5%"), ("predict",)], ids=lambda words: words[0])
@pytest.mark.parametrize(
    ("output", "said"),
    [
        ("sales/week_1.csv", "is the run's own data"),
        ("sales/week_2.csv", "would be read as data"),
        ("items/all.csv", "is a table that the run joins"),
        ("items/new/prices.parquet", "would be read as data"),
        ("sales/../today.csv", "is the input"),
        ("run/effects.csv", "a run's own files"),
    ],
)
def test_a_table_is_not_written_among_the_inputs(cli, shop, command, output, said):
    before = contents(shop)
    ran = cli(*command, shop / "run", shop / "today.csv", "--output", shop / output)
    assert ran.code == 2 and said in ran.err and contents(shop) == before


def test_a_name_that_the_glob_passes_over_is_allowed(cli, shop):
    assert cli("price", shop / "run", "--change", "5%", "--output", shop / "sales" / "new.csv").code == 0


def test_links_and_copies_of_the_project_are_seen_through(cli, shop):
    Path("linked").symlink_to(shop / "items")
    shutil.copytree(shop, "moved")
    for output in ("linked/new.csv", "moved/sales/week_1.csv"):
        assert cli("price", "moved/run", "--change", "5%", "--output", output).code == 2


def test_the_audits_chart_is_not_written_into_a_folder_of_data(cli, shop):
    ran = cli("audit", shop / "shop.yaml", "--chart", shop / "items" / "backtest.svg")
    assert ran.code == 2 and "would be read as data" in ran.err


def test_init_does_not_reshape_into_the_folder_that_it_reads(cli, shop):
    ran = cli("init", shop / "items", "--reshape", shop / "items" / "long.parquet")
    assert ran.code == 2 and "would be read as data" in ran.err


def test_a_full_disk_leaves_the_old_list_beside_the_old_page(cli, shop, monkeypatch):
    command = ("price", shop / "run", "--output", "out.csv", "--change")
    assert cli(*command, "5%").code == 0
    before = contents(Path())

    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    ran = cli(*command, "-5%")
    assert ran.code == 4 and "out.html: No space left" in ran.err and contents(Path()) == before


@pytest.mark.parametrize("existed", [False, True])
def test_a_file_is_put_back_if_the_next_cannot_take_its_place(tmp_path, existed):
    first, second = tmp_path / "list.csv", tmp_path / "page.html"
    (second / "inside").mkdir(parents=True)
    if existed:
        first.write_text("old")
    before = contents(tmp_path)
    with pytest.raises(OutputError, match=r"page\.html"):
        write_together(dict.fromkeys((first, second), pl.DataFrame({"new": [1]}).write_csv))
    assert contents(tmp_path) == before
