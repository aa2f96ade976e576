"""The first stage's dictionary: its targets, its regressors, and the columns that each equation may use.

The targets are what is residualised besides the outcome. Usually they are the base treatments P, and
V = K · (P − p̂). The group Lasso keeps K out of the controls, so every column of D = (P · K, K) is a target.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel._base.notices import Notice
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.blocks import BlockSums
from orthopanel.design.kernels import add_later_values
from orthopanel.design.layout import Layout, Term
from orthopanel.design.log_link import ExponentialMean
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.reader import Arrays, Reader
from orthopanel.design.regression import Equation
from orthopanel.design.time_effects import TimeTable
from orthopanel.design.unit_effects import UNIT_EFFECTS, TwoWayEffects, UnitEffects
from orthopanel.design.window_cost import WindowCost
from orthopanel.design.windows import Spells, Windows, without_time_effects
from orthopanel.runtime.workspace import Part, Workspace

# In place of a treatment's position, for a column of K on its own.
MAIN_EFFECT = -1
# Why a group has no effect. Zero means that it has one.
CONSTANT, FITTED, NO_INSTRUMENT, ONLY_ZEROS, SHARED, FAINT, NEVER_TREATED = range(1, 8)
# About as long as a dip after a promotion lasts. More would take variation that the responses need.
_EARLIER_ROWS = 3


@dataclass(frozen=True)
class Target:
    """A column that the first stage residualises, and the mean that it is measured from."""

    name: str
    centre: float
    # The base treatment's position, or MAIN_EFFECT; and the column of K that multiplies it.
    treatment: int
    modifier: int = 0

    @property
    def is_base(self) -> bool:
        """Whether this is a treatment P itself."""
        return self.modifier == 0


def base_targets(treatments: list[str], spreads: Mapping[str, Spread]) -> list[Target]:
    """Make a target of each treatment P, centred on its mean."""
    return [Target(name, spreads[name].mean, position) for position, name in enumerate(treatments)]


def expanded_targets(base: list[Target], modifiers: Modifiers) -> list[Target]:
    """List the group Lasso's targets: each P, then each P · K_j, then each K_j.

    j runs over the columns of K that have a coefficient, apart from the constant.
    """
    columns = np.flatnonzero(modifiers.coded)[1:].tolist()
    products = [
        Target(f"{t.name} × {modifiers.terms[j]}", 0.0, t.treatment, j) for t in base for j in columns
    ]
    main_effects = [Target(f"(main effect) {modifiers.terms[j]}", 0.0, MAIN_EFFECT, j) for j in columns]
    return [*base, *products, *main_effects]


def target_values(
    targets: list[Target], modifiers: Modifiers, numbers: Mapping[str, Floats], codes: Mapping[str, Ints]
) -> dict[str, Floats]:
    """Compute the targets P · K_j and K_j from a partition's columns, and return them by name.

    The treatments themselves are in the data already. They must come first in `targets`.
    """
    values = {}
    for target in targets:
        if target.is_base:
            continue
        place = target.modifier - modifiers.first_continuous
        if place >= 0:
            column = numbers[modifiers.continuous[place]] - modifiers.centres[place]
        else:
            name = [name for name, start in modifiers.starts.items() if start <= target.modifier][-1]
            column = (codes[name] == target.modifier - modifiers.starts[name]).astype(float)
        if target.treatment != MAIN_EFFECT:
            base = targets[target.treatment]
            column = column * (numbers[base.name] - base.centre)
        values[target.name] = column
    return values


@dataclass(frozen=True)
class FirstStageDesign:
    """One layout of columns that all equations share, and the equations on it."""

    layout: Layout
    # For a slope column, its level's indicator; −1 for other columns.
    partner: Ints
    # The targets' equations, and then the instruments'.
    treatments: list[Equation]
    outcome: Equation
    # The column of each entry of the technical treatment D.
    treatment_columns: Ints
    # The time effects' dummies. Under local effects they are removed beforehand, and in no equation.
    period_columns: Ints
    slope_columns: int
    notes: list[Notice]
    warnings: list[Notice] = field(default_factory=list)
    # The dummies of controls with many levels, where they are removed beforehand like the time effects'.
    removed_controls: list[Term] = field(default_factory=list)

    @property
    def removed_columns(self) -> Ints:
        """The dummy columns that are partialled out over all rows, and not cross-fitted.

        They are those of the time effects, and of the categorical controls with many levels.
        """
        levels = (np.arange(term.start, term.stop) for term in self.removed_controls)
        return np.concatenate([self.period_columns, *levels])

    @property
    def equations(self) -> list[Equation]:
        """All the equations in the order of fitting. The outcome's is last, since it needs the others."""
        return [*self.treatments, self.outcome]

    def finish(self, sums: BlockSums, effects: UnitEffects) -> BlockSums:
        """Partial the `removed_columns` out of the whole panel's block sums, where the model calls for it."""
        if not effects.is_local and not self.removed_controls:
            return sums
        assert sums.columns is not None
        sums = replace(sums, magnitudes=(squares := sums.columns.squares))
        dummies = self.removed_columns[np.any(squares[:, self.removed_columns], axis=0)]
        return without_time_effects(sums, dummies) if len(dummies) else sums


