"""A dictionary while it is being drawn up, and the settings that it follows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from orthopanel._base.arrays import Flags, Ints
from orthopanel.config import limits
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import Control
from orthopanel.data.columns.summaries import Spread
from orthopanel.design.layout import Factor, LayoutBuilder, Term, Variable
from orthopanel.design.modifiers import Modifiers
from orthopanel.design.targets import Target
from orthopanel.errors import DataError


@dataclass(frozen=True)
class DesignSettings:
    outcome: str
    targets: list[Target]
    instruments: list[Target]
    # None when the targets are the technical treatments themselves.
    modifiers: Modifiers | None
    controls: list[Control]
    # Those of the controls that get an effect for every level.
    in_full: list[Control]
    spreads: Mapping[str, Spread]
    groupings: Mapping[str, Grouping]
    unit_effects: str
    # With time effects, which time cells hold rows.
    time_cells: Flags | None
    rows: int
    # The most slope columns to add: 0 for none, None for all.
    slope_budget: int | None
    # The same for slopes on numbers, which come first.
    numeric_slope_budget: int | None
    # For each grouping, the levels whose treatment has far less noise than the others'.
    quiet_levels: Mapping[str, Flags]
    centre: bool
    penalize_all: bool
    logit: bool


@dataclass
class Draft:
    settings: DesignSettings
    builder: LayoutBuilder = field(default_factory=LayoutBuilder)
    # For the treatment and the outcome equations: term → (is it free, which of its levels are offered).
    offered: tuple[dict[Term, tuple[bool, Flags | None]], ...] = field(default_factory=lambda: ({}, {}))
    partners: dict[Term, Term] = field(default_factory=dict)
    slope_columns: int = 0
    removed_controls: list[Term] = field(default_factory=list)
    # Slope columns that the treatment equation does not penalise.
    quiet_columns: list[Ints] = field(default_factory=list)

    def number(self, name: str) -> Variable:
        return Variable((name,), (self.settings.spreads[name].mean,))

    def offer(
        self,
        variable: Variable,
        factor: Factor,
        enters: tuple[bool, bool],
        free: bool = False,
        levels: Flags | None = None,
        recentre: bool = False,
    ) -> Term:
        term = self.builder.term(variable, factor)
        if self.builder.size > limits.FIRST_STAGE_COLUMNS:
            raise DataError(
                f"The controls make {self.builder.size:,} columns or more with {' × '.join(factor.names)}, "
                f"above the limit of {limits.FIRST_STAGE_COLUMNS:,}. Use coarser columns, or "
                "model.group_slopes: false."
            )
        for equation, entering in zip(self.offered, enters, strict=True):
            if entering:
                equation.setdefault(term, (free, levels))
        if recentre and variable.columns and factor.names:
            self.partners[term] = self.builder.term(Variable(), factor)
        return term

    def columns(self, equation: int, free: bool) -> Ints:
        chosen = [
            np.arange(term.start, term.stop)[slice(None) if levels is None else levels]
            for term, (is_free, levels) in self.offered[equation].items()
            if is_free == free
        ]
        return np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *chosen]))
