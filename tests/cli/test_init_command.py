from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from orthopanel.config.loading import load_config

SAMPLE = Path(__file__).parents[2] / "sample_data" / "grocery.parquet"


@pytest.fixture
def proposed(cli):
    """The config that init writes for a frame, after it has run."""

    def propose(frame, *flags):
        frame.write_parquet("data.parquet")
        ran = cli("init", "data.parquet", *flags)
        assert ran.code == 0, ran.err
        ran = cli("run", "orthopanel.yaml", "--set", "report=false", "--set", "inference.draws=100")
        assert ran.code == 0, ran.err
        return load_config(Path("orthopanel.yaml"))

    return propose


def test_the_sample_gets_a_demand_model(cli):
    ran = cli("init", SAMPLE, "--output", "configs/a b.yaml")
    config = load_config(Path("configs/a b.yaml"))
    assert Path(config.data.path) == SAMPLE.resolve()
    assert (config.data.unit, config.data.time) == (["product"], "week")
    assert config.data.derive["log_units"] == "ln(units)" and config.data.promotions.price == "price"
    assert config.model.hierarchy == ["department", "category", "product"]
    assert "# Other candidates: [type]" in Path("configs/a b.yaml").read_text()
    assert "its name suggests a price" in ran.out
    assert "orthopanel run 'configs/a b.yaml'" in ran.out


def test_a_composite_unit_and_dates_as_text(proposed, sales):
    days = {week: str(date(2020, 1, 5) + timedelta(weeks=week)) for week in range(1, 41)}
    frame = sales().with_row_index("index")
    frame = frame.with_columns(
        pl.col("store") // 2, pl.col("week").replace_strict(days), deal=pl.col("index") % 7 == 0
    )
    config = proposed(frame.rename({"week": "when", "y": "TotalVolume", "price": "avgprice"}))
    assert (config.data.unit, config.data.time) == (["brand", "store"], "when")
    assert (config.model.outcome, config.model.controls) == ("log_total_volume", ["deal"])