@dataclass(frozen=True)
class GroupHistory:
    """A control: the mean over a row's group of last period's `column`, less its unit effects.

    Of the kind `curve`, it is instead a parabola through the group's own means in each window.
    """

    column: str
    # None takes all units as one group.
    grouping: str | None
    # Levels × periods.
    means: Floats
    kind: str = "history"

    @property
    def name(self) -> str:
        """Its name among the first stage's terms."""
        return f"({self.grouping or 'overall'} {self.kind}) {self.column}"

    @property
    def source(self) -> str:
        """The column that must be read for it, if any."""
        return self.grouping or ""

    def values(self, arrays: Arrays) -> Floats:
        """Look up the control's value for each row, by its group and period."""
        first = arrays.codes[self.grouping] * np.int64(self.means.shape[1]) if self.grouping else 0
        return self.means.take(first + arrays.period)


@dataclass(frozen=True)
class EarlierTreatment:
    """A control: the mean of the treatment's longest lag over a unit's few rows before this one.

    Local effects tie V̂ to the treatments before the lags. If those still move the outcome, its lag stands in
    for them and brings its own noise along. That bias is slight at one horizon, but responses add it up.
    """

    # That lag.
    source: str

    @property
    def name(self) -> str:
        """Its name among the first stage's terms."""
        return f"(mean before) {self.source}"

    def values(self, arrays: Arrays) -> Floats:
        """Compute the control. A unit's first row stands in for those before it, so no row is lost."""
        firsts, values, total = Spells.of(arrays).starts, arrays.numbers[self.source], np.zeros(arrays.count)
        for _ in range(_EARLIER_ROWS):
            values, of_firsts = np.roll(values, 1), values[firsts]
            values[firsts] = of_firsts
            total += values
        return total / _EARLIER_ROWS


@dataclass(frozen=True)
class LevelIndicator:
    """One level of the categorical control `source` as a number, which can have time effects of its own."""

    name: str
    source: str
    level: int

    def values(self, arrays: Arrays) -> Floats:
        """One in the level's rows, and zero in the others."""
        return (arrays.codes[self.source] == self.level).astype(float)


@dataclass(frozen=True)
class HeldControls:
    """The controls F whose later values the responses hold fixed, and their own one-off responses γ."""

    names: list[str]
    centres: Floats
    # Those of the names that are not columns of the data are among these.
    indicators: list[LevelIndicator]
    # None takes all units as one group.
    grouping: str | None
    # Horizons × the grouping's levels × names.
    responses: Floats

    def later_effect(self, arrays: Arrays, horizon: int) -> Floats:
        """Compute what the controls after each row add to its outcome h = `horizon` periods later.

        That is Σ_{j < h} γ_j′ F_{t+h−j}. It has no meaning in rows whose unit ends before the horizon.
        """
        numbers = arrays.numbers | {each.name: each.values(arrays) for each in self.indicators}
        total = np.zeros(arrays.count)
        level = (arrays.codes[self.grouping] if self.grouping else total).astype(np.int32)
        for place, name in enumerate(self.names):
            values = numbers[name] - self.centres[place]
            add_later_values(
                total, values, level, np.ascontiguousarray(self.responses[:horizon, :, place][::-1].T)
            )
        return total


@dataclass(frozen=True)
class TimeEffects:
    """How the model's time effects are removed."""

    cells: int
    # Whether K, or any other factor that the table cannot serve, differs inside a time cell.
    span_groups: bool
    # Whether the first stage looks them up in `table`, in place of solving for the cells' indicators.
    are_tabulated: bool
    indicators: list[LevelIndicator]
    # Where they span groups: the treatment equations' plain controls, those indicators included.
    controls: list[str]
    table: TimeTable | None = None

    def innovations(self, names: list[str]) -> Floats:
        """Return the part of these targets' time effects that the controls do not predict (names × cells).

        Where groups answer such a common move differently, it identifies their differences.
        """
        assert self.table is not None
        places = {each.columns: j for j, each in enumerate(self.table.variables)}
        return self.table.fit.innovations(
            [places[name,] for name in names], [places[name,] for name in self.controls]
        )


