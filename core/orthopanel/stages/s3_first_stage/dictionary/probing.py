"""Looks over all rows for the groups whose treatment has no variation of its own, and so no effect.

This looks at the data, not at residuals: a slope shared with other groups would leave such a group
residuals that are pure artefact.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.cells import cells_of
from orthopanel.config.inputs import LOG_REGULAR_PRICE
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import Control
from orthopanel.design.dictionary import (
    CONSTANT,
    FAINT,
    FITTED,
    NO_INSTRUMENT,
    ONLY_ZEROS,
    SHARED,
    Dictionary,
)
from orthopanel.design.layout import Variable
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.products import grouped_products
from orthopanel.design.reader import Arrays, Reader
from orthopanel.design.time_effects import TimeTable
from orthopanel.design.unit_effects import UnitEffects
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.solvers.least_squares import NEGLIGIBLE
from orthopanel.stages.s1_panel import Panel

MOST_CONTROLS = 24
# Not zero, so that a spell of rows that are not counted still has a mean.
_UNCOUNTED = 1e-30
# The sum of squares of one step of 4% in the middle of half a year of weeks. With less, a regular price's
# elasticity has an error of three or more, and one such item would swamp every average that holds it.
_FAINT_SQUARES = 0.01
# Where all prices move little, only those with under this share of the median level's are that faint.
_FAINT_SHARE = 0.25


@dataclass(frozen=True)
class VariationProbe:
    """Measures each level's treatment variation that unit effects and the main controls leave."""

    treatments: list[str]
    controls: list[str]
    # How many controls, at the end, are made from the outcome. They stay out of `relative_noise`, which
    # shapes every fold's dictionary and so must not depend on held-out outcomes.
    outcome_controls: int
    centres: dict[str, float]
    groupings: list[Grouping]
    effects: UnitEffects
    # With time effects: theirs, to see what is left of the treatments.
    time_table: TimeTable | None

    def no_products(self) -> list[Floats]:
        """Make the zero tables to which `products` are added: one for all rows, then one for each grouping.

        Each is levels × columns × columns. The columns are 1, √(unit effects per row), the controls and the
        treatments. With time effects the treatments come twice, the second time less those effects.
        """
        width = 2 + len(self.controls) + len(self.treatments) * (1 + bool(self.time_table))
        return [np.zeros((size, width, width)) for size in (1, *(each.size for each in self.groupings))]

    def products(self, arrays: Arrays, counted: Flags | None) -> list[tuple[Ints, Floats]]:
        """Sum one partition's cross-products, for each table of `no_products`.

        Each result is the levels that occur here, and their part of the table. If `counted` is given, only
        the rows that it flags are summed.
        """
        names = [*self.controls, *self.treatments, *(self.treatments if self.time_table else ())]
        weight = None if counted is None else np.where(counted, 1.0, _UNCOUNTED)
        spells = self.effects.spells(replace(arrays, weight=weight))
        values = np.empty((2 + len(names), arrays.count))
        values[0] = 1.0
        values[1] = spells.each_row(np.sqrt(spells.parameters() / spells.lengths)) if spells else 0.0
        for out, name in zip(values[2:], names, strict=True):
            np.subtract(arrays.numbers[name], self.centres[name], out=out)
        if self.time_table:
            values[-len(self.treatments) :] -= self.time_table.of_rows(
                [Variable((n,)) for n in self.treatments], arrays
            )
        if spells:
            spells.within(values[2:], out=values[2:])
        if counted is not None:
            values *= counted
        tables = []
        groupings: list[Grouping | None] = [*self.groupings] or [None]
        for grouping in groupings:
            codes = arrays.codes[grouping.name] if grouping else np.zeros(arrays.count, dtype=np.int32)
            place, levels = cells_of(codes, grouping.size if grouping else 1)
            tables.append((levels, grouped_products(values, None, place, len(levels))))
        of_all = np.zeros(1, dtype=np.int64), tables[0][1].sum(axis=0, keepdims=True)
        return [of_all, *(tables if self.groupings else [])]

    def judge(self, products: Floats, variances: Floats) -> "Variation":
        """Regress each treatment on the controls within each level, and report what is left of it.

        `products` is one grouping's total of `products`. `variances` has each treatment's variance over all
        rows, which says how small a variation is only rounding.
        """
        rows, units = products[:, 0, 0], products[:, 1, 1]
        first, last = 2 + len(self.controls), 2 + len(self.controls) + len(self.treatments)
        is_shared = np.zeros((len(products), len(self.treatments)), dtype=bool)
        less_time = products[:, last:, last:]
        if self.time_table:
            squares = np.einsum("gii->gi", products)[:, last:]
            is_shared, products = squares <= NEGLIGIBLE * np.outer(rows, variances), products[:, :last, :last]
        magnitude = np.einsum("gii->gi", products).copy()
        left = products - products[:, :, :1] * products[:, :1, :] / np.maximum(rows, 1)[:, None, None]
        varying = np.einsum("gii->gi", left)[:, first:].copy()
        constant = varying <= np.maximum(NEGLIGIBLE * magnitude[:, first:], 1e-20 * np.outer(rows, variances))
        unexplained = varying
        for j in range(2, first):
            pivot = left[:, j, j]
            share = np.divide(1.0, pivot, out=np.zeros(len(pivot)), where=pivot > 1e-9 * magnitude[:, j])
            left -= left[:, :, j, None] * (left[:, j, :] * share[:, None])[:, None, :]
            if j < first - self.outcome_controls:
                unexplained = np.einsum("gii->gi", left)[:, first:].copy()
        # With no more rows than controls, a close fit says nothing.
        spare = (rows - units - len(self.controls))[:, None]
        fitted = (np.einsum("gii->gi", left)[:, first:] <= 1e-10 * varying) & (spare > 2)
        pooled = np.maximum(unexplained.sum(axis=0) / max(np.maximum(spare, 0).sum(), 1), 1e-300)
        share = np.where(
            spare > 3 * (len(self.controls) + 2), unexplained / np.maximum(spare, 1) / pooled, 1.0
        )
        fitted, is_shared = fitted & ~constant, is_shared & ~fitted & ~constant
        faint = self._faint(left[:, first:, first:]) | (self._faint(less_time) if self.time_table else False)
        return Variation(
            constant.T, fitted.T, is_shared.T, (faint & ~(constant | fitted | is_shared)).T, share.T
        )

    def _faint(self, products: Floats) -> Flags:
        """Levels × treatments: where the regular price moves too little apart from the other treatments.

        `products` is levels × treatments × treatments.
        """
        faint = np.zeros(products.shape[:2], dtype=bool)
        if LOG_REGULAR_PRICE in self.treatments:
            j = self.treatments.index(LOG_REGULAR_PRICE)
            others = np.delete(np.arange(len(self.treatments)), j)
            across, inverse = products[:, j, others], np.linalg.pinv(products[:, others][:, :, others])
            own = products[:, j, j] - np.einsum("gi,gik,gk->g", across, inverse, across)
            moving = own[own > NEGLIGIBLE]
            faint[:, j] = (
                own < min(_FAINT_SQUARES, _FAINT_SHARE * np.median(moving)) if len(moving) else False
            )
        return faint