@pytest.mark.parametrize(("part", "count"), [("month", 12), ("quarter", 4), ("week", 52)])
def test_a_year_and_its_part_are_joined(proposed, sales, part, count):
    period = pl.col("period") - 1
    frame = sales(stores=6, weeks=60).rename({"week": "period"})
    frame = frame.with_columns((period % count + 1).alias(part), Year=2017 + period // count).drop("period")
    assert proposed(frame).data.time == f"year_{part}"
    assert '"periods": 59' in Path("runs/orthopanel/summary.json").read_text()


def test_rows_without_a_unit_mislead_nothing(proposed, sales):
    config = proposed(sales().with_columns(pl.when(pl.col("week") != 5).then("store")))
    assert (config.data.unit, config.model.heterogeneity) == (["store"], ["brand"])


def test_one_time_series(proposed, sales):
    config = proposed(sales(stores=1, weeks=200))
    assert (config.data.unit, config.data.time) == ([], "week")


def test_a_cross_section(proposed, sales):
    config = proposed(sales().drop("store", "week").with_row_index("id"))
    assert (config.data.unit, config.data.time, config.data.lags) == ([], None, {})


@pytest.mark.parametrize("weeks", [2, 3, 4, 8])
def test_short_panels_run(proposed, sales, weeks):
    config = proposed(sales(stores=100, weeks=weeks))
    assert (config.data.time, config.model.unit_effects, config.folds.scheme) == ("week", "local", "auto")
    assert bool(config.data.lags) == (weeks == 8)


def test_a_single_period_gets_no_unit_effects(proposed, sales):
    config = proposed(sales(stores=100, weeks=1), "--unit", "store", "--time", "week")
    assert config.model.unit_effects == "none"


def test_a_model_that_adjusts_for_nothing_is_warned_of(cli, project):
    assert "raw association" in cli("init", "sales.parquet", "--cross-section").err
    assert "raw association" not in cli("init", "sales.parquet", "--force").err


def test_many_zeros_are_not_logged(proposed, sales):
    config = proposed(sales().with_columns(units=(pl.col("y") - 6).clip(0)).drop("y"))
    assert (config.model.outcome, config.model.treatment) == ("units", ["log_price"])


@pytest.mark.parametrize(
    "names",
    [
        ("no", "2020", "a: b", 'Price "net" #1', "it's units, sold"),
        ("[id]", "null", "x\ny", "price\u2028€", "select units"),
        (" 007", "1e3", "*a", "log_price price", "units\\"),
    ],
)
def test_awkward_names_are_quoted(proposed, sales, names):
    unit, time, group, treatment, outcome = names
    frame = sales().rename(dict(zip(sales().columns, names, strict=True)))
    config = proposed(frame, "--unit", unit, "--time", time, "--outcome", outcome, "--treatment", treatment)
    assert (config.data.unit, config.data.time, config.model.heterogeneity) == ([unit], time, [group])


def test_a_large_file_is_judged_by_whole_periods(proposed, sales, monkeypatch):
    monkeypatch.setattr("orthopanel.starter.columns.SAMPLE_CELLS", 600)
    config = proposed(sales().with_columns(pl.col("store") // 2))
    assert config.data.unit == ["brand", "store"]
    assert config.data.lags


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        (lambda frame: frame.rename({"y": "v1"}), "--outcome"),
        (lambda frame: frame.rename({"price": "competitor_price"}), "--treatment"),
        (lambda frame: frame.with_columns(net_price="price").rename({"price": "list_price"}), "--treatment"),
        (lambda frame: frame.rename({"week": "v2"}), "--time"),
        (lambda frame: frame.with_columns(price=2.0), "price never varies"),
        (lambda frame: frame.drop("store"), "--unit"),
        (lambda frame: pl.concat([frame, frame.head(3)]), "3 still repeat"),
    ],
)
def test_without_evidence_it_names_the_flag(cli, sales, change, flag):
    change(sales()).write_parquet("data.parquet")
    ran = cli("init", "data.parquet")
    assert ran.code == 2
    assert flag in ran.err
    assert not Path("orthopanel.yaml").exists()


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (("--unit", "brand"), 3, "No config was written"),
        (("--outcome", "prise"), 2, "Did you mean 'price'"),
        (("--outcome", "y", "--treatment", "y"), 2, "twice"),
        (("--output", "sales.parquet", "--force"), 2, "is the data"),
        (("--output", "sales.yaml"), 4, "--force"),
        (("--set", "folds.count=5"), 2, "data.read"),
    ],
)
def test_refusals_change_no_file(cli, project, flags, code, message):
    before = {path: path.read_bytes() for path in project.iterdir()}
    ran = cli("init", "sales.parquet", *flags)
    assert ran.code == code
    assert message in ran.err
    assert {path: path.read_bytes() for path in project.iterdir()} == before


def test_set_settles_ambiguous_dates(cli, sales):
    rng = np.random.default_rng(0)
    days = {week: f"{rng.integers(1, 13):02}/{rng.integers(1, 13):02}/{1980 + week}" for week in range(1, 41)}
    sales().with_columns(pl.col("week").replace_strict(days)).write_csv("data.csv")
    assert "data.calendar.order" in cli("init", "data.csv").err
    flags = ("--set", "data.calendar.order=dmy", "--set", "data.calendar.step=observed")
    assert cli("init", "data.csv", *flags).code == 0
    assert load_config(Path("orthopanel.yaml")).data.calendar.order == "dmy"


def test_the_example_is_copied_with_its_credit_and_spares_edits(cli):
    assert cli("init", "--example").code == cli("init", "--example").code == 0
    assert Path(load_config(Path("orthopanel.yaml")).data.path) == Path("grocery.parquet").resolve()
    assert Path("grocery.parquet").read_bytes() == SAMPLE.read_bytes()
    assert Path("made_up_shop.parquet").read_bytes() == SAMPLE.with_name("made_up_shop.parquet").read_bytes()
    assert "84.51°" in Path("grocery.md").read_text(encoding="utf-8")
    Path("orthopanel.yaml").write_text("my edits")
    assert cli("init", "--example").code == 4
    assert Path("orthopanel.yaml").read_text() == "my edits"
    assert cli("init", "--example", "--force").code == 0
