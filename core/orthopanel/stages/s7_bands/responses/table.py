"""Pools the rounds' paths, and gives each its intervals and its band over the horizons."""

import numpy as np
import polars as pl
from scipy import sparse, special

from orthopanel._base.arrays import Flags, Floats
from orthopanel._base.notices import Notice
from orthopanel.config.models import Inference
from orthopanel.design.leaves import Leaves
from orthopanel.design.windows import Windows
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.bootstrap import critical_value, two_sided_p
from orthopanel.effects.functionals import Functionals
from orthopanel.effects.leaf_weights import Table
from orthopanel.results import LATER_TABLES
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s7_bands.earlier import EarlierStages
from orthopanel.stages.s7_bands.responses.paths import KINDS, Paths, leaf_shares, round_paths
from orthopanel.stages.s7_bands.variance.assembly import RoundVariance
from orthopanel.stages.s7_bands.variance.sums import ScorePass

_CELLS_AT_ONCE = 500_000
# The shortest windows at which coverage was measured.
_SPANS_IN_A_WINDOW = 2


def estimate_responses(
    earlier: EarlierStages,
    scoring: ScorePass,
    variances: list[RoundVariance],
    effects: Functionals,
    adjustment: Adjustment,
    settings: Inference,
    workspace: Workspace,
) -> tuple[pl.DataFrame, list[Table]]:
    """The table, and the roots of the last lasting responses' covariance."""
    shares = leaf_shares(earlier)
    rounds = [
        round_paths(earlier, repeat, scoring, shares, each, workspace)
        for repeat, each in enumerate(variances)
    ]
    table = _response_table(earlier, rounds, shares, effects, adjustment, settings)
    return table, [each.lasting_root / np.sqrt(len(rounds)) for each in rounds]


def _response_table(
    earlier: EarlierStages,
    rounds: list[Paths],
    shares: list[sparse.csr_array],
    effects: Functionals,
    adjustment: Adjustment,
    settings: Inference,
) -> pl.DataFrame:
    """Each effect's clusters stand behind its responses, less the share of rows that a horizon loses."""
    estimates = np.array([each.estimate for each in rounds])
    estimate, shape = estimates.mean(axis=0), estimates.shape[1:]
    spread = np.einsum("rekh,rekj->ekhj", estimates - estimate, estimates - estimate) / len(rounds)
    covariance = np.mean([each.covariance for each in rounds], axis=0) + spread

    def spread_out(values: np.ndarray) -> np.ndarray:
        """From effects × horizons."""
        return np.broadcast_to(values[:, None, :], shape)

    rows, counted = _rows(earlier), np.column_stack([(each > 0).sum(axis=1) for each in shares])
    known = spread_out((counted > 0) & effects.known[:, None])
    clusters = adjustment.freedom[:, None] * rows / np.maximum(rows[:, :1], 1)
    adjustment = Adjustment(
        spread_out(clusters / (1 + clusters * rounds[0].lost_freedom)),
        spread_out(adjustment.retained[:, None]),
        np.mean([each.dependence for each in rounds], axis=0),
    )
    freedom, correction = adjustment.applied(settings.small_sample)
    variance = np.einsum("ekhh->ekh", covariance) * correction
    usable = known & adjustment.suffices & (variance > 0)
    error = np.sqrt(np.where(usable, variance, np.nan))
    p_value = two_sided_p(estimate / error, freedom)
    tail, p_adjusted = _over_horizons(covariance, usable, p_value, settings)
    pointwise, band = (
        critical_value(1 - settings.level, freedom) * error,
        critical_value(tail, freedom) * error,
    )
    numbers = {
        "estimate": np.where(known, estimate, np.nan),
        "std_error": error,
        "p_value": p_value,
        "p_adjusted": p_adjusted,
        "ci_low": estimate - pointwise,
        "ci_high": estimate + pointwise,
        "band_low": estimate - band,
        "band_high": estimate + band,
        "effective_clusters": np.where(known, adjustment.freedom + 1, np.nan),
    }
    effect, kind, horizon = np.indices(shape).reshape(3, -1)
    reasons = {
        "not identified: see the group's effect": ~effects.known[effect],
        "no variation in the treatment is followed this long": ~known.ravel(),
        "no error: it rests on too few clusters": ~usable.ravel(),
        "leaves out the groups that are not followed this long": spread_out(counted < counted[:, :1]).ravel(),
    }
    note = np.select(list(reasons.values()), range(len(reasons)), len(reasons))
    columns = {
        **{
            name: pl.Series(effects.labels[name], dtype=pl.String).gather(effect)
            for name in ("treatment", "by", "group")
        },
        "horizon": horizon,
        "kind": pl.Series(KINDS).gather(kind),
        "rows": spread_out(rows).ravel(),
        **{name: pl.Series(values.ravel(), nan_to_null=True) for name, values in numbers.items()},
        "note": pl.Series([*reasons, None]).gather(note),
    }
    return pl.DataFrame(columns).select(LATER_TABLES["responses"])


