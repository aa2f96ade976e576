"""Finds when each unit adopts a treatment of 0 and 1, and which rows an event study must leave out."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Additive, Ints, add_up
from orthopanel._base.cells import run_starts
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.event_study import conflicts
from orthopanel.config.models import Config
from orthopanel.design.adoption import UNLINKED, Adoption
from orthopanel.design.reader import TIME_CELL, Reader
from orthopanel.errors import DataError
from orthopanel.runtime.workspace import Part, Workspace
from orthopanel.stages.s1_panel import Panel

ALWAYS_TREATED = "unit is treated in all its rows (event study)"
NO_COMPARISON = "no untreated row to compare with (event study)"


@dataclass(frozen=True)
class _Survey:
    """What some partitions' treatment looks like."""

    # A row for each unit: its code, first treated period, last untreated period or −1, and first time cell.
    units: Ints
    # Time cells × time cells: which follow each other among a unit's untreated rows.
    links: sparse.csr_array
    # The first row that breaks the pattern: its unit, its period and its treatment.
    fault: tuple[int, int, float] | None

    def __add__(self, other: "_Survey") -> "_Survey":
        return _Survey(
            np.vstack([self.units, other.units]), self.links + other.links, self.fault or other.fault
        )


@dataclass(frozen=True)
class RowCounts(Additive):
    """Counts of an event study's rows."""

    # For each time cell: its untreated rows, its treated rows with an effect, and the other treated rows of
    # units that were once untreated.
    untreated: Ints
    compared: Ints
    unlinked: Ints


def _survey_part(reader: Reader, cells: int, part: Part) -> _Survey:
    arrays = reader.read(part)
    (treatment,), unit, cell = arrays.numbers.values(), arrays.unit, arrays.codes[TIME_CELL]
    period, is_on, same_unit = arrays.period.astype(np.int64), treatment == 1, unit[1:] == unit[:-1]
    faulty = np.flatnonzero(~is_on & ((treatment != 0) | np.append(False, is_on[:-1] & same_unit)))
    fault = next(((int(unit[row]), int(period[row]), float(treatment[row])) for row in faulty), None)
    firsts, follows = run_starts(unit), same_unit & ~is_on[1:]
    start = np.minimum.reduceat(np.where(is_on, period, reader.periods), firsts)
    last = np.maximum.reduceat(np.where(is_on, -1, period), firsts)
    pairs = cell[:-1][follows], cell[1:][follows]
    links = sparse.csr_array((np.ones(len(pairs[0])), pairs), (cells, cells))
    return _Survey(np.column_stack([unit[firsts], start, last, cell[firsts]]), links, fault)


def _survey(panel: Panel, treatment: str, workspace: Workspace) -> _Survey:
    survey = partial(_survey_part, panel.reader([treatment], []), int(np.prod(panel.time_cell_shape)))
    return add_up(workspace.map("adoption", survey, panel.parts))


def find_adoption(panel: Panel, workspace: Workspace) -> Adoption:
    """Raises `DataError` unless the treatment is 0 and then 1 in every unit."""
    from scipy.sparse.csgraph import connected_components

    assert panel.timeline is not None
    (treatment,) = panel.roles.treatments
    survey, periods = _survey(panel, treatment, workspace), len(panel.period_rows)
    if survey.fault:
        unit, period, value = survey.fault
        row = f"for {_unit_names(panel, np.array([unit]))} in {panel.timeline.labels[period]}"
        raise DataError(
            f"model.event_study needs a treatment of 0 and 1, but '{treatment}' is {value:g} {row}. Make "
            f'one in data.derive, such as adopted: "{treatment} > 0", and name it as model.treatment.'
            if value
            else f"model.event_study needs a treatment that stays on, but '{treatment}' goes back to 0 "
            f"{row}. Leave out the units that switch back with data.where, or set model.event_study: false."
        )
    units, first, last, cell = survey.units.T
    cell_set = connected_components(survey.links, directed=False)[1]
    start, unit_set = np.full(panel.unit_count, periods), np.full(panel.unit_count, UNLINKED)
    start[units], unit_set[units] = first, np.where(last >= 0, cell_set[cell], UNLINKED)
    # A period in which no unit has a row is no gap.
    place, is_dated = np.cumsum(np.append(panel.period_rows > 0, False)), np.zeros(len(start), dtype=bool)
    is_dated[units] = (last >= 0) & (first < periods) & (place[first] == place[last] + 1)
    return Adoption(start, is_dated, unit_set, cell_set, panel.timeline.numbers)


