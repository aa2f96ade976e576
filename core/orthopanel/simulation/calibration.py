"""Repeat a scenario, and measure the bias, width and coverage of what comes out."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from orthopanel.config.loading import parse_config
from orthopanel.errors import ConfigError
from orthopanel.simulation.replication import Estimator, Replication, overridden, replicate
from orthopanel.simulation.scenarios import get_scenario
from orthopanel.simulation.scoring import Figure, TableScore, mean_figure, score_table

TEST_SIZE = 0.05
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
    heterogeneity_rejections: dict[str, Figure]  # Treatment → share rejected at 5%.
    seconds_per_fit: float | None  # The median, since a process's first fit also loads the solvers.
    notes: list[str]
    responses: TableScore | None = None  # The lasting ones, in a scenario with horizons.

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
    )


def _score(fitted: Sequence[Replication], table: str, level: float) -> TableScore | None:
    if not fitted or any(table not in each.matched for each in fitted):
        return None
    return score_table([each.matched[table] for each in fitted], level)


def _rejections(fitted: Sequence[Replication]) -> dict[str, Figure]:
    figures = {}
    for treatment in dict.fromkeys(name for each in fitted for name in each.heterogeneity_p_values):
        p_values = np.array([each.heterogeneity_p_values.get(treatment, np.nan) for each in fitted])
        figures[treatment] = mean_figure(p_values < TEST_SIZE, np.isfinite(p_values))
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