def window_notes(windows: Windows | None, horizons: int) -> list[Notice]:
    """A window's mean holds part of every response. The one-off responses' system takes that back out."""
    if windows is None or windows.length is None:
        return []
    message = (
        f"In windows of {windows.length} periods, projections after horizon 0 are measured from the "
        "window's own level, and their intervals do not allow for that. The one_off and lasting responses "
        "do."
    )
    if windows.length < _SPANS_IN_A_WINDOW * horizons:
        message += f" Those too are safer with a model.window of {_SPANS_IN_A_WINDOW * horizons} or more."
    return [Notice("responses_in_windows", message)]


def _rows(earlier: EarlierStages) -> np.ndarray:
    """Effects × horizons: the rows that reach each."""
    fit, modifiers = earlier.second_stage.rounds[0].responses, earlier.second_stage.moment.modifiers
    assert fit is not None
    return (Leaves(modifiers).membership.T @ fit.rows).astype(np.int64) if modifiers.groupings else fit.rows


def _over_horizons(
    covariance: Floats, usable: Flags, p_value: Floats, settings: Inference
) -> tuple[Floats, Floats]:
    """Each path's tail probability for its band, and adjusted p-values, from draws of max_h |Z_h|.

    Simulation noise is held between the two bounds that are known: no correction, and Šidák's.
    """
    shape, count = usable.shape, usable.shape[-1]
    covariance, usable, p_value = (
        covariance.reshape(-1, count, count),
        usable.reshape(-1, count),
        p_value.reshape(-1, count),
    )
    scale = usable / np.sqrt(np.maximum(np.einsum("phh->ph", covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None, :])
    # The symmetric root, since eigenvectors' signs turn on rounding.
    roots = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    normals = np.random.default_rng(settings.seed).standard_normal((count, settings.draws))
    observed = -special.ndtri(p_value / 2)
    quantiles, exceeded = np.empty(len(roots)), np.empty(observed.shape)
    step = max(_CELLS_AT_ONCE // normals.size, 1)
    for place in (slice(start, start + step) for start in range(0, len(roots), step)):
        maxima = np.abs(roots[place] @ normals).max(axis=1)
        quantiles[place] = np.quantile(maxima, settings.level, axis=1)
        exceeded[place] = (maxima[:, None, :] >= observed[place, :, None]).sum(axis=2)
    size = np.maximum(usable.sum(axis=1, keepdims=True), 1)
    tail = np.clip(
        2 * special.ndtr(-quantiles[:, None]), 1 - settings.level ** (1 / size), 1 - settings.level
    )
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(size * np.log1p(-p_value))
    adjusted = np.maximum(np.minimum((exceeded + 1) / (settings.draws + 1), sidak), p_value)
    return np.broadcast_to(tail, usable.shape).reshape(shape), adjusted.reshape(shape)