@dataclass(frozen=True)
class Variation:
    """What is left of each treatment in each level. Every array is treatments × levels."""

    constant: Flags
    fitted_exactly: Flags
    # Whether the time effects leave nothing of it.
    shared: Flags
    # Whether it is a regular price that hardly moves.
    faint: Flags
    # The variance that the level's own regression leaves, over that of all levels.
    relative_noise: Floats


@dataclass(frozen=True)
class Usability:
    """Which levels of one grouping have an effect. Both arrays are treatments × levels."""

    # Zero, or why the level has no effect.
    reasons: Ints
    relative_noise: Floats


def probe_groups(
    panel: Panel,
    effects: UnitEffects,
    controls: list[Control],
    time_table: TimeTable | None,
    workspace: Workspace,
) -> list[Usability]:
    """Find, for each grouping, the levels in which a treatment has no variation of its own.

    Raises `DataError` if a treatment or an instrument has none anywhere.
    """
    overall, *by_level = _measure(panel, effects, controls, None, time_table, workspace)
    roles, count = panel.roles, len(panel.roles.treatments)
    for position, name in enumerate([*roles.treatments, *roles.instruments]):
        _require_variation(
            overall, position, f"{'treatment' if position < count else 'instrument'} '{name}'", effects
        )
    found = []
    for each in by_level:
        reasons = (
            CONSTANT * each.constant
            + FITTED * each.fitted_exactly
            + SHARED * each.shared
            + FAINT * each.faint
        )
        varies = reasons == 0
        # A level needs as many instruments that vary in it as treatments that do.
        too_few = bool(roles.instruments) & (varies[count:].sum(axis=0) < varies[:count].sum(axis=0))
        lacks_instruments = too_few & varies[:count]
        found.append(
            Usability(reasons[:count] + NO_INSTRUMENT * lacks_instruments, each.relative_noise[:count])
        )
    return found


