"""Fits the autoregression of `lag_bias` to the pilot's sample, with the first lags that the model lacks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.design.dictionary import EarlierTreatment
from orthopanel.design.lag_bias import Autoregression, Overlap, inverse_of
from orthopanel.design.pilot import Pilot, PilotEffects, clustered_errors, dense_codes
from orthopanel.design.pilot_sample import PilotSample
from orthopanel.design.reader import on_log_scale
from orthopanel.design.windows import Windows

# A jackknife over this many parts measures a standard error to about a tenth.
_JACKKNIFE_PARTS = 50
# A column with less than this share of its sum of squares left holds only the error of removing the effects.
_ABSORBED = 1e-6


@dataclass(frozen=True)
class PilotDynamics:
    """The autoregression of a sample, and which of its lags the model has."""

    autoregression: Autoregression
    # Rows × (series, then lags): √w · x, less the unit and time effects and the other controls.
    columns: Floats
    spell: Ints
    period: Ints
    treatments: int
    controlled: Flags
    # The series whose first lag it lacks.
    lacking: list[str]
    # Whether the two have just the same lags.
    is_the_model: bool
    # Of all the model's rows. The autoregression loses those without a lag that it adds.
    overlap: Overlap

    @classmethod
    def of(
        cls,
        sample: PilotSample,
        roles: ColumnRoles,
        calendar: Ints,
        windows: Windows,
        time_effects: bool,
        earlier: Sequence[EarlierTreatment] = (),
        adds_lags: bool = True,
    ) -> "PilotDynamics | None":
        """Fit the autoregression to the sample. With `adds_lags`, every series gets its first lag.

        If the added lags leave too few rows, only the model's own lags are used. If those do too, it returns
        None. `earlier` are the further lags that the run adds to the config's.

        The groups' histories are left out. They would take shared shocks out of the lags and not out of the
        errors, and the correction would overshoot.
        """
        arrays, names = sample.arrays, [roles.outcome, *roles.treatments, *roles.instruments]
        series = [arrays.numbers[name] for name in names]
        if roles.has_log_link and series[0].any():
            series[0] = on_log_scale(series[0], series[0].mean())
        own = _own_lags(sample, names)
        lacking = [(source, 1) for source in range(len(names)) if (source, 1) not in own.values()]
        # One more lag stands for each of `earlier`. All that it averages would cost too many rows.
        further = {(own[each.source][0], own[each.source][1] + 1) for each in earlier if each.source in own}
        lags = sorted({*own.values(), *further, *(lacking if adds_lags else ())})
        place = arrays.unit.astype(np.int64) * 2 * (np.ptp(calendar) + 1) + calendar[arrays.period]
        past = []
        for source, distance in lags:
            name = f"{names[source]}_lag{distance}"
            then = np.searchsorted(place, place - distance)
            shifted = np.where(place[then] == place - distance, series[source][then], np.nan)
            past.append(arrays.numbers[name] if name in own else shifted)
        values = np.column_stack([*series, *past])
        is_whole = np.isfinite(values.sum(axis=1))
        controls = [each for each in sample.controls if ":".join(each) not in own]
        kept = replace(sample, rows=sample.rows.filter(is_whole), controls=controls)
        rows = kept.arrays
        spells = windows.spells(rows) if rows.count else None
        if spells is None or rows.count - spells.parameters().sum() <= values.shape[1] + len(controls):
            may_retry = adds_lags and own and lacking
            return (
                cls.of(sample, roles, calendar, windows, time_effects, earlier, False) if may_retry else None
            )
        pilot = kept.pilot(roles, spells)
        cells = dense_codes(rows.period, *(rows.codes[n] for n in roles.time_cells)) if time_effects else None
        left = _without_effects(pilot, cells, np.hstack([values[is_whole], pilot.controls]))
        columns, others = np.hsplit(left, [values.shape[1]])
        is_lag = np.array([bool(re.search(r"_lag\d", ":".join(each))) for each in controls], dtype=bool)
        before, columns = _less_fit(columns, others[:, ~is_lag]), _less_fit(columns, others)
        whole, products, count = before.T @ before, columns.T @ columns, len(names)
        # The lags of other columns are taken to answer shocks as far as these lags explain them.
        taken = (whole - products)[count:, count:] @ inverse_of(whole[count:, count:])
        # One can stand in for a lag that the model lacks, as a price's does for a price cut's.
        stood_in = compress(lags, (products.diagonal() < whole.diagonal() / 2)[count:])
        held = {*own.values(), *further, *stood_in}
        sources, distances = np.transpose(lags)
        return cls(
            Autoregression.fit(products, taken, sources, distances, Overlap.of(spells)),
            columns,
            pilot.spell,
            pilot.period,
            len(roles.treatments),
            np.array([lag in held for lag in lags]),
            [names[source] for source, distance in lacking if (source, distance) not in held],
            not (lacking or further or is_lag.any()),
            Overlap.of(windows.spells(arrays)),
        )

    @property
    def has_outcome_lag(self) -> bool:
        """Whether the model controls for any lag of the outcome."""
        return bool(self.controlled[self.autoregression.sources == 0].any())

    def slopes_and_biases(self, autoregression: Autoregression | None = None) -> Floats:
        """Return the slopes of a plain regression with the model's lags, and their biases (2 × treatments).

        `autoregression`, if given, replaces the sample's own.
        """
        fitted = autoregression or self.autoregression
        solver, _ = fitted.regression(self.treatments, np.flatnonzero(self.controlled))
        return np.array([fitted.products[:, 0], fitted.error_ties(self.treatments, self.overlap)]) @ solver.T

    def scores(self) -> Floats:
        """Rows × treatments: each row's share of each slope's error."""
        solver, residual = self.autoregression.regression(self.treatments, np.flatnonzero(self.controlled))
        return self.columns @ solver.T * (self.columns @ residual)[:, None]

    def errors(self, scores: Floats) -> Floats:
        """Standard errors from these `scores`: clustered by spell or by period, whichever is larger."""
        return np.maximum(clustered_errors(scores, self.spell), clustered_errors(scores, self.period))

    def jackknife(self) -> Floats:
        """Estimate the sampling error of `slopes_and_biases`, leaving out some of the spells at a time.

        Returns parts × 2 × treatments, scaled so that the products summed over parts are the covariance.
        """
        whole, part, figures = self.autoregression, self.spell % _JACKKNIFE_PARTS, []
        for each in np.unique(part):
            rows = self.columns[part == each]
            rest = Autoregression.fit(
                whole.products - rows.T @ rows, whole.taken, whole.sources, whole.distances, whole.overlap
            )
            figures.append(self.slopes_and_biases(rest))
        return np.asarray((figures - np.mean(figures, axis=0)) * np.sqrt(1 - 1 / len(figures)))


def _without_effects(pilot: Pilot, cells: Ints | None, values: Floats) -> Floats:
    """√w · x, less the effects of the spells, the time cells and the labels; zero if they absorb it."""
    centred = values - values[0]
    within = pilot.within_spells(centred)
    left = PilotEffects(pilot, cells).remove(within)
    return left * (
        _squares(left) > _ABSORBED * np.maximum(_squares(within), _ABSORBED**2 * _squares(centred))
    )


def _less_fit(columns: Floats, regressors: Floats) -> Floats:
    """Residuals from least squares; zero for a column that is fitted exactly."""
    left = columns - regressors @ (inverse_of(regressors.T @ regressors) @ (regressors.T @ columns))
    return left * (_squares(left) > _ABSORBED * _squares(columns))


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)


def _own_lags(sample: PilotSample, names: list[str]) -> dict[str, tuple[int, int]]:
    """The controls that are lags of these series: which one, and how far back.

    Under the log link the outcome's lag is two controls, its logarithm and a flag for zero.
    """
    found = {}
    for source, name in enumerate(names):
        for control in map(":".join, sample.controls):
            if match := re.fullmatch(rf"(?:ln\(|\()?{re.escape(name)}_lag(\d+)(?:\)| = 0\))?", control):
                found[control] = source, int(match[1])
    return found
