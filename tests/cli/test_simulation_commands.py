import json
from pathlib import Path

import polars as pl
import pytest

from orthopanel.simulation.scenarios import SCENARIOS

CALIBRATE = ("calibrate", "time-series", "--replications", "3", "--set", "inference.draws=200")


def test_a_simulated_panel_runs_and_recovers_its_truth(cli):
    assert cli("simulate", "time-series", "--output", "sim").code == 0
    assert cli("run", "sim/config.yaml", "--set", "report=false").code == 0
    truth = pl.read_parquet("sim/true_effects.parquet")
    both = truth.join(pl.read_parquet("sim/run/effects.parquet"), on=["treatment", "by", "group"])
    assert both.height == truth.height > 0
    assert ((both["estimate"] - both["truth"]).abs() < 4 * both["std_error"]).all()


def test_simulate_replaces_only_its_own_files(cli):
    def draw(seed):
        ran = cli("simulate", "time-series", "--output", "sim", "--seed", seed)
        return ran.code, Path("sim/panel.parquet").read_bytes()

    first, other, again = draw(1), draw(2), draw(1)
    assert other[0] == 0
    assert first == again != other
    Path("sim/config.yaml").write_text("my edits")
    assert draw(2) == (4, first[1])
    assert Path("sim/config.yaml").read_text() == "my edits"


@pytest.mark.parametrize("command", ["simulate", "calibrate"])
def test_scenarios_are_listed(cli, command):
    assert [line.split()[0] for line in cli(command, "--list").out.splitlines()] == list(SCENARIOS)
    assert cli(command).code == 2


@pytest.mark.parametrize(
    "placement", [("--workers", "2"), ("--workers", "1", "--set", "execution.backend=dask")]
)
def test_figures_do_not_depend_on_where_replications_run(cli, placement):
    if "execution.backend=dask" in placement:
        pytest.importorskip("distributed", reason="Dask is missing: pip install 'orthopanel[dask]'")
    here, there = (
        json.loads(cli(*CALIBRATE, "--format", "json", *flags).out)
        for flags in (("--workers", "1"), placement)
    )
    for figure in ("rmse", "width", "coverage"):
        assert there["effects"][figure] == pytest.approx(here["effects"][figure], rel=1e-9)


def test_the_table_holds_the_figures_with_their_errors(cli):
    flags = (*CALIBRATE, "--workers", "1", "--set", "inference.level=0.8")
    rmse = json.loads(cli(*flags, "--format", "json").out)["effects"]["rmse"]
    out = cli(*flags).out
    assert f"{rmse['value']:.4f} ({rmse['error']:.4f})" in out
    for text in ("80% level", "Simultaneous coverage", "Interval width", "Warnings"):
        assert text in out


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (("--set", "folds.cuont=5"), 2, "count"),
        (("--set", "execution.backend=spark"), 2, "dask"),
        (("--replications", "0"), 2, "--replications"),
        (("--set", "data.where=1 = 2"), 3, "Every replication failed"),
    ],
)
def test_calibrate_refuses_what_cannot_work(cli, flags, code, message):
    ran = cli(*CALIBRATE, "--workers", "1", *flags)
    assert (ran.code, ran.out) == (code, "")
    assert message in ran.err
