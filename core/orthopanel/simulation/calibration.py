"""Repeat a scenario, and measure the bias, width and coverage of what comes out."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.config.models import Execution
from orthopanel.errors import ConfigError, OrthopanelError
from orthopanel.pipeline.in_memory import fit_frame
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.runtime.executors import check_workers, open_map
from orthopanel.runtime.machine import thread_count
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.simulation.scoring import (
    Measurement,
    TableScore,
    TermMismatch,
    match_truth,
    measure_mean,
    score_table,
)

TEST_SIZE = 0.05


# Of its results, only the scored tables and the summary are read.
Estimator = Callable[[pl.DataFrame, dict[str, Any]], Results]


@dataclass(frozen=True)
class Replication:
    """What scoring needs from one fit; small enough to send between processes."""

    seconds: float
    failure: str | None = None
    matched: dict[str, pl.DataFrame] = field(default_factory=dict)  # By the table's name.
    mismatches: dict[str, str] = field(default_factory=dict)  # Why a table is not in `matched`.
    used_other_rows: bool = False
    warning_codes: frozenset[str] = frozenset()
    heterogeneity_p_values: dict[str, float] = field(default_factory=dict)


def overridden(config: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """The config of one fit. It gets one thread, because replications are what runs in parallel."""
    return apply_overrides(config, [*overrides, "execution.threads=1", "execution.backend=local"])


def fit_quietly(frame: pl.DataFrame, config: dict[str, Any]) -> Results:
    """`orthopanel.fit` without raising its warnings, which a calibration counts instead."""
    return fit_frame(frame, parse_config(config), None, Progress())


def replicate(
    scenario: str, overrides: Sequence[str], estimator: Estimator | None, seed: np.random.SeedSequence
) -> Replication:
    simulated = get_scenario(scenario).draw(np.random.default_rng(seed))
    config = overridden(simulated.config, overrides)
    fit = estimator or fit_quietly
    start = time.perf_counter()
    try:
        results = fit(simulated.frame, config)
    except OrthopanelError as error:
        return Replication(time.perf_counter() - start, failure=str(error))
    seconds = time.perf_counter() - start

    matched, mismatches = {}, {}
    for name in ("effects", "coefficients", "responses", "event_study"):
        if (truth := getattr(simulated, f"true_{name}")) is None:
            continue
        try:
            matched[name] = match_truth(getattr(results, name), truth)
        except TermMismatch as mismatch:
            mismatches[name] = str(mismatch)
    summary, expected_rows = results.summary, simulated.true_residuals.height
    return Replication(
        seconds,
        matched=matched,
        mismatches=mismatches,
        used_other_rows=summary.get("rows_used", expected_rows) != expected_rows,
        warning_codes=frozenset(warning["code"] for warning in summary.get("warnings", [])),
        heterogeneity_p_values={
            test["treatment"]: test["p_value"]
            for test in summary.get("heterogeneity_test") or []
            if test["p_value"] is not None
        },
    )


MapFunction = Callable[[Callable[[Any], Replication], Any], Iterable[Replication]]


@dataclass(frozen=True)
class Calibration:
    """Apart from the failures themselves, every figure is over the replications that did not fail."""

    scenario: str
    replications: int
    seed: int
    overrides: list[str]
    level: float
    effects: TableScore | None  # None where it cannot be scored; `notes` says why.
    coefficients: TableScore | None
    failed_share: float
    failures: dict[str, int]  # Message → replications.
    warning_shares: dict[str, float]  # Code → share of replications.
    heterogeneity_rejections: dict[str, Measurement]  # Treatment → share rejected at 5%.
    seconds_per_fit: float | None  # The median, since a process's first fit also loads the solvers.
    notes: list[str]
    responses: TableScore | None = None  # The lasting ones, in a scenario with horizons.
    event_study: TableScore | None = None  # The path, in an event study.

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def calibrate(
    scenario: str,
    replications: int,
    seed: int = 0,
    overrides: Sequence[str] = (),
    map_function: MapFunction = map,
    on_progress: Callable[[int], None] | None = None,
    estimator: Estimator | None = None,
) -> Calibration:
    """Fit `replications` draws of a scenario, and score them.

    Each draw depends only on `seed` and its own number, so a longer run extends a shorter one.
    `map_function(function, items)` yields results in order. `on_progress` gets the number done so far.
    `estimator(frame, config)` stands in for `orthopanel.fit`.
    """
    chosen = get_scenario(scenario)
    if replications < 1:
        raise ConfigError(f"The number of replications must be at least 1, not {replications}.")
    if seed < 0:
        raise ConfigError(f"The seed must be 0 or more, not {seed}.")
    # A wrong override is refused here, once, instead of failing every replication.
    config = parse_config(overridden(chosen.draw(np.random.default_rng(seed)).config, overrides))

    task = partial(replicate, chosen.name, tuple(overrides), estimator)
    done: list[Replication] = []
    for replication in map_function(task, np.random.SeedSequence(seed).spawn(replications)):
        done.append(replication)
        if on_progress is not None:
            on_progress(len(done))

    fitted = [each for each in done if each.failure is None]
    codes = Counter(code for each in fitted for code in each.warning_codes)
    return Calibration(
        scenario=chosen.name,
        replications=replications,
        seed=seed,
        overrides=list(overrides),
        level=config.inference.level,
        effects=_score(fitted, "effects", config.inference.level),
        coefficients=_score(fitted, "coefficients", config.inference.level),
        failed_share=(len(done) - len(fitted)) / len(done),
        failures=dict(Counter(each.failure for each in done if each.failure is not None).most_common()),
        warning_shares={code: codes[code] / len(fitted) for code in sorted(codes)},
        heterogeneity_rejections=_rejections(fitted),
        seconds_per_fit=float(np.median([each.seconds for each in fitted])) if fitted else None,
        notes=_notes(fitted, replications),
        responses=_score(fitted, "responses", config.inference.level),
        event_study=_score(fitted, "event_study", config.inference.level),
    )


def _score(fitted: Sequence[Replication], table: str, level: float) -> TableScore | None:
    if not fitted or any(table not in each.matched for each in fitted):
        return None
    return score_table([each.matched[table] for each in fitted], level)


def _rejections(fitted: Sequence[Replication]) -> dict[str, Measurement]:
    figures = {}
    for treatment in dict.fromkeys(name for each in fitted for name in each.heterogeneity_p_values):
        p_values = np.array([each.heterogeneity_p_values.get(treatment, np.nan) for each in fitted])
        figures[treatment] = measure_mean(p_values < TEST_SIZE, np.isfinite(p_values))
    return figures


def _notes(fitted: Sequence[Replication], replications: int) -> list[str]:
    notes = []
    if len(fitted) < replications:
        notes.append(
            f"{replications - len(fitted):,} of {replications:,} replications failed, and are in no figure."
        )
    mismatches = {table: reason for each in fitted for table, reason in each.mismatches.items()}
    notes += [
        f"The {table} are not scored: {reason}. The truth is stated for the scenario's own treatments,"
        " heterogeneity and left-out levels."
        for table, reason in mismatches.items()
    ]
    if other_rows := sum(each.used_other_rows for each in fitted):
        notes.append(
            f"{other_rows:,} of {len(fitted):,} fits used other rows than the true effects are averaged over,"
            " which shifts the truth of an effect that spans unlike rows."
        )
    return notes


def calibrate_in_parallel(
    scenario: str,
    replications: int,
    seed: int,
    overrides: Sequence[str],
    workers: int | None,
    on_progress: Callable[[int], None],
) -> Calibration:
    """Workers inherit this process's environment, so limit the libraries' threads there first."""
    get_scenario(scenario)
    execution = _execution(overrides, workers)
    # Each fit is local, whatever carries the replications.
    for_each_fit = [*overrides, "execution.scheduler=null"]
    with open_map(execution, min(workers or thread_count(execution), replications)) as map_function:
        calibration = calibrate(scenario, replications, seed, for_each_fit, map_function, on_progress)
    return replace(calibration, overrides=list(overrides))


def _execution(overrides: Sequence[str], workers: int | None) -> Execution:
    given = apply_overrides({}, overrides).get("execution")
    execution = parse_config({"model": {"outcome": "y", "treatment": "d"}, "execution": given}).execution
    if execution.scheduler and execution.backend != "dask":
        raise ConfigError("execution.scheduler needs --set execution.backend=dask.")
    check_workers(execution, workers)
    return execution.model_copy(update={"threads": workers}) if workers else execution
