"""An event study's path, and the errors of all that it reports.

The path adds an equation to the moment for each time since adoption, whose Z and V are that time's indicator.
After adoption it is the mean of Ỹ. Before, it is the effect that those rows would be given if they were held
out like treated ones. Ỹ carries the first stage's error, so the scores lose its part, as they do for time
effects that span groups in `design.influence`:

    s − H′C⁺t,     s = Σ w · Z · U,     t = Σ w · x · U over untreated rows,     H = Σ w · x̃ Z′

The units' levels need no such term, since a cluster holds whole units. `event_cells` gives U.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import linalg, sparse

from orthopanel._base.arrays import Flags, Floats, Ints, add_up, ratio
from orthopanel._base.notices import Notice
from orthopanel.config.models import Config
from orthopanel.design.block_diagonal import BlockDiagonal
from orthopanel.design.clusters import Dimension, choose_clustering
from orthopanel.design.dependence import UnitSample
from orthopanel.design.imputation import EventRows, UntreatedFit, products_of
from orthopanel.design.influence import Influence, TimeTerms
from orthopanel.design.layout import Layout
from orthopanel.design.moment import Moment
from orthopanel.design.reader import Reader
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Covariance, Root
from orthopanel.effects.functionals import Functionals
from orthopanel.effects.tables import Pooled, result_tables
from orthopanel.effects.weights import Coding, row_products
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.gram import as_dense
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.stages.s7_bands.event_cells import EventCells
from orthopanel.stages.s7_bands.event_leverage import EventLeverage
from orthopanel.stages.s7_bands.plan import EarlierStages
from orthopanel.stages.s7_bands.row_warnings import row_warnings
from orthopanel.stages.s7_bands.sandwich import count_clusters
from orthopanel.stages.s7_bands.scores import add_in_turn
from orthopanel.stages.s7_bands.shared_treatment import shared_treatment_warnings

_NOT_IDENTIFIED = "not identified: the unit and period effects absorb it"
# The unit and period effects leave less than this share of a placebo that they absorb.
_ABSORBED = 1e-8
# Two equal clusters lose half of their variance. An estimate that needs a larger factor leans on one.
_BORROWED = 2.5
# So that sound data warn in one run in a hundred.
_CHANCE = 0.01


@dataclass(frozen=True)
class EventErrors:
    """The covariance and adjustment of the moment's estimates, and the finished path."""

    covariance: Covariance
    adjustment: Adjustment
    path: pl.DataFrame
    # In the form of summary.json's `joint_tests`.
    pre_trend_test: dict[str, Any]
    cluster: Dimension
    clusters: int
    warnings: list[Notice]


@dataclass(frozen=True)
class _Equations:
    """Gives a partition's Z: the moment's parameters, then each of `times`, then a trend before adoption."""

    reader: Reader
    layout: Layout
    fit: UntreatedFit
    moment: Moment
    parameters: Floats
    cells: EventCells
    times: Ints
    # An outcome that is smaller than this is rounding, in which no test should find a pattern.
    rounding: float

    def rounded(self, values: Floats) -> Floats:
        return values * (np.abs(values) > self.rounding)

    def read(self, part: Part) -> tuple[EventRows, sparse.csr_array, Floats]:
        """The rows, their Z, and Ỹ − V′β̂."""
        adoption, modifiers = self.cells.adoption, self.moment.modifiers.layout
        rows = EventRows.of(self.reader.read(part), adoption, self.layout)
        arrays, since = rows.arrays, adoption.since(rows.arrays)
        of_effect = modifiers.matrix(arrays.rows(modifiers))[:, self.moment.places.ravel()]
        of_effect = sparse.diags_array(1.0 - rows.untreated) @ of_effect
        dated = np.flatnonzero(adoption.is_dated[arrays.unit])
        places = dated, np.searchsorted(self.times, since[dated])
        of_path = sparse.csr_array((np.ones(len(dated)), places), (arrays.count, len(self.times)))
        trend = sparse.csr_array(np.minimum(since, 0.0)[:, None])
        instruments = sparse.hstack([of_effect, of_path, trend], format="csr")
        return rows, instruments, self.rounded(self.fit.residuals(rows) - of_effect @ self.parameters)

    def sum_means(self, part: Part) -> list[Any]:
        """One partition's sums for the path's equations and for the cells, and its part of a sample of units.

        The first is Σ w · Z(x̃, Ỹ)′. The second has, for each column of Z, its rows, its Σ w · z², and what
        the units' levels take of that in untreated rows.
        """
        rows, instruments, residuals = self.read(part)
        of_units = (rows.by_unit(rows.weight * rows.untreated) @ instruments) ** 2
        sums = [
            (instruments != 0).sum(axis=0),
            rows.weight @ instruments**2,
            (1 / rows.untreated_weight) @ of_units,
        ]
        samples, adoption = [], self.cells.adoption
        if rows.arrays.count and self.cells.by_unit:
            # A treated row's residual would hold its cohort's effect.
            errors, treated = residuals * rows.untreated, (~rows.untreated).astype(float)
            places, units = np.arange(len(adoption.calendar)), len(adoption.start)
            samples = [UnitSample.of(rows.arrays, places, units, [treated], [np.ones(len(errors))], errors)]
        return [rows.products(instruments), np.array(sums), [self.cells.sum(rows, residuals)], samples]

    def sum_scores(
        self, means: pl.DataFrame, leverage: EventLeverage, clusters: int, is_nested: bool, part: Part
    ) -> list[Any]:
        """The scores by cluster, or Σ s s′ if `is_nested`; each cluster's units; and the leverage."""
        rows, instruments, residuals = self.read(part)
        residuals, kept = self.cells.centre(means, rows, residuals)
        columns = sparse.hstack([instruments, rows.of_untreated()[:, :-1]], format="csr")
        scores = rows.by_unit(rows.weight * residuals) @ columns
        cluster = self.cells.cluster.codes(rows.arrays)[rows.edges[:-1]]
        members = sparse.eye_array(clusters, format="csr")[cluster]
        return [
            products_of(scores, scores if is_nested else members),
            np.bincount(cluster, minlength=clusters),
            leverage.sum(rows, columns, kept, cluster),
        ]