def without_separated_groups(
    panel: Panel, dictionary: Dictionary, controls: list[Control], workspace: Workspace
) -> Ints:
    """Under the log link, mark the groups whose treatment varies only among perfectly predicted zeros.

    Returns a copy of the dictionary's `unusable` with those marks. Raises `DataError` if all rows are such a
    group.
    """
    variations = _measure(panel, dictionary.unit_effects, controls, dictionary, None, workspace)
    lost = np.hstack([each.constant | each.fitted_exactly for each in variations])
    for name in np.array(panel.roles.treatments)[lost[:, 0]]:
        raise DataError(
            f"The effect of '{name}' has no finite estimate: wherever it varies, '{panel.roles.outcome}' is "
            "a zero that the model predicts perfectly. Use longer periods, coarser units or a longer "
            "model.window."
        )
    unusable = dictionary.unusable.copy()
    of_groups = unusable[:, : lost.shape[1]]
    of_groups[lost & (of_groups == 0)] = ONLY_ZEROS
    return unusable


def _require_variation(overall: Variation, position: int, subject: str, effects: UnitEffects) -> None:
    if overall.constant[position, 0] and effects.window:
        raise DataError(
            f"The {subject} never varies within a unit's window of {effects.window} periods, so "
            "local effects leave nothing of it. Set model.window: all."
        )
    if overall.constant[position, 0]:
        raise DataError(
            f"The {subject} never varies within a unit, so unit effects leave nothing of it. "
            "If comparing units is valid here, set model.unit_effects: none."
        )
    if overall.shared[position, 0]:
        raise DataError(
            f"Nothing is left of the {subject} once the time effects are removed, since the units that share "
            "one move together. Use coarser model.time_effects, or none."
        )
    if overall.fitted_exactly[position, 0]:
        raise DataError(f"The controls fit the {subject} exactly. Remove the ones that determine it.")


def _measure(
    panel: Panel,
    effects: UnitEffects,
    offered: list[Control],
    fitted: Dictionary | None,
    time_table: TimeTable | None,
    workspace: Workspace,
) -> list[Variation]:
    """Measure the treatments' and instruments' variation over all rows, and then by each grouping.

    With `fitted`, rows whose exponential mean is zero are left out.
    """
    roles = panel.roles
    probed = [*roles.treatments, *roles.instruments]
    plain = [c for c in offered if len(c.columns) == 1 and c.in_treatment and c.columns[0] in panel.spreads]
    plain = [c for c in plain if not panel.spreads[c.columns[0]].is_constant]
    varying = [c for c in plain if panel.spreads[c.columns[0]].varies_in_unit or not effects.exist]
    # Listed controls come before lags and modifiers, and are the likeliest to decide the treatment.
    chosen = sorted(varying[:MOST_CONTROLS], key=lambda control: control.from_outcome)
    controls = [control.columns[0] for control in chosen]
    names = [*controls, *probed]
    probe = VariationProbe(
        treatments=probed,
        controls=controls,
        outcome_controls=sum(control.from_outcome for control in chosen),
        centres={name: panel.spreads[name].mean for name in names},
        groupings=[panel.groupings[name] for name in roles.groups],
        effects=effects,
        time_table=time_table,
    )
    measure = partial(_probe_part, probe=probe, reader=panel.reader(names, roles.groups), fitted=fitted)
    totals = probe.no_products()
    for tables in workspace.map("variation", measure, panel.parts):
        for total, (levels, table) in zip(totals, tables, strict=True):
            total[levels] += table
    variances = np.array([panel.spreads[name].deviation ** 2 for name in probed])
    return [probe.judge(total, variances) for total in totals]


def _probe_part(
    part: Part, probe: VariationProbe, reader: Reader, fitted: Dictionary | None
) -> list[tuple[Ints, Floats]]:
    return probe.products(reader.read(part), fitted.read(part).numbers[RELATIVE_MEAN] > 0 if fitted else None)