def count_rows(panel: Panel, adoption: Adoption, workspace: Workspace) -> RowCounts:
    """Raises `DataError` if no treated row can be compared."""
    counts = add_up(workspace.map("count", partial(_count_part, panel.reader([], []), adoption), panel.parts))
    if not counts.compared.any():
        finer = " Or use coarser model.time_effects." if panel.roles.time_cells else ""
        raise DataError(
            f"model.event_study has nothing to compare: no unit adopts '{panel.roles.treatments[0]}' after "
            "an untreated period while another stays untreated. Add earlier periods, or units that adopt "
            f"later or never.{finer}"
        )
    return counts


def _count_part(reader: Reader, adoption: Adoption, part: Part) -> RowCounts:
    arrays = reader.read(part)
    unlinked = ~adoption.linked(arrays) & (adoption.unit_set[arrays.unit] != UNLINKED)
    kinds = adoption.untreated(arrays), adoption.compared(arrays), unlinked
    return RowCounts(
        *(np.bincount(arrays.codes[TIME_CELL][k], minlength=len(adoption.cell_set)) for k in kinds)
    )


def describe_adoption(panel: Panel, adoption: Adoption, counts: RowCounts) -> list[Notice]:
    """Notes on the design, and on the units and periods that it leaves out."""
    assert panel.timeline is not None
    periods, has_untreated = len(adoption.calendar), adoption.unit_set != UNLINKED
    adopts = adoption.start < periods
    messages = {
        "event_study": f"An event study: {np.count_nonzero(adopts & has_untreated):,} units adopt and "
        f"{np.count_nonzero(~adopts & has_untreated):,} never do. Effects are averages over "
        f"{counts.compared.sum():,} treated rows. Each unit has one level for all time and each period an "
        f"effect, fitted with any controls by least squares on the {counts.untreated.sum():,} untreated "
        "rows. No windows, trends, histories, penalties or cross-fitting are used, so the settings of "
        "folds, first_stage and debias have no effect."
    }
    if len(always := np.flatnonzero(adopts & ~has_untreated)):
        messages["always_treated"] = (
            f"These units are treated from their first row, so nothing shows their untreated level, and they "
            f"are left out: {_unit_names(panel, always)}."
        )
    if len(lost := np.flatnonzero(counts.unlinked.reshape(-1, periods).any(axis=0))):
        labels = [panel.timeline.labels[period] for period in lost]
        messages["no_comparison"] = (
            f"{counts.unlinked.sum():,} treated rows have no untreated unit to be compared with, so their "
            f"effect is not identified, and they are left out. They are in these periods: "
            f"{name_some(labels, 12)}."
        )
    if len(undated := np.flatnonzero(adopts & has_untreated & ~adoption.is_dated)):
        messages["undated_adoption"] = (
            "These units have no row in the period before their first treated one, so their date of adoption "
            "is not known. They count in the effects, but not in the path by time since adoption: "
            f"{_unit_names(panel, undated)}."
        )
    return [Notice(code, message) for code, message in messages.items()]


def _unit_names(panel: Panel, units: Ints) -> str:
    assert panel.units is not None
    names = [" / ".join(map(str, row)) for row in panel.units[units[:4]].rows()]
    return f"{' / '.join(panel.units.columns)} {name_some(names + [''] * (len(units) - len(names)))}"


def staggered_warnings(panel: Panel, config: Config, workspace: Workspace) -> list[Notice]:
    """Warn of each treatment that turns on and stays on, unless one date of adoption fits all units."""
    warnings = []
    for name in panel.roles.treatments if panel.timeline and panel.units is not None else ():
        if (panel.spreads[name].low, panel.spreads[name].high) != (0, 1):
            continue
        survey = _survey(panel, name, workspace)
        _, first, last, _ = survey.units.T
        switches = (last >= 0) & (first < len(panel.period_rows))
        if survey.fault or not switches.any() or last[switches].max() < first[switches].min():
            continue
        obstacles = " and ".join(conflicts(config))
        message = (
            f"Units adopt '{name}' at different times and keep it. This model takes its effect to be the "
            "same at every time since adoption, and uses early adopters as controls for late ones. If the "
            "effect grows or fades, the estimate can be far from its average, even in sign. Set "
            f"model.event_study: true{f', and remove {obstacles}' if obstacles else ''}."
        )
        warnings.append(Notice("staggered_adoption", message))
    return warnings
