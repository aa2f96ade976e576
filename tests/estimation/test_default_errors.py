"""The default errors equal a slow computation with explicit matrices, one function for each correction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import orthopanel
from orthopanel.solvers import clime
from small_panels import fit, make_panel, warning_codes


@dataclass
class Run:
    """A fit, and the rows it used, in order of unit and week."""

    results: orthopanel.Results
    rows: pd.DataFrame

    def __post_init__(self):
        rows, config = self.rows, self.results.config
        self.model = config["model"]
        self.weight = (rows.w / rows.w.mean()).to_numpy() if config["data"]["weight"] else np.ones(len(rows))
        self.terms = self.results.coefficients["term"].to_list()[1:]
        self.is_continuous = np.array([False, *("=" not in term for term in self.terms)])
        self.continuous = [term for term in self.terms if "=" not in term]
        self.modifiers = self.columns(["(baseline)", *self.terms])
        self.v = self.modifiers * rows.p_residual.to_numpy()[:, None]
        self.fold = rows.fold.to_numpy()
        self.clusterings = [rows[name].to_numpy() for name in self.results.summary["cluster"]["by"]] or [
            np.arange(len(rows))
        ]

    def column(self, term):
        """A term such as `x`, `group=b` or `x:group=b`, with numbers measured from their means."""
        values = np.ones(len(self.rows))
        for piece in [] if term == "(baseline)" else term.split(":"):
            name, _, level = piece.partition("=")
            own = self.rows[name]
            values = values * (own == level if level else own - own.mean()).to_numpy()
        return values

    def columns(self, terms):
        return np.array([self.column(term) for term in terms]).reshape(len(terms), len(self.rows)).T


def indicators(labels):
    return (np.asarray(labels)[:, None] == np.unique(labels)).astype(float)


def debiasing_matrix(run):
    gram = run.v.T @ (run.v * run.weight[:, None]) / len(run.v)
    if run.results.summary["debias"]["method"] == "inverse":
        return np.linalg.inv(gram)
    scaling = np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    omega = clime(gram / scaling, run.results.summary["debias"]["penalty"]).T / scaling
    return omega / np.diag(omega @ gram)[:, None]


def functionals(run):
    """The rows of `effects`, overall first, and of `coefficients`, as weights on the centred β."""
    members = np.column_stack([np.ones(len(run.rows)), indicators(run.rows.group)])[
        :, : run.results.effects.height
    ]
    members = members * run.weight[:, None]
    coefficients = np.eye(len(run.is_continuous))
    coefficients[0, run.is_continuous] = -run.rows[run.continuous].mean().to_numpy()
    return members.T @ run.modifiers / members.sum(axis=0)[:, None], coefficients


def sandwich(influence, labels):
    sums = indicators(labels).T @ influence
    return sums.T @ sums


# The corrections, in the order of docs/method.md.


def has_many_coefficients(run):
    rows, count = run.v.shape
    return count > rows / 4 or len(run.continuous) > max(rows / 100, 2)


def beta_for_residuals(run, lasso, debiased):
    return lasso if has_many_coefficients(run) else debiased


def effective_clusters(run, row_weights):
    """`row_weights` is rows × estimates: what each row's error adds to each estimate."""
    shares = [indicators(labels).T @ row_weights**2 for labels in run.clusterings]
    return np.min([h.sum(axis=0) ** 2 / (h**2).sum(axis=0) for h in shares], axis=0)


def loss_to_own_parameter(clusters):
    return 1 / clusters


def loss_to_groups(clusters, weights, omega, groups):
    covariance = weights @ omega @ weights.T
    squared_correlation = (covariance**2 / np.outer(np.diag(covariance), np.diag(covariance)))[:, groups]
    return squared_correlation @ (1 / clusters[groups]) / np.maximum(squared_correlation.sum(axis=1), 1)


def shrunken_scores_factor(retained):
    return 1 / retained**2


def students_freedom(clusters, retained):
    return clusters * retained


