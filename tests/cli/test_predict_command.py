from pathlib import Path

import polars as pl
import pytest

import orthopanel


@pytest.mark.parametrize(("name", "read"), [("out.parquet", pl.read_parquet), ("out.csv", pl.read_csv)])
def test_rows_get_their_groups_effect(cli, finished, name, read):
    Path("new.csv").write_text("brand\nBest\nUnheard\nAcme\n")
    ran = cli("predict", finished, "new.csv", "--output", name)
    _, acme, best = orthopanel.load(finished).effects["estimate"]
    assert read(name)["estimate"].to_list() == [pytest.approx(best), None, pytest.approx(acme)]
    assert "1 of 3 rows are flagged" in ran.err


def test_csv_output_guards_formulas(cli, finished):
    pl.DataFrame({"brand": "Acme", "=memo": ["=1+1", "-2.5", "plain"]}).write_parquet("new.parquet")
    cli("predict", finished, "new.parquet", "--output", "out.csv")
    assert pl.read_csv("out.csv")["'=memo"].to_list() == ["'=1+1", "-2.5", "plain"]


def test_inputs_and_the_runs_files_are_never_replaced(cli, finished):
    Path("rows").mkdir()
    Path("rows/new.csv").write_text("brand\nAcme\n")
    Path("link.csv").symlink_to("rows/new.csv")
    for output in ("rows/new.csv", "link.csv", "rows/more.csv", finished / "effects.csv", "out.xlsx"):
        assert cli("predict", finished, "rows", "--output", output).code == 2
    assert Path("rows/new.csv").read_text() == "brand\nAcme\n"


def test_a_failed_write_leaves_the_old_file(cli, finished, monkeypatch, tmp_path):
    def fill_the_disk(frame, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    Path("new.csv").write_text("brand\nAcme\n")
    Path("out.csv").write_text("old")
    monkeypatch.setattr(pl.DataFrame, "write_csv", fill_the_disk)
    assert cli("predict", finished, "new.csv", "--output", "out.csv").code == 4
    assert Path("out.csv").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_a_missing_column_is_named(cli, finished):
    Path("new.csv").write_text("label,size\nAcme,1\n")
    ran = cli("predict", finished, "new.csv", "--output", "out.csv")
    assert ran.code == 3
    assert "'brand'" in ran.err


def test_the_runs_read_options_apply_only_where_they_fit(cli, project, sales):
    body = sales(["Acme", "Best", "Čaj"]).write_csv(separator=";", decimal_comma=True)
    Path("sales.csv").write_bytes(f"Report\n{body}End;;;;\n".encode("cp1250"))
    options = "{separator: ';', decimal: ',', header_row: 2, footer_rows: 1, encoding: cp1250, text: store}"
    ran = cli("run", "sales.yaml", "--set", "data.path=sales.csv", "--set", f"data.read={options}")
    assert ran.code == 0, ran.err
    new = pl.DataFrame({"brand": ["Čaj", "Best"], "size": [1.5, 2.25]})
    new.write_parquet("new.parquet")
    new.write_csv("plain.csv")
    Path("alike.csv").write_bytes("Report\nbrand;size\nČaj;1,5\nBest;2,25\n".encode("cp1250"))
    for name in ("new.parquet", "plain.csv", "alike.csv"):
        ran = cli("predict", "runs/sales", name, "--output", "out.parquet")
        assert ran.code == 0, ran.err
        predicted = pl.read_parquet("out.parquet")
        assert predicted.select(new.columns).equals(new), name
        assert predicted["estimate"].null_count() == 0
    assert "800 rows" in cli("predict", "runs/sales", "sales.csv", "--output", "out.csv").out
