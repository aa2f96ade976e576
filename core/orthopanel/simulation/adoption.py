"""A policy whose effect grows after adoption, and differs by cohort and by group, for event studies."""

import numpy as np
import polars as pl
from numpy.random import Generator

from orthopanel._base.arrays import Floats, Ints
from orthopanel.simulation.process import BASELINE, chain
from orthopanel.simulation.simulated import OVERALL, Scenario, Simulated

_PERIODS = 16


def growing_effects(rng: Generator) -> Simulated:
    """Three cohorts of 30 units adopt in turn, and 30 units never do."""
    return roll_out(rng, np.repeat([4, 8, 12, _PERIODS], 30))


def lone_adopters(rng: Generator) -> Simulated:
    """Each of 28 units adopts, two in each period, so a cohort has one unit of each group."""
    return roll_out(rng, np.arange(2, _PERIODS).repeat(2))


def roll_out(rng: Generator, start: Ints, periods: int = _PERIODS) -> Simulated:
    """A panel in which each unit is treated from its period in `start`."""
    return with_truth(rows_of(rng, start, periods))


def rows_of(
    rng: Generator, start: Ints, periods: int = _PERIODS, noise: Floats | None = None
) -> pl.DataFrame:
    """y = the effect + a level that is higher in early adopters + a common random walk + `noise`.

    `noise` is periods × units, and by default has an autocorrelation of 0.5. Each row has its true `since`
    and `effect`.
    """
    units, since = len(start), np.arange(periods)[:, None] - start
    noise = chain(rng.standard_normal(since.shape), 0.5, axis=0) if noise is None else noise
    is_large = np.arange(units) % 2
    effect = (since >= 0) * (0.5 + 0.25 * since + 0.5 * is_large) * (1.1 - 0.2 * start / periods)
    levels = rng.standard_normal(units) - start / periods + rng.normal(0.1, 0.3, (periods, 1)).cumsum(axis=0)
    columns = {
        "unit": np.arange(1, units + 1),
        "period": np.arange(periods)[:, None],
        "size": np.where(is_large, "large", "small"),
        "y": effect + levels + noise,
        "p": 1.0 * (since >= 0),
        "since": np.where(start < periods, since, np.nan),
        "effect": effect,
    }
    frame = pl.DataFrame(
        {name: np.broadcast_to(each, since.shape).T.ravel() for name, each in columns.items()}
    )
    return frame.with_columns(pl.col("since").fill_nan(None).cast(pl.Int64))


def with_truth(frame: pl.DataFrame) -> Simulated:
    """The means of `effect` over the treated rows whose unit and period each have an untreated row."""
    is_untreated, truth = pl.col("p") == 0, pl.col("effect").mean().alias("truth")
    used = frame.filter(is_untreated.any().over("unit") & is_untreated.any().over("period"))
    treated, treatment = used.filter(~is_untreated), pl.lit("p").alias("treatment")
    by_size = treated.group_by(group="size").agg(truth).sort("group")
    overall = treated.select(treatment, pl.lit(OVERALL).alias("by"), pl.lit("all").alias("group"), truth)
    large, small = by_size["truth"]
    return Simulated(
        frame.drop("since", "effect"),
        {
            "data": {"unit": ["unit"], "time": "period"},
            "model": {
                "outcome": "y",
                "treatment": "p",
                "heterogeneity": ["size"],
                "reference": {"size": "small"},
                "event_study": True,
            },
        },
        overall.vstack(by_size.select(treatment, pl.lit("size").alias("by"), "group", "truth")),
        pl.DataFrame({"treatment": "p", "term": [BASELINE, "size=large"], "truth": [small, large - small]}),
        used.select("unit", "period"),
        true_event_study=used.drop_nulls("since").group_by(treatment, "since").agg(truth).sort("since"),
    )


EVENT_STUDIES = (
    Scenario(
        "growing-effects", "Three cohorts adopt, and the effect grows; an event study.", growing_effects
    ),
    Scenario("lone-adopters", "The same, while all 28 units adopt, two at a time.", lone_adopters),
)