def held_at_zero(run, weights, beta, freedom, retained):
    """An estimate that was not fitted loses nothing, unless it rests on very few clusters."""
    unfitted = (np.abs(weights) @ np.abs(beta) == 0) & (freedom >= 7)
    count = min(len(np.unique(labels)) for labels in run.clusterings)
    return np.where(unfitted, count - 1, freedom), np.where(unfitted, 1, retained)


def training_means(fold):
    """W: row t averages the rows that are in neither t's block nor the next ones."""
    uses = np.abs(np.subtract.outer(fold, fold)) > 1
    return uses / uses.sum(axis=1, keepdims=True)


def overlap_factor(folds_of_units):
    whole = diagonal = 0.0
    for fold in folds_of_units:
        a = np.eye(len(fold)) - training_means(fold)
        b = a @ a.T
        whole, diagonal = whole + (b**2).sum(), diagonal + (np.diag(b) ** 2).sum()
    return whole / diagonal


def holds_units(run):
    unit = run.rows.unit.to_numpy()
    return any((pd.Series(labels).groupby(unit).nunique() == 1).all() for labels in run.clusterings)


def shared_unit_effects(run):
    unit = run.rows.unit.to_numpy()
    return overlap_factor(run.fold[unit == each] for each in np.unique(unit))


def local_effects(run):
    """Each unit uses up one row in each window. The panels here have one window or two."""
    windows = 1 if run.model["window"] == "all" else 2
    return 1 / (1 - windows * run.rows.unit.nunique() / len(run.rows))


def unit_effects_factor(run):
    if holds_units(run):
        return 1.0
    return shared_unit_effects(run) if run.model["unit_effects"] == "fixed" else local_effects(run)


def time_dependence(run, row_weights, residuals, retained):
    """`row_weights` is rows × estimates. What unit effects explain of the factor is counted once."""
    if holds_units(run):
        return 1.0
    weeks, period = np.unique(run.rows.week, return_inverse=True)
    unit = np.unique(run.rows.unit, return_inverse=True)[1]
    table = np.zeros((unit.max() + 1, len(weeks)))
    table[unit, period] = residuals
    least = max(3, len(weeks) // 8)
    shifted = (np.roll(table, -shift, axis=1)[unit, period] for shift in range(least, len(weeks) - least + 1))
    sums = np.array([indicators(period).T @ (row_weights * each[:, None]) for each in shifted])
    ratio = (sums.sum(axis=1) ** 2).sum(axis=0) / (sums**2).sum(axis=(0, 1))
    if isinstance(run.model["window"], int):
        actual = ((indicators(period).T @ (row_weights * residuals[:, None])) ** 2).sum(axis=0)
        floor = np.maximum((sums**2).sum(axis=1).mean(axis=0) * retained**2 / actual, 1)
        return floor * np.maximum(ratio / (1 + 2 / 3 * (unit_effects_factor(run) - 1)), 1)
    excess, noise = ratio / unit_effects_factor(run) - 1, 2 / len(sums)
    return 1 + np.maximum(excess, 0) * np.maximum(1 - noise / excess**2, 0)


def period_parameters(run):
    by_period = "week" in run.results.summary["cluster"]["by"]
    return run.rows.week.nunique() if run.model["time_effects"] and not by_period else 0


def degrees_of_freedom_factor(run, beta):
    rows = len(run.rows)
    return rows / (rows - np.count_nonzero(beta[run.is_continuous]) - period_parameters(run))


def has_an_error(freedom, retained):
    return (freedom >= 1) & (retained >= 0.25)


def two_way(run, influence):
    """The covariance, and why it was repaired."""
    labels = sorted(run.clusterings, key=lambda each: len(np.unique(each)))
    coarse, fine = (sandwich(influence, each) for each in labels)
    both = sandwich(influence, np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1])
    plain = coarse + fine - both
    if np.linalg.eigvalsh(plain)[0] < 0:
        cause = "indefinite"
    elif (np.diag(plain) < np.diag(coarse) / 4).any():
        cause = "collapsed"
    else:
        return plain, None
    scaling = np.sqrt(np.outer(np.diag(coarse + fine), np.diag(coarse + fine)))
    values, vectors = np.linalg.eigh((fine - both) / scaling)
    return coarse + vectors @ np.diag(np.maximum(values, 0)) @ vectors.T * scaling, cause


