"""Controls that repeat another column. Left in, they would change the penalty and so the result."""

import numpy as np

from orthopanel._base.notices import Notice, name_some
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import ColumnRoles, Control
from orthopanel.data.columns.summaries import Spread
from orthopanel.errors import DataError

_TOLERANCE = 1e-9


def without_duplicates(
    roles: ColumnRoles, spreads: dict[str, Spread], groupings: dict[str, Grouping]
) -> tuple[list[Control], list[Notice]]:
    """Columns are compared by their fingerprints, which no change of units or of labels alters."""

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
