"""A treatment that turns on and stays on: when each unit adopts it, and which rows can be compared.

An event study learns from the untreated rows, and holds out the treated. A treated row can be predicted only
if untreated rows link its unit to its period, directly or through other units and periods.
"""

from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Ints
from orthopanel.design.reader import TIME_CELL, Arrays

# The linked set of a unit that has no untreated row.
UNLINKED = -1


@dataclass(frozen=True)
class Adoption:
    """Each unit's place in the roll-out. Periods are positions in the panel's timeline."""

    # For each unit: its first treated period, or the number of periods if it has none.
    start: Ints
    # Whether it has a row in the period before that. After a gap, the date of adoption is not known.
    is_dated: Flags
    # The set that untreated rows link each unit to, and each time cell.
    unit_set: Ints
    cell_set: Ints
    # Each period's number in the calendar.
    calendar: Ints

    def untreated(self, arrays: Arrays) -> Flags:
        """The rows that the first stage learns from."""
        return arrays.period < self.start[arrays.unit]

    def linked(self, arrays: Arrays) -> Flags:
        """The rows whose untreated outcome is identified. They include all untreated rows."""
        return self.unit_set[arrays.unit] == self.cell_set[arrays.codes[TIME_CELL]]

    def compared(self, arrays: Arrays) -> Flags:
        """The treated rows that have an effect."""
        return self.linked(arrays) & ~self.untreated(arrays)

    def since(self, arrays: Arrays) -> Ints:
        """Steps of the calendar since the unit's first treated row. It is zero for units that never adopt."""
        start = self.start[arrays.unit]
        return (
            self.calendar[arrays.period] - self.calendar[np.where(self.adopts(arrays), start, arrays.period)]
        )

    def adopts(self, arrays: Arrays) -> Flags:
        """The rows of units that are treated at some time."""
        return self.start[arrays.unit] < len(self.calendar)
