"""Coverage of the event study on awkward roll-outs, and its time on large panels.

python benchmarks/event_study.py coverage [REPLICATIONS] [DESIGN ...]
python benchmarks/event_study.py speed [UNITS PERIODS]
"""

import resource
import sys
import time

import numpy as np
import polars as pl

from orthopanel.simulation.adoption import roll_out, rows_of, with_truth
from orthopanel.simulation.calibration import fit_quietly
from orthopanel.simulation.process import chain

PERIODS = 16
COHORTS = np.repeat([4, 8, 12, PERIODS], 30)


def lasting(rng, units):
    return chain(rng.standard_normal((PERIODS, units)), 0.9, axis=0)


def plain(start, persistent=False, **model):
    def draw(rng):
        noise = lasting(rng, len(start)) if persistent else None
        return rows_of(rng, np.array(start), noise=noise), {"model": model}

    return draw


def gaps(rng):
    rows = rows_of(rng, np.append(COHORTS, [0] * 6))
    return rows.filter(rng.random(rows.height) > 0.25), {}


def states(rng):
    state = np.arange(30).repeat(rng.integers(2, 12, 30))
    start = np.tile([4, 8, 12, PERIODS, PERIODS], 6)[state]
    rows = rows_of(rng, start, noise=lasting(rng, 30)[:, state] + lasting(rng, len(state)))
    return rows.with_columns(state=state.repeat(PERIODS)), {"inference": {"cluster": "state"}}


def weights(rng):
    rows = rows_of(rng, COHORTS)
    return rows.with_columns(w=rng.lognormal(0, 1, len(COHORTS)).repeat(PERIODS)), {"data": {"weight": "w"}}


def control(rng):
    rows = rows_of(rng, COHORTS)
    x = rows["since"].fill_null(0) * 0.2 + rng.standard_normal(rows.height)
    return rows.with_columns(x=x, y=rows["y"] + x), {"model": {"controls": "x"}}


def noisy_adopters(rng):
    return rows_of(rng, COHORTS, noise=lasting(rng, len(COHORTS)) * np.where(COHORTS == 4, 3, 1)), {}


LONE = [*range(2, PERIODS), *[PERIODS] * 14]
DESIGNS = {
    "gaps": gaps,
    "all-adopt": plain(COHORTS[:90]),
    "one-date": plain([8] * 25 + [PERIODS] * 25, persistent=True),
    "cohorts-of-one": plain(LONE, persistent=True),
    "one-adopter": plain([8] + [PERIODS] * 39, persistent=True, heterogeneity=[], reference={}),
    "one-never-adopts": plain(LONE[:15], persistent=True),
    "effect-by-unit": plain(LONE, persistent=True, heterogeneity="name", reference={}),
    "states": states,
    "weights": weights,
    "control": control,
    "noisy-adopters": noisy_adopters,
}


def replicate(design, rng):
    """Whether the overall interval covers, the band covers and the test rejects; the miss; its error."""
    rows, settings = DESIGNS[design](rng)
    rows = rows.with_columns(name=pl.format("unit {}", "unit"))
    config = with_truth(rows_of(rng, COHORTS)).config if design == "one-adopter" else with_truth(rows).config
    for section, own in settings.items():
        config[section] = config.get(section, {}) | own
    results = fit_quietly(rows.drop("since", "effect"), config)
    treated = rows.join(results.residuals, on=["unit", "period"])
    weight = pl.col("w") if "w" in rows.columns else pl.col("p")
    truth = ((pl.col("effect") * weight).sum() / weight.sum()).alias("truth")
    dated = rows.filter(since=-1).join(rows.filter(since=0), on="unit").select("unit")
    path = results.event_study.join(
        treated.join(dated, on="unit").group_by("since").agg(truth), "since", "left"
    )
    in_band = path.select(pl.col("truth").fill_null(0).is_between("band_low", "band_high").all()).item()
    overall, true = results.effects.row(0, named=True), treated.select(truth).item()
    return (
        overall["ci_low"] <= true <= overall["ci_high"],
        in_band,
        (results.summary["joint_tests"][0]["p_value"] or 1) < 0.05,
        overall["estimate"] - true,
        overall["std_error"],
    )


def coverage(replications="300", *designs):
    print(
        "| Design | Overall covers | Band covers | Test rejects | Error over spread |\n|---|--:|--:|--:|--:|"
    )
    for design in designs or DESIGNS:
        seeds = np.random.SeedSequence(0).spawn(int(replications))
        *shares, miss, error = np.array([replicate(design, np.random.default_rng(s)) for s in seeds]).T
        cells = [
            *(f"{each.mean():.1%}" for each in shares),
            f"{np.sqrt((error**2).mean() / (miss**2).mean()):.2f}",
        ]
        print(f"| {design} | {' | '.join(cells)} |", flush=True)


def speed(units="39000", periods="100"):
    """Every period has its own cohort. The first fits compile the loops."""
    rng, periods = np.random.default_rng(0), int(periods)
    small, large = roll_out(rng, COHORTS), roll_out(rng, rng.integers(2, 1.3 * periods, int(units)), periods)
    for is_on in (True, False):
        config = large.config | {
            "model": large.config["model"] | {"event_study": is_on, "time_effects": True}
        }
        fit_quietly(small.frame, config)
        wall, processor = time.perf_counter(), time.process_time()
        fit_quietly(large.frame, config)
        print(
            f"event_study: {is_on}, {large.frame.height:,} rows: {time.perf_counter() - wall:.1f} s, "
            f"{time.process_time() - processor:.1f} s of processor time, "
            f"peak so far {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
        )


if __name__ == "__main__":
    {"coverage": coverage, "speed": speed}[sys.argv[1]](*sys.argv[2:])
