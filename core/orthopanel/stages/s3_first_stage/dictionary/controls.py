"""Sorts out the controls that a Lasso must not be left to select from: copies, and those with many levels.

A copy of another column would change the penalty, and so the result. And a Lasso drops each level whose
effect could be noise. With L levels on n rows, those it drops leave a bias of order L / n, against a standard
error of order 1 / √n. So from √n levels on, every level gets an effect.
"""

import math
from collections.abc import Mapping

import numpy as np

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import ColumnRoles, Control
from orthopanel.data.columns.summaries import Spread
from orthopanel.errors import DataError

_TOLERANCE = 1e-9
# A month or a weekday stays an ordinary control, however small the panel.
_FEWEST_LEVELS = 30
# The levels are solved for in one dense matrix, in a time that grows with their cube.
MOST_LEVELS = 4_000


def without_duplicates(
    roles: ColumnRoles, spreads: dict[str, Spread], groupings: dict[str, Grouping]
) -> tuple[list[Control], list[Notice]]:
    """Return the controls less those that copy another, and a note that names the copies.

    Columns are compared by their fingerprints, which no change of units or of labels alters. Raises
    `DataError` if a control is a copy of the outcome.
    """

    def fingerprint(name: str) -> list[float] | None:
        if name in groupings:
            return None if groupings[name].size == 1 else [groupings[name].fingerprint, -1.0]
        return None if spreads[name].is_constant else spreads[name].fingerprint

    single = [control for control in roles.controls if len(control.columns) == 1]
    # Of two copies, the one that the effect depends on stays, then the unpenalised one, then the first.
    single.sort(key=lambda control: (not roles.is_modifier(control), not control.is_own_lag))
    single = [
        Control([roles.outcome], True, True),
        *(each for each in single if fingerprint(each.columns[0])),
    ]
    prints = np.array([fingerprint(control.columns[0]) for control in single])
    repeated: dict[str, str] = {}
    for position, control in enumerate(single):
        name = control.columns[0]
        close = (
            np.abs(prints[:position] - prints[position]).max(axis=1)
            <= _TOLERANCE * np.abs(prints[position]).max()
        )
        for earlier in (single[each] for each in np.flatnonzero(close)):
            if earlier is single[0]:
                raise DataError(
                    f"'{name}' is a copy of the outcome '{roles.outcome}', so it cannot be a control. Remove "
                    "it."
                )
            if (
                not roles.is_modifier(control)
                and earlier.in_treatment >= control.in_treatment
                and earlier.in_outcome >= control.in_outcome
            ):
                repeated.setdefault(name, earlier.columns[0])
    kept = [
        control
        for control in roles.controls
        if len(control.columns) > 1 or control.columns[0] not in repeated
    ]
    pairs = name_some([f"{name} (of {original})" for name, original in repeated.items()])
    return kept, [
        Notice("duplicate_control", f"Copies, so not used as controls: {pairs}.")
    ] if repeated else []


def many_level_controls(
    controls: list[Control],
    roles: ColumnRoles,
    groupings: Mapping[str, Grouping],
    rows: int,
    within_units: bool,
) -> tuple[list[Control], list[Notice]]:
    """Return the categorical controls whose every level gets an effect, and a warning of any too large.

    `within_units` says that unit effects already absorb the controls that are constant in a unit.
    """
    in_full: list[Control] = []
    too_large: list[Control] = []
    for control in controls:
        if roles.is_modifier(control) or not groupings.keys() >= set(control.columns):
            continue
        if within_units and not any(groupings[name].varies_in_unit for name in control.columns):
            continue
        levels = math.prod(groupings[name].size for name in control.columns)
        if levels >= max(_FEWEST_LEVELS, math.sqrt(rows)):
            (in_full if levels <= MOST_LEVELS else too_large).append(control)
    message = (
        f"These controls have over {MOST_LEVELS:,} levels, too many to fit them all: "
        f"{name_some([':'.join(each.columns) for each in too_large])}. The Lasso drops the weak ones, which "
        "can bias the effects. Merge levels, or use model.time_effects for a control that marks periods."
    )
    return in_full, [Notice("too_many_levels", message)] if too_large else []