def dense_inference(run):
    """For the effects and then the coefficients: the tables' columns. Also the cause of any repair."""
    effects, coefficients = functionals(run)
    weights, omega = np.vstack([effects, coefficients]), debiasing_matrix(run)
    outcome = run.rows.y_residual.to_numpy()
    row_weights = run.v * run.weight[:, None] @ omega.T / len(outcome)
    lasso = np.linalg.solve(coefficients, run.results.coefficients["lasso"].to_numpy())
    debiased = lasso + row_weights.T @ (outcome - run.v @ lasso)

    beta = beta_for_residuals(run, lasso, debiased)
    influence = row_weights * (outcome - run.v @ beta)[:, None]
    if len(run.clusterings) == 2:
        covariance, repair = two_way(run, influence)
    else:
        covariance, repair = sandwich(influence, run.clusterings[0]), None
    covariance = covariance * unit_effects_factor(run) * degrees_of_freedom_factor(run, beta)

    clusters = effective_clusters(run, row_weights @ weights.T)
    groups = np.arange(1, len(effects))
    loss = np.maximum(loss_to_own_parameter(clusters), loss_to_groups(clusters, weights, omega, groups))
    retained = np.maximum(1 - loss, 0)
    freedom, retained = held_at_zero(run, weights, beta, students_freedom(clusters, retained), retained)
    retained = np.where(has_an_error(freedom, retained), retained, np.nan)

    estimate = weights @ debiased
    over_time = time_dependence(run, row_weights @ weights.T, outcome - run.v @ beta, retained)
    error = np.sqrt(np.diag(weights @ covariance @ weights.T) * shrunken_scores_factor(retained) * over_time)
    columns = {
        "estimate": estimate,
        "effective_clusters": freedom + 1,
        "std_error": error,
        "ci_high": estimate + stats.t.ppf(0.975, freedom) * error,
        "p_value": 2 * stats.t.sf(np.abs(estimate) / error, freedom),
    }
    return columns, repair


def check(frame, cluster="time", data=None, first_stage=None, **model):
    """Compares a fit with its twin. Returns the fit, and the cause of any two-way repair."""
    results = fit(
        frame,
        data=data or {},
        model={"unit_effects": "fixed", "group_slopes": False, "time_effects": False, **model},
        first_stage=first_stage or {},
        inference={"cluster": cluster},
    )
    rows = results.residuals.join(frame, on=["unit", "week"])
    columns, repair = dense_inference(Run(results, rows.sort("unit", "week").to_pandas()))
    for name, expected in columns.items():
        found = np.concatenate([results.effects[name], results.coefficients[name]])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10, err_msg=name)
    assert ("covariance_repaired" in warning_codes(results)) == (repair is not None)
    return results, repair


def panel(units=20):
    return make_panel(1, units=units, periods=27, gaps=0.05)


def with_noise(frame, names):
    return frame.hstack(pl.DataFrame(np.random.default_rng(2).normal(size=(frame.height, len(names))), names))


@pytest.mark.parametrize("cluster", ["time", "unit", "none", ["market"], ["season"]], ids=str)
def test_each_clustering(cluster):
    check(panel(40), cluster)


def test_weights():
    check(panel(), data={"weight": "w"})


@pytest.mark.parametrize("window", ["all", 13])
def test_local_effects_and_residuals_that_persist(window):
    frame = panel().with_columns(pl.col("p", "y").cum_sum().over("unit"))
    results, _ = check(frame, data={"lags": {}}, unit_effects="local", window=window)
    assert results.summary["diagnostics"]["time_dependence"] > 1.5


def test_modifiers_that_are_constant_drifting_or_drawn_afresh():
    frame = panel().with_columns(drift=pl.col("w").rolling_mean(3, min_samples=1).over("unit"))
    check(with_noise(frame, ["fresh"]), heterogeneity=["group", "size", "drift", "fresh"])


@pytest.mark.parametrize("cluster", ["time", "unit"])
def test_period_effects(cluster):
    check(panel(), cluster, time_effects=True, heterogeneity=[])