def event_errors(
    earlier: EarlierStages,
    functionals: sparse.csr_array,
    coding: Coding,
    config: Config,
    workspace: Workspace,
) -> EventErrors:
    """Solve the path's equations, and sum the scores of all equations by cluster.

    Each row of `functionals` is the a of one reported a′β.
    """
    panel, (equations, clusters) = earlier.panel, _equations(earlier, config)
    fit, size, cells = equations.fit, len(equations.parameters), equations.cells
    products, sums, of_cells, samples = add_in_turn(workspace.map("path", equations.sum_means, panel.parts))
    time = TimeTerms(fit.inverse_ties, products[:, :-1], None, np.zeros(len(fit.coefficients)))
    of_path = _path_inverse(equations, as_dense(time.regressors[size:]), *sums[1:, size:])
    path = equations.rounded(of_path * (products[size:] @ np.append(-fit.coefficients, 1.0)))

    # Q̂⁻¹ for the sums of all equations, and each estimate's a′Q̂⁻¹.
    of_effect = as_dense(earlier.debiased.rounds[0].inverse.matrix()) / earlier.second_stage.rounds[0].weight
    inverse = BlockDiagonal(linalg.block_diag(of_effect, np.diag(of_path))[None])
    reported = np.vstack([each for _, each in coding.on_parameters(functionals).products(of_effect)])
    leverage = EventLeverage.of(linalg.block_diag(reported.T, np.diag(of_path)), time, cells.by_unit)
    # Of the means, the influence needs only the first stage's terms.
    influence = Influence(
        inverse, 1.0, replace(earlier.debiased.rounds[0].means, jacobian=inverse, time=time)
    )

    is_nested = cells.by_unit and clusters > influence.size
    sum_scores = partial(equations.sum_scores, cells.means(of_cells), leverage, clusters, is_nested)
    scores, cluster_units, leverages = add_in_turn(workspace.map("scores", sum_scores, panel.parts))
    count = count_clusters(cells.cluster, cluster_units, panel.rows)
    root = influence.roots_of_squares(as_dense(scores))[0] if is_nested else influence.times(scores)
    adjustment, treatments = leverages.adjustment(), panel.roles.treatments
    if not config.inference.small_sample:
        # Uncorrected, these errors would collapse.
        adjustment.retained[adjustment.dependence > _BORROWED] = 0.0

    pooled = Pooled(path, None, path, Covariance.of_roots([Root.of(root[size:])]), config.inference)
    table, test = _path_table(
        equations.times, sums[0, size:], of_path > 0, adjustment[len(reported) :], pooled
    )
    otherwise = "the cohorts were already moving apart before adoption"
    shared = shared_treatment_warnings(add_up(samples), treatments, False, otherwise) if samples else []
    return EventErrors(
        Covariance(coding, [Root.of(root[:size])]),
        adjustment[: len(reported)],
        table.select(pl.lit(treatments[0]).alias("treatment"), pl.all()),
        test,
        cells.cluster,
        count,
        [*shared, *_pre_trend_warnings(test)],
    )


