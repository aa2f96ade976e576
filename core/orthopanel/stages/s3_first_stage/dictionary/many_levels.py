"""Categorical controls with too many levels for a Lasso, which get an effect for every level instead.

A Lasso drops each level whose effect could be noise. With L levels on n rows, those it drops leave a bias of
order L / n, against a standard error of order 1 / √n. So it is safe only while L is below √n.
"""

import math
from collections.abc import Mapping

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import ColumnRoles, Control

# A month or a weekday stays an ordinary control, however small the panel.
_FEWEST_LEVELS = 30
# The levels are solved for in one dense matrix, in a time that grows with their cube.
MOST_LEVELS = 4_000


def many_level_controls(
    controls: list[Control],
    roles: ColumnRoles,
    groupings: Mapping[str, Grouping],
    rows: int,
    within_units: bool,
) -> tuple[list[Control], list[Notice]]:
    """Those to fit in full, and a warning of any that are too large for that."""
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