@pytest.mark.parametrize("count", [4, 5])
def test_either_side_of_one_continuous_modifier_in_a_hundred_rows(count):
    names = [f"k{j}" for j in range(count)]
    frame = with_noise(panel(), names).with_columns(y=pl.col("y") + pl.col("p") * pl.col("k0"))
    results, _ = check(frame, heterogeneity=["group", *names])
    assert 400 < results.summary["rows_used"] < 500
    assert set(results.coefficients["lasso"][-count:] == 0) == {True, False}


def test_two_continuous_modifiers_are_never_too_many():
    results, _ = check(with_noise(panel(5), ["k0", "k1"]), heterogeneity=["group", "k0", "k1"])
    assert results.summary["rows_used"] < 200


@pytest.mark.parametrize("groups", [30, 31])
def test_either_side_of_one_coefficient_in_four_rows(groups):
    frame = make_panel(1, units=4, periods=31)
    frame = frame.with_columns(group=(pl.int_range(pl.len()) % groups).cast(pl.String).str.zfill(2))
    # These groups change within units. Their columns stay out of the first stage, as the twin assumes.
    results, _ = check(frame, "none", first_stage={"penalty": {"value": 1e6}, "refit": True})
    assert (results.summary["rows_used"], results.coefficients.height) == (120, groups)


def test_a_group_inside_one_cluster_gets_no_error():
    frame = panel(40).with_columns(region=pl.when(group="d").then(-1).otherwise("unit"))
    results, _ = check(frame, ["region"])
    assert results.effects["std_error"].is_null().to_list() == [False, False, False, False, True]


def cancelling_panel(share):
    """Scores cancel within each unit, so the two-way variance is about this share of the weekly one."""
    rng, units, periods = np.random.default_rng(2), 60, 40
    p = np.outer(np.resize([1.0, -1.0], periods), rng.choice([1.0, -1.0], units))
    own, shock = rng.normal(size=(periods, units)), rng.normal(size=(periods, 1))
    own -= own.mean(axis=0)
    own -= own.mean(axis=1, keepdims=True)
    shock -= shock.mean()
    shock *= np.sqrt((own**2).sum() / ((1 - share) * units**2 - units) / (shock**2).sum())
    return make_panel(1, units, periods).with_columns(p=p.ravel(), y=(p * (own + shock - 1)).ravel())


@pytest.mark.parametrize(("share", "cause"), [(-1.0, "indefinite"), (0.12, "collapsed"), (0.4, None)])
def test_a_two_way_variance_is_repaired_below_a_quarter_of_the_coarser_one(share, cause):
    frame = cancelling_panel(share)
    assert check(frame, ["unit", "week"], data={"lags": {}}, heterogeneity=[])[1] == cause


def test_two_way_errors_of_groups():
    check(panel(40), ["market", "week"])


def test_under_least_squares_the_lassos_penalty_changes_no_standard_error():
    names = [f"k{j}" for j in range(8)]
    frame, model = with_noise(panel(), names), {"heterogeneity": ["group", *names]}
    one, other = (
        fit(frame, model=model, second_stage={"estimator": "ols", "penalty": {"value": value}}).coefficients
        for value in (0, 10)
    )
    assert (one["lasso"] != other["lasso"]).any()
    pl.testing.assert_frame_equal(one.drop("lasso"), other.drop("lasso"))


def test_the_order_of_treatments_changes_nothing():
    frame = panel(40).with_columns(q=pl.col("w") ** 6 / 100 + pl.col("x"))
    one, other = (
        fit(frame, model={"treatment": order}).effects.sort("treatment", "group")
        for order in (["p", "q"], ["q", "p"])
    )
    pl.testing.assert_frame_equal(one, other, rel_tol=1e-8)


def test_shifts_are_fewer_where_their_sums_would_be_large():
    from orthopanel.stages.s7_bands.time_dependence import choose_shifts

    assert [len(choose_shifts(208, cells, ())) for cells in (1_000, 1_000_000, 10**9)] == [64, 25, 16]
    assert [len(choose_shifts(periods, 1, ())) for periods in (1, 10, 11)] == [0, 0, 6]
