"""One pass once the windows are known: what they cost, and each group's history."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from orthopanel._base.arrays import Additive, Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel._base.notices import Notice
from orthopanel.design.dictionary import GroupHistory
from orthopanel.design.reader import Reader
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.design.windows import Spells, Windows
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel

# A parabola through fewer periods would take over half of the variation that a group shares.
_FEWEST_FOR_A_CURVE = 6
# A group's units share a treatment if the group's means hold more than this share of its variation.
_SHARED = 0.9


@dataclass(frozen=True)
class WindowSurvey(Additive):
    """What the unit effects cost in parameters and in variation. It adds up over partitions."""

    # The levels and trends that the spells take.
    parameters: int
    # Rows that are a spell on their own.
    lone_rows: int
    # For each treatment, Σ w · P² within units, and within spells.
    unit_variation: Floats
    spell_variation: Floats


def history_groupings(panel: Panel, time_effects: bool) -> list[str | None]:
    """Choose the groupings whose histories become controls. None stands for all units together.

    They are the finest level of the tree, and each other grouping, that has two units or more to a group on
    average. If there is none, all units are pooled. Time effects already hold the history of their own cells,
    so those are left out.
    """
    roles = panel.roles
    pooling = [name for name in roles.groups if 2 * panel.groupings[name].size <= panel.unit_count]
    in_tree = [name for name in pooling if name in roles.hierarchy]
    chosen: list[str | None] = [name for name in pooling if name not in in_tree[:-1]]
    if not chosen and panel.unit_count > 1:
        chosen = [None]
    return [name for name in chosen if not (time_effects and name in (None, *roles.time_cells))]


def survey_windows(
    panel: Panel,
    effects: UnitEffects,
    groupings: list[str | None],
    curved: list[str],
    spares_shared: bool,
    workspace: Workspace,
) -> tuple[WindowSurvey, list[GroupHistory]]:
    """In one pass, measure what the unit effects cost, and compute the history of each of `groupings`.

        history(g, t) = Σ w · (x_{t−1} − its spell's mean) / Σ w over the rows of group g

    There is one for the outcome, each treatment and each instrument. It is known before period t, so it
    absorbs none of that period's own variation, and it tracks the seasons and shocks that a group shares with
    little noise. The columns in `curved` also get a parabola for each group and window.

    Where a group's units share a treatment, its history is each unit's own lag, and would leave a lasting
    change only its first period. Such a grouping gets none if `spares_shared`, unless the model has that lag.
    """
    roles, periods = panel.roles, len(panel.period_rows)
    columns = [roles.outcome, *roles.treatments, *roles.instruments]
    # A lag that the model has also reaches the rows that were dropped for lacking their own.
    own_lags = [control.columns[0] for control in roles.controls if control.is_own_lag]
    sources = [f"{name}_lag1" if f"{name}_lag1" in own_lags else name for name in columns]
    reader = panel.reader(
        [*roles.treatments, *(sources + curved if groupings else ())], filter(None, groupings)
    )
    centres = {name: panel.spreads_as_read[name].mean for name in reader.numeric}
    measure = partial(
        _survey_part, reader, effects, centres, roles.treatments, [*sources, *curved], groupings, periods
    )
    sizes = [panel.groupings[name].size if name else 1 for name in groupings]
    totals = [np.zeros((2 + len(sources) + len(curved), size, periods)) for size in sizes]
    surveys, histories = [], []
    for survey, of_part in workspace.map("histories", measure, panel.parts):
        surveys.append(survey)
        for total, (levels, table) in zip(totals, of_part, strict=True):
            total[:, levels] += table
    for grouping, (rows, weight, *sums) in zip(groupings, totals, strict=True):
        assert panel.timeline is not None
        tables = np.divide(sums, weight, out=np.zeros(np.shape(sums)), where=weight > 0)
        shares = (weight * tables[1 : 1 + len(roles.treatments)] ** 2).sum(axis=(1, 2))
        is_shared = shares > _SHARED * sum(each.spell_variation for each in surveys)
        if spares_shared and (is_shared & np.isin(roles.treatments, sources)).any():
            continue
        pooled = tables * ~_long_alone(rows)
        for column, source, means in zip(columns, sources, pooled, strict=False):
            if source == column:
                means = np.roll(means, 1, axis=1) * np.append(False, np.diff(panel.timeline.numbers) == 1)
            histories.append(GroupHistory(column, grouping, means))
        for column, means in zip(curved, tables[len(columns) :], strict=True):
            windows = effects.windows
            assert windows is not None and windows.of_period is not None
            curves = _parabolas(means, weight, windows.of_period, panel.timeline.numbers)
            histories.append(GroupHistory(column, grouping, curves, "curve"))
    return reduce(add, surveys), histories


def _long_alone(rows: Floats) -> Flags:
    """Flag the periods in which a larger group has one unit, if that is so in most of its periods.

    `rows` and the result are levels × periods. A history would there be that unit's own lag less a constant,
    and a fold that trains only on those rows could give the constant any slope.
    """
    alone, pooled = rows == 1, (rows > 1).sum(axis=1, keepdims=True)
    return alone & (pooled > 0) & (alone.sum(axis=1, keepdims=True) > pooled)


def _parabolas(means: Floats, weights: Floats, window: Ints, calendar: Ints) -> Floats:
    """Levels × periods: the weighted least-squares fit of a + bt + ct² to each level's means in each window.

    A season bends inside a window, where levels and lines cannot follow it. The bias that this leaves is
    slight in one period, but a lasting response adds it up over the horizons.
    """
    curves = np.zeros(means.shape)
    for each in np.unique(window):
        periods = np.flatnonzero(window == each)
        time, weight = calendar[periods] - calendar[periods].mean(), weights[:, periods]
        powers = np.vander(time / max(np.ptp(time), 1), 3)
        inverse = np.linalg.pinv(
            np.einsum("lt,ti,tj->lij", weight, powers, powers), rtol=1e-10, hermitian=True
        )
        fitted = np.einsum("lij,lj->li", inverse, (weight * means[:, periods]) @ powers) @ powers.T
        curves[:, periods] = fitted * (np.count_nonzero(weight, axis=1, keepdims=True) >= _FEWEST_FOR_A_CURVE)
    return curves


def _survey_part(
    reader: Reader,
    effects: UnitEffects,
    centres: dict[str, float],
    treatments: list[str],
    sources: list[str],
    groupings: list[str | None],
    periods: int,
    part: Part,
) -> tuple[WindowSurvey, list[tuple[Ints, Floats]]]:
    """Return one partition's survey, and its sums for the histories.

    For each grouping those are the levels that occur here, and a table of (rows, Σ w, Σ w · x for each of
    `sources`) × those levels × periods.
    """
    arrays = reader.read(part)
    units = Spells.of(arrays)
    spells = effects.spells(arrays) or units
    stacked, tables = np.empty((len(centres), arrays.count)), []
    within = dict(zip(centres, stacked, strict=True))
    for column, out in within.items():
        np.subtract(arrays.numbers[column], centres[column], out=out)
    unit_variation = np.array([arrays.weighted(units.within(within[n]) ** 2).sum() for n in treatments])
    if effects.exist:
        spells.within(stacked, out=stacked)
    for name in groupings:
        codes = arrays.codes[name] if name else np.zeros(arrays.count, dtype=np.int32)
        place, levels = cells_of(codes, reader.groupings[name].size if name else 1)
        cell, size = place.astype(np.int64) * periods + arrays.period, len(levels) * periods
        weights = [arrays.weight, *(arrays.weighted(within[source]) for source in sources)]
        sums = [np.bincount(cell, each, size) for each in weights]
        table = np.array([sums[0] if arrays.weight is None else np.bincount(cell, None, size), *sums], float)
        tables.append((levels, table.reshape(len(table), -1, periods)))
    survey = WindowSurvey(
        parameters=int(spells.parameters().sum()),
        lone_rows=int(np.count_nonzero(spells.lengths == 1)),
        unit_variation=unit_variation,
        spell_variation=np.array([arrays.weighted(within[n] ** 2).sum() for n in treatments]),
    )
    return survey, tables


def window_notes(
    survey: WindowSurvey, windows: Windows, automatic: bool, treatments: list[str]
) -> list[Notice]:
    """Note the windows, the share of each treatment's variation they take, and rows alone in a spell."""
    notes = []
    if windows.length or windows.has_trends:
        lost = 1 - survey.spell_variation / np.maximum(survey.unit_variation, 1e-300)
        costs = " and ".join(
            f"{max(share, 0):.0%} in '{name}'" for name, share in zip(treatments, lost, strict=True)
        )
        why = "The outcome drifts, so each" if automatic and windows.length else "Each"
        what = "its own level and trend" if windows.has_trends else "its own level"
        where = f" in every window of {windows.length} periods" if windows.length else ""
        message = (
            f"{why} unit has {what}{where}. Of the variation within units, that removes {costs}. "
            "model.window sets another length, or all."
        )
        notes.append(Notice("window", message))
    if survey.lone_rows:
        message = (
            f"{survey.lone_rows:,} rows are alone in their unit's window, whose effect fits them exactly. "
            "They count in the averages but add nothing to the fit."
        )
        notes.append(Notice("alone_in_window", message))
    return notes
