"""`orthopanel audit`."""

import json

import pytest

import orthopanel


def test_json_from_two_processes_is_what_python_returns(cli, project):
    ran = cli("audit", "sales.yaml", "--shifts", 3, "--workers", 2, "--format", "json")
    assert ran.code == 0, ran.err
    assert json.loads(ran.out) == orthopanel.audit(project / "sales.yaml", shifts=3, workers=1)
    assert "refits" in ran.err
    assert sorted(path.name for path in project.iterdir()) == ["sales.parquet", "sales.yaml"]


def test_the_table_has_the_rate_the_comparisons_and_the_limits(cli, project):
    flags = ("--shifts", 5, "--workers", 1, "--set", "inference.level=0.9", "--chart", "backtest.svg")
    ran = cli("audit", "sales.yaml", *flags)
    assert ran.code == 0, ran.err
    assert "Backtest" in ran.out and "Backtest" in (project / "backtest.svg").read_text()
    expected = ("10% expected", "simulation error", "5 against 20 folds", "brand=Acme", "cannot detect")
    assert [text for text in expected if text not in ran.out] == []


@pytest.mark.parametrize(
    ("flag", "value", "named"),
    [
        ("--shifts", "1", "--shifts"),
        ("--shifts", "many", "--shifts"),
        ("--workers", "0", "--workers"),
        ("--format", "csv", "--format"),
        ("--chart", "sales.parquet", "--chart"),
        ("--set", "model.windw=3", "windw"),
    ],
)
def test_bad_flags_are_refused(cli, project, flag, value, named):
    ran = cli("audit", "sales.yaml", flag, value)
    assert (ran.code, ran.out) == (2, "") and named in ran.err