def _path_inverse(equations: _Equations, ties: Floats, squares: Floats, of_units: Floats) -> Floats:
    """1 / Q for each of the path's equations, or zero where the unit and period effects absorb its column.

    `ties` is H′. After adoption Q is Σ w · z², and before it, what the first stage leaves of that.
    """
    explained = row_products(ties @ as_dense(equations.fit.inverse_ties), ties)
    jacobian = squares - np.append(equations.times < 0, True) * (of_units + explained)
    return ratio(1.0 * (jacobian > _ABSORBED * squares), jacobian)


def _equations(earlier: EarlierStages, config: Config) -> tuple[_Equations, int]:
    """The equations, and the number of clusters. Raises `DataError` if those cut through units."""
    panel, moment, dictionary = earlier.panel, earlier.debiased.moment, earlier.first_stage.dictionary
    adoption, fit = earlier.folds.adoption, earlier.first_stage.untreated
    assert adoption is not None and fit is not None
    (cluster,) = choose_clustering(config, panel.rows, panel.unit_count, len(panel.period_rows))
    named = {cluster.name: panel.cluster_groupings[cluster.name]} if cluster.kind == "column" else {}
    if any(each.varies_in_unit for each in named.values()):
        raise DataError(
            f"model.event_study needs clusters that hold whole units, but '{cluster.name}' changes within a "
            "unit. Set inference.cluster to unit, or to a column that is fixed for each unit."
        )
    starts = adoption.calendar[np.unique(adoption.start[adoption.is_dated])]
    equations = _Equations(
        replace(dictionary.reader, clusters=named),
        dictionary.design.layout,
        fit,
        moment,
        moment.membership @ earlier.debiased.rounds[0].estimate,
        EventCells(adoption, panel.roles.groups, cluster),
        np.unique(np.subtract.outer(adoption.calendar, starts)),
        NEGLIGIBLE * panel.spreads[panel.roles.outcome].deviation,
    )
    return equations, named[cluster.name].size if named else panel.unit_count


def _path_table(
    times: Ints, rows: Floats, known: Flags, adjustment: Adjustment, pooled: Pooled
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The times that have rows, with one band; and the test that the placebos and their trend are zero.

    The test is by the largest |t|. Unlike Wald's, it needs no more clusters than periods.
    """

    def listed(chosen: Ints) -> tuple[Functionals, Adjustment]:
        notes = [None if each else _NOT_IDENTIFIED for each in known[chosen]]
        labels, picks = (
            {"rows": rows[chosen].astype(int).tolist()},
            sparse.eye_array(len(known), format="csr"),
        )
        return Functionals(labels, picks[chosen], known[chosen], notes), adjustment[chosen]

    shown = np.flatnonzero(rows[:-1])
    placebos = np.append(shown[times[shown] < 0], len(times))
    table, before = result_tables([listed(shown), listed(placebos)], pooled)
    table, _ = with_borrowed_errors(table.drop("lasso", "ols"), adjustment[shown])
    tested = before.drop_nulls("p_adjusted")
    test = {
        "test": "before adoption",
        "restrictions": tested.height,
        "statistic": (tested["estimate"] / tested["std_error"]).abs().max(),
        "degrees_of_freedom": None,
        "p_value": tested["p_adjusted"].min(),
        "note": None if tested.height else "no test: there are too few untreated periods",
    }
    return table.insert_column(0, pl.Series("since", times[shown], pl.Int64)), test


def with_borrowed_errors(table: pl.DataFrame, adjustment: Adjustment) -> tuple[pl.DataFrame, list[Notice]]:
    """Note the rows whose own clusters show little of their variance, and warn if the table has groups."""
    is_borrowed = pl.Series(adjustment.dependence > _BORROWED) & table["std_error"].is_not_null()
    note = pl.lit("its error is mostly taken from other clusters, as if all were equally noisy")
    message = (
        "The effect for {} rests on clusters that have no peer, such as a single adopter. Its error is "
        "mostly taken from the other clusters, and is too small if those are less noisy."
    )
    warnings = row_warnings(table, {"few_adopters": (message, is_borrowed)}) if "by" in table.columns else []
    return table.with_columns(note=pl.when(is_borrowed).then(note).otherwise("note")), warnings


def _pre_trend_warnings(test: dict[str, Any]) -> list[Notice]:
    if test["p_value"] is None or test["p_value"] >= _CHANCE:
        return []
    message = (
        f"Adopters were already moving apart from other units before adoption (p = {test['p_value']:.2g}), "
        "so the effects may be a trend that would have continued anyway. The event_study table shows when. "
        "If units respond ahead of the date, derive a treatment that starts earlier. If unlike units are "
        "compared, name a column of like ones in model.time_effects."
    )
    return [Notice("pre_trend", message)]
