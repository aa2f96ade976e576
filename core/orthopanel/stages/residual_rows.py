"""The second stage's regressors V, rebuilt for one partition from its residuals and modifiers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.design.layout import Factor, Layout, LayoutBuilder, Variable
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.reader import Arrays, Reader
from orthopanel.design.splits import Split
from orthopanel.panel.keys import ROW
from orthopanel.stages.dictionary import Dictionary
from orthopanel.stages.folds import Folds, Located, locate
from orthopanel.stages.panel import Panel
from orthopanel.stages.residuals import Residuals
from orthopanel.workspace import Part

Pair = tuple[Located, Part]


@dataclass(frozen=True)
class ResidualRows:
    arrays: Arrays
    fold: Ints
    outcome: Floats
    # For each treatment, the rows in groups where it has an effect; None when that is all rows.
    live: list[Flags | None]


@dataclass(frozen=True)
class ResidualDesign:
    """One round's second-stage regression."""

    modifiers: Modifiers
    # The columns of V, and last the outcome's residual.
    layout: Layout
    # (Treatments, then main effects) × columns of K: the column of V, or −1.
    position: Ints
    # For each treatment, the residual columns that carry it.
    carriers: list[list[str]]
    columns: list[str]
    unusable: Flags
    reader: Reader
    split: Split
    in_source_order: bool

    @property
    def size(self) -> int:
        return self.layout.size - 1

    @cached_property
    def baselines(self) -> Ints:
        return self.position[:-1, 0]

    def read(self, pair: Pair) -> ResidualRows:
        located, part = pair
        arrays = self.reader.read(located.part)
        fold = self.split.block_of(arrays, located.first_row)
        keep = self.split.scored_rows(arrays, fold)
        arrays, fold = arrays.take(keep), fold if keep is None else fold[keep]
        frame = part.load(self.columns)
        if self.in_source_order:
            source_row = located.part.load([ROW]).to_series().to_numpy()
            frame = frame[np.argsort(np.argsort(source_row if keep is None else source_row[keep]))]
        residuals = {_own(name): frame.get_column(name).to_numpy() for name in self.columns}
        live = [self._live_rows(arrays, dead) for dead in self.unusable]
        for names, alive in zip(self.carriers, live, strict=True):
            if alive is not None:
                residuals |= {_own(name): residuals[_own(name)] * alive for name in names}
        return ResidualRows(arrays.with_numbers(residuals), fold, residuals[_own(self.columns[-1])], live)

    def treatment_residual(self, rows: ResidualRows, treatment: int) -> Floats:
        return rows.arrays.numbers[_own(self.columns[treatment])]

    def _live_rows(self, arrays: Arrays, dead: Flags) -> Flags | None:
        if not dead.any():
            return None
        return ~np.any(
            [dead[start + arrays.codes[name]] for name, start in self.modifiers.starts.items()], axis=0
        )

    def also_reading(self, panel: Panel, clusters: Iterable[str]) -> "ResidualDesign":
        return replace(
            self,
            reader=replace(self.reader, clusters={name: panel.cluster_groupings[name] for name in clusters}),
        )


def residual_design(
    panel: Panel, folds: Folds, dictionary: Dictionary, residuals: Residuals, repeat: int
) -> ResidualDesign:
    modifiers, treatments = dictionary.modifiers, len(panel.roles.treatments)
    variables = [Variable((_own(name),), (0.0,)) for name in residuals.columns]
    position = np.full((treatments + 1, modifiers.size), -1)
    carriers: list[list[str]] = [[] for _ in range(treatments + 1)]
    builder = LayoutBuilder()
    for target, variable, name in zip(dictionary.targets, variables, residuals.columns, strict=False):
        carriers[target.treatment].append(name)
        if dictionary.expanded:
            position[target.treatment, target.modifier] = builder.term(variable, Factor()).start
        else:
            first = builder.size
            for modifier, factor in modifiers.pairs:
                builder.term(variable.times(modifier), factor)
            position[target.treatment] = np.where(modifiers.coded, first + np.arange(modifiers.size), -1)
    builder.term(variables[-1], Factor())
    return ResidualDesign(
        modifiers=modifiers,
        layout=builder.build(),
        position=position,
        carriers=carriers[:-1],
        columns=residuals.columns,
        unusable=residuals.unusable > 0,
        reader=panel.reader(modifiers.continuous, modifiers.starts),
        split=folds.rounds[repeat].split,
        in_source_order=panel.timeline is None,
    )


def residual_pairs(panel: Panel, residuals: Residuals, repeat: int) -> list[Pair]:
    return [pair for pair in zip(locate(panel), residuals.rounds[repeat], strict=True) if pair[1].rows]


def _own(column: str) -> str:
    """A residual's name among the arrays, where no column of the user's can have it."""
    return f"\0{column}"
