"""What a simulated effect depends on: the dictionary K, coded as a fit codes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.simulation.grid import Grid, persistent_columns
from orthopanel.simulation.simulated import BASELINE


@dataclass(frozen=True)
class Heterogeneity:
    """Every array broadcasts to the grid. The default is a constant effect.

    columns: what goes into the data.
    terms: the columns of K besides the constant, by their names in the coefficients table.
    groupings: each row's `group` in the effects table, for each `by`.
    settings: the lines of the config's `model` section that describe it.
    """

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    terms: dict[str, np.ndarray] = field(default_factory=dict)
    groupings: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def combine(self, weights: Mapping[str, float], grid: Grid) -> Floats:
        """K′β in every cell, for a β that is zero where it is not named."""
        total = np.zeros(grid.shape)
        for term, weight in weights.items():
            total += weight if term == BASELINE else weight * self.terms[term]
        return total


def groups(codes: Ints) -> Heterogeneity:
    """Each unit's group, from g01 (code 0, the level left out) upwards."""
    levels = [f"g{code + 1:02}" for code in range(codes.max() + 1)]
    labels = np.array(levels)[codes]
    return Heterogeneity(
        columns={"group": labels},
        terms={f"group={level}": labels == level for level in levels[1:]},
        groupings={"group": labels},
        settings={"heterogeneity": ["group"], "reference": {"group": levels[0]}},
    )


def equal_groups(grid: Grid, count: int) -> Heterogeneity:
    return groups(np.arange(grid.units) % count)


def modifiers(rng: np.random.Generator, grid: Grid, count: int) -> Heterogeneity:
    """Continuous, time-varying columns x1, x2, …; neighbours have correlation 0.5."""
    values = persistent_columns(rng, grid, count, persistence=0.5, correlation=0.5)
    columns = {f"x{number}": column for number, column in enumerate(values, start=1)}
    return Heterogeneity(columns=columns, terms=columns, settings={"heterogeneity": list(columns)})


def hierarchy(tree: Mapping[str, Sequence[str]], leaves: Ints) -> Heterogeneity:
    """Departments and their categories, given each unit's leaf. Every parent's first child is left out."""
    pairs = np.array([(parent, child) for parent, children in tree.items() for child in children])
    departments, categories = pairs[leaves].T
    paths = np.array([" / ".join(pair) for pair in pairs])[leaves]
    first_department, *other_departments = tree
    coded_paths = [f"{parent} / {child}" for parent, children in tree.items() for child in children[1:]]
    return Heterogeneity(
        columns={"department": departments, "category": categories},
        terms={f"department={name}": departments == name for name in other_departments}
        | {f"category={path}": paths == path for path in coded_paths},
        groupings={"department": departments, "category": paths},
        settings={
            "hierarchy": ["department", "category"],
            "reference": {
                "department": first_department,
                "category": [children[0] for children in tree.values()],
            },
        },
    )
