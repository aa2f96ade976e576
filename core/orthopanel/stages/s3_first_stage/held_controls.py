"""Measures what controls such as a promotion's flag do over time, so that responses can hold them fixed.

With S = (the treatments, those controls), regress S and the outcome h periods later on today's S and today's
other controls. Call the coefficients on today's S the matrix B_h and the vector b_h. Then, as in the second
stage, the one-off responses Θ solve

    b_h = Σ_{j ≤ h} B_{h−j} Θ_j,     B_0 = I

No later value is a regressor, so later controls may answer the outcome.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from orthopanel._base.arrays import Additive, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.models import Model
from orthopanel.design.dictionary import Dictionary, HeldControls, LevelIndicator
from orthopanel.design.leads import periods_ahead
from orthopanel.design.products import grouped_products
from orthopanel.design.reader import Arrays
from orthopanel.design.time_effects import TimeCells, fit_time_effects
from orthopanel.errors import ConfigError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel

# With less of its next value left to be news, a control is a lag or a trend in all but name. Holding a lag of
# the treatment fixed would cancel the very response.
_LEAST_NEWS = 0.1
# A label with up to this many levels can be a kind of promotion. One with more is mostly a calendar.
_MOST_LEVELS = 5
# A group borrows this many of the panel's average rows for each regressor, so that a thin one stays stable.
_BORROWED_ROWS = 20
# Each level of the finest grouping whose products are no more numbers than this has responses of its own.
_MOST_PRODUCTS = 4_000_000
# This share of a series' sum of squares is rounding. As a ridge, it silences what the unit effects absorb.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _HeldSeries:
    """Today's values of `names`, then a constant, then the later values of the first `led` names."""

    dictionary: Dictionary
    # The outcome, the treatments, the candidates, the other controls, and any instruments.
    names: list[str]
    centres: Floats
    led: int
    indicators: list[LevelIndicator]

    def read(self, part: Part) -> tuple[Arrays, Floats]:
        """The rows, and today's values less their centres."""
        arrays = self.dictionary.read(part)
        numbers = arrays.numbers | {each.name: each.values(arrays) for each in self.indicators}
        return arrays, np.array([numbers[name] for name in self.names]) - self.centres[:, None]

    def with_time_cells(self, part: Part, _: bool) -> tuple[TimeCells, Floats]:
        arrays, values = self.read(part)
        return TimeCells.of(arrays, self.dictionary.unit_effects.spells(arrays)), values


def with_held_controls(
    panel: Panel, dictionary: Dictionary, model: Model, workspace: Workspace
) -> Dictionary:
    """Choose the later controls that responses hold fixed, and estimate their own one-off responses.

    Under `model.held_controls: auto` those are the controls whose next value is partly unpredictable. Returns
    the dictionary with their responses and a note, or unchanged if no control is held.
    """
    assert panel.timeline is not None
    roles, (candidates, indicators, others) = panel.roles, _candidates(panel, dictionary, model)
    if not candidates:
        return dictionary
    led = [roles.outcome, *roles.treatments, *candidates]
    names = [*led, *others, *roles.instruments]
    centres = np.array([panel.spreads[name].mean if name in panel.spreads else 0.0 for name in names])
    series, horizons = _HeldSeries(dictionary, names, centres, len(led), indicators), max(model.horizons, 2)
    most = _MOST_PRODUCTS / horizons / (len(names) + 1 + len(led)) ** 2
    fitting = [each for each in dictionary.modifiers.groupings if each.size <= most]
    grouping = max(fitting, key=lambda each: each.size, default=None)
    time_effects = None
    if time := dictionary.time_effects:
        time_effects = fit_time_effects(
            series.with_time_cells, panel.parts, panel.rows, time.cells, workspace
        ).effects
    by, levels = (grouping.name, grouping.size) if grouping else (None, 1)
    sum_part = partial(_sum_part, series, time_effects, panel.timeline.numbers, horizons, by, levels)
    # One at a time, since they are dense, and `add_up` would hold several.
    sums = reduce(add, workspace.map("held controls", sum_part, panel.parts))

    treatments, later = 1 + np.arange(len(roles.treatments)), len(names) + 1
    held = np.arange(treatments[-1] + 1, len(led))
    instruments = np.arange(len(names) - len(roles.instruments), len(names))
    regressors = np.setdiff1d(np.arange(1, later), instruments)
    ridge = np.diag(np.concatenate([sums.squares, sums.squares[: len(led)]]) * _ROUNDING + 1e-300)
    pooled = sums.products.sum(axis=1) + ridge
    varies = pooled.diagonal(axis1=1, axis2=2) > 2 * ridge.diagonal()
    if model.held_controls == "auto":
        held = held[
            varies[1, later + held] & (_news(pooled[1], np.append(0, regressors), later + held) > _LEAST_NEWS)
        ]
    if len(held) == 0:
        return dictionary
    borrowed = _BORROWED_ROWS * varies[0, regressors].sum() / panel.rows
    products = sums.products + borrowed * pooled[:, None] + ridge / levels
    movers = np.union1d(np.setdiff1d(regressors, treatments), instruments) if len(instruments) else regressors
    moved = np.concatenate([treatments, held])
    slopes = _two_stage_slopes(products, regressors, movers, later + np.append(0, moved))
    responses = _one_off_responses(slopes[:, :, np.searchsorted(regressors, moved)])
    chosen = [names[place] for place in held]
    message = (
        f"The one_off and lasting responses hold these later controls fixed: {name_some(chosen, 8)}. "
        "If the treatment itself moves one of them, name only the others in model.held_controls."
    )
    return replace(
        dictionary,
        held_controls=HeldControls(chosen, centres[held], indicators, by, responses[:, :, len(treatments) :]),
        notes=[*dictionary.notes, Notice("held_controls", message)],
    )


