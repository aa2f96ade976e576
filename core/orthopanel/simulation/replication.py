"""One replication: draw a panel, fit it, and set the estimates beside the truth."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import polars as pl

from orthopanel.config.loading import apply_overrides, parse_config
from orthopanel.errors import OrthopanelError
from orthopanel.pipeline.in_memory import fit_frame
from orthopanel.progress import Progress
from orthopanel.results import Results
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.simulation.scoring import TermMismatch, match_truth


class Estimates(Protocol):
    @property
    def effects(self) -> pl.DataFrame: ...
    @property
    def coefficients(self) -> pl.DataFrame: ...
    @property
    def summary(self) -> Mapping[str, Any]: ...


Estimator = Callable[[pl.DataFrame, dict[str, Any]], Estimates]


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
    for name, truth in (
        ("effects", simulated.true_effects),
        ("coefficients", simulated.true_coefficients),
        ("responses", simulated.true_responses),
    ):
        if truth is None:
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
