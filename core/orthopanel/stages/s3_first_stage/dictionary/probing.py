"""Looks over all rows for the groups in which no effect can be estimated."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.data.columns.roles import Control
from orthopanel.design.dictionary import CONSTANT, FITTED, NO_INSTRUMENT, ONLY_ZEROS, Dictionary
from orthopanel.design.log_link import RELATIVE_MEAN
from orthopanel.design.reader import Reader
from orthopanel.design.windows import Windows
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel
from orthopanel.stages.s3_first_stage.dictionary.variation import MOST_CONTROLS, Variation, VariationProbe


@dataclass(frozen=True)
class Usability:
    """Of one grouping: treatments × levels."""

    # Zero, or why the level has no effect.
    reasons: Ints
    relative_noise: Floats


def probe_groups(
    panel: Panel, windows: Windows | None, controls: list[Control], workspace: Workspace
) -> list[Usability]:
    """One for each grouping. A treatment or an instrument with no variation anywhere is an error."""
    overall, *by_level = _measure(panel, windows, controls, None, workspace)
    roles, count = panel.roles, len(panel.roles.treatments)
    for position, name in enumerate([*roles.treatments, *roles.instruments]):
        _require_variation(
            overall, position, f"{'treatment' if position < count else 'instrument'} '{name}'", windows
        )
    found = []
    for each in by_level:
        reasons = CONSTANT * each.constant + FITTED * each.fitted_exactly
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
    """The dictionary's `unusable`, with the groups whose treatment varies only in rows that say nothing."""
    variations = _measure(panel, dictionary.windows, controls, dictionary, workspace)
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


def _require_variation(overall: Variation, position: int, subject: str, windows: Windows | None) -> None:
    if overall.constant[position, 0] and windows and windows.length:
        raise DataError(
            f"The {subject} never varies within a unit's window of {windows.length} periods, so "
            "local effects leave nothing of it. Set model.window: all."
        )
    if overall.constant[position, 0]:
        raise DataError(
            f"The {subject} never varies within a unit, so unit effects leave nothing of it. "
            "If comparing units is valid here, set model.unit_effects: none."
        )
    if overall.fitted_exactly[position, 0]:
        raise DataError(f"The controls fit the {subject} exactly. Remove the ones that determine it.")


def _measure(
    panel: Panel,
    windows: Windows | None,
    offered: list[Control],
    fitted: Dictionary | None,
    workspace: Workspace,
) -> list[Variation]:
    """For all rows, and then each grouping. `fitted` leaves out the rows that its exponential mean does."""
    roles = panel.roles
    probed = [*roles.treatments, *roles.instruments]
    within_units = windows is not None
    plain = [c for c in offered if len(c.columns) == 1 and c.in_treatment and c.columns[0] in panel.spreads]
    plain = [c for c in plain if not panel.spreads[c.columns[0]].is_constant]
    varying = [c for c in plain if panel.spreads[c.columns[0]].varies_in_unit or not within_units]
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
        windows=windows,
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