@dataclass(frozen=True)
class Dictionary:
    """What is settled before anything is fitted: K, the targets, the regressors and unit effects."""

    modifiers: Modifiers
    targets: list[Target]
    design: FirstStageDesign
    reader: Reader
    # The stored parts of `unit_effects`, with `effect_noise`.
    unit_effects_name: str
    windows: Windows | None
    histories: list[GroupHistory]
    # Treatments × columns of K: 0, or why the level has no effect.
    unusable: Ints
    # Treatments × (all rows, then each level): its treatment's own noise variance, over the usual.
    relative_noise: Floats
    # Whether the targets are all the columns of D, as under the group Lasso.
    expanded: bool
    # Whether the effect is estimated leaf by leaf; see `works_by_leaves`.
    by_leaves: bool
    # Whether, besides, nothing ties the leaves to each other in the first stage's Gram matrix.
    stays_sparse: bool
    # About the memory that the first and the second stage's matrices take.
    first_stage_bytes: float
    second_stage_bytes: float
    # Unit effects for each row that estimates them: the share of noise variance in a row's own.
    effect_noise: float = 0.0
    # About the windows. Unlike the design's own notes, they hold under any learner.
    notes: list[Notice] = field(default_factory=list)
    # Each has an equation like a treatment's, but enters no other.
    instruments: list[Target] = field(default_factory=list)
    earlier: list[EarlierTreatment] = field(default_factory=list)
    # Of the windows that were stated or that drift called for, against one window.
    window_cost: WindowCost | None = None
    # Under the log link, once it is fitted.
    exponential_mean: ExponentialMean | None = None
    time_effects: TimeEffects | None = None
    # Only with horizons.
    held_controls: HeldControls | None = None

    @property
    def unit_effects(self) -> UnitEffects:
        """The model's unit effects, with the windows that were chosen for them."""
        if (time := self.time_effects) and time.are_tabulated and self.windows:
            return TwoWayEffects(self.windows, self.effect_noise, time.table, not time.span_groups)
        return UNIT_EFFECTS[self.unit_effects_name](self.windows, self.effect_noise)

    @property
    def made_controls(self) -> list[GroupHistory | EarlierTreatment | LevelIndicator]:
        """The controls that are not columns of the data."""
        return [*self.histories, *self.earlier, *(self.time_effects.indicators if self.time_effects else ())]

    def with_time_table(
        self,
        items: Sequence[Any],
        rows: int,
        workspace: Workspace,
        read: Callable[["Dictionary", Any, bool], Arrays] | None = None,
        effects: UnitEffects | None = None,
    ) -> "Dictionary":
        """Return the dictionary with its variables' time effects estimated again, if it tabulates them.

        `items` are the partitions, which hold this many `rows` in all. `read` and `effects`, if given,
        replace the dictionary's own `read` method and unit effects.
        """
        time = self.time_effects
        if time is None or not (time.are_tabulated or time.span_groups):
            return self
        variables = [
            *(time.table.variables if time.table else ()),
            *(self.design.layout.variables if time.are_tabulated else ()),
        ]
        # The table that is replaced need not travel to the workers.
        bare = replace(self, time_effects=replace(time, table=None))
        read_rows, spells = partial(read or Dictionary.read, bare), (effects or bare.unit_effects).spells
        table = TimeTable.over(variables, read_rows, spells, items, rows, time.cells, workspace)
        return replace(self, time_effects=replace(time, table=table))

    def read(self, part: Part, with_numbers: bool = True) -> Arrays:
        """Read a partition, and add the controls and targets that are computed from its columns.

        Under the log link the rows come with their working outcome and weights. Otherwise
        `with_numbers=False` reads only the codes and weights.
        """
        if not with_numbers and self.exponential_mean is None:
            return replace(self.reader, numeric=[]).read(part)
        arrays = self.reader.read(part)
        made = target_values(self.targets, self.modifiers, arrays.numbers, arrays.codes)
        arrays = arrays.with_numbers(made | {each.name: each.values(arrays) for each in self.made_controls})
        if self.exponential_mean is None:
            return arrays
        return self.exponential_mean.linearised(
            arrays, self.design.layout, self.design.outcome.name, self.unit_effects
        )


def residual_column(equation: str) -> str:
    """The name of an equation's residuals in the residuals' table."""
    return f"{equation}_residual"