def _candidates(
    panel: Panel, dictionary: Dictionary, model: Model
) -> tuple[list[str], list[LevelIndicator], list[str]]:
    """Sort the outcome's controls into those that may be held fixed and the rest.

    Returns the names of the first, the indicators that stand for categorical controls in either list, and the
    names of the rest. Raises `ConfigError` if the config names a control that cannot be held.
    """
    roles, reader = panel.roles, dictionary.reader
    controls = [control for control in roles.controls if control.in_outcome]
    columns = list(dict.fromkeys(name for control in controls for name in control.columns))
    series = {name: [name] for name in columns if name in reader.numeric}
    indicators: list[LevelIndicator] = []
    for name in (name for name in columns if name in reader.groupings and name not in roles.groups):
        if (grouping := panel.groupings[name]).varies_in_unit and grouping.size <= _MOST_LEVELS:
            own = [LevelIndicator(f"{name}={grouping.labels[j]}", name, j) for j in range(1, grouping.size)]
            series[name], indicators = [each.name for each in own], [*indicators, *own]
    answering = {
        control.columns[0]
        for control in controls
        if len(control.columns) == 1 and (control.is_own_lag or control.from_outcome)
    }
    allowed = [name for name in series if name not in answering]
    chosen = allowed if model.held_controls == "auto" else list(dict.fromkeys(model.held_controls))
    if refused := [name for name in chosen if name not in allowed]:
        raise ConfigError(
            f"model.held_controls: '{refused[0]}' cannot be held fixed. It takes the outcome's controls that "
            f"change over time, and are numbers or have at most {_MOST_LEVELS} levels, but no lag of the "
            f"outcome or a treatment. Here those are: {name_some(allowed, 8) or 'none'}."
        )
    others = [each for name, own in series.items() if name not in chosen for each in own]
    made = [each.name for each in dictionary.made_controls if not isinstance(each, LevelIndicator)]
    return [each for name in chosen for each in series[name]], indicators, [*others, *made]


@dataclass(frozen=True)
class _HeldSums(Additive):
    # Horizons × levels × series × series: Σ w · x x′ without unit and time effects, where rows reach.
    products: Floats
    # Of today's values and the constant, with those effects still in them.
    squares: Floats


def _sum_part(
    series: _HeldSeries,
    time_effects: Floats | None,
    calendar: Ints,
    horizons: int,
    by: str | None,
    levels: int,
    part: Part,
) -> _HeldSums:
    arrays, values = series.read(part)
    values = np.vstack([values, np.ones(arrays.count)])
    squares, size = arrays.weighted(values**2).sum(axis=1), len(values) + series.led
    if time_effects is not None:
        # Not τ itself, whose level in each window is arbitrary: later values cross the windows' edges.
        values[:-1] -= TimeCells.of(arrays, series.dictionary.unit_effects.spells(arrays)).of_rows(
            time_effects
        )
    level = (arrays.codes[by] if by else np.zeros(arrays.count)).astype(np.int32)
    products, ahead = np.zeros((horizons, levels, size, size)), periods_ahead(arrays, calendar)
    for horizon in range(min(horizons, int(ahead.max()) + 1)):
        reach = np.flatnonzero(ahead >= horizon)
        rows = arrays.without_columns().take(reach)
        own = np.vstack([values.take(reach, axis=1), values[: series.led].take(reach + horizon, axis=1)])
        if spells := series.dictionary.unit_effects.spells(rows):
            spells.within(own, out=own)
        products[horizon] = grouped_products(own, rows.weight, level[reach], levels)
    return _HeldSums(products, squares)


def _news(products: Floats, known: Ints, targets: Ints) -> Floats:
    """The share of each target's variation that the `known` series leave."""
    across, own = products[np.ix_(known, targets)], products.diagonal()[targets]
    return 1 - (across * np.linalg.solve(products[np.ix_(known, known)], across)).sum(axis=0) / own


def _two_stage_slopes(products: Floats, regressors: Ints, instruments: Ints, targets: Ints) -> Floats:
    """Two-stage least squares from cross-products: (X̂′X)⁻¹ X̂′T, with X̂ = Z (Z′Z)⁻¹ Z′X.

    The last two axes of `products` run over the series, which the other arguments index. The result keeps the
    leading axes, and ends with regressors × targets. It is least squares where Z is X.
    """
    of_instruments = products[..., instruments, :]
    fitted = np.linalg.solve(of_instruments[..., instruments], of_instruments[..., regressors]).swapaxes(
        -1, -2
    )
    return np.linalg.solve(fitted @ of_instruments[..., regressors], fitted @ of_instruments[..., targets])


def _one_off_responses(slopes: Floats) -> Floats:
    """Solve the module's triangular system for Θ, as horizons × levels × S.

    `slopes` is horizons × levels × today's S × (the later outcome, then the later S).
    """
    responses = slopes[..., 0].copy()
    for horizon in range(1, len(slopes)):
        responses[horizon] -= np.einsum("jgab,jgb->ga", slopes[horizon:0:-1, :, :, 1:], responses[:horizon])
    return responses
