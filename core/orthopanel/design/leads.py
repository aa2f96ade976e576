"""A row's outcome and treatment some periods later, as further targets of the outcome's equation.

A row counts at horizon h if its unit has all of the next h periods. So each horizon's rows are among those of
the one before.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.dictionary import Dictionary
from orthopanel.design.layout import Layout, Term, Variable
from orthopanel.design.reader import Arrays
from orthopanel.runtime.workspace import Part

# Begins the name of a later treatment.
_LATER = "(later) "


def periods_ahead(arrays: Arrays, calendar: Ints) -> Ints:
    """For each row, the number of periods that follow it in its unit without a gap."""
    continues = (arrays.unit[1:] == arrays.unit[:-1]) & (np.diff(calendar[arrays.period]) == 1)
    ends = np.flatnonzero(np.append(~continues, True))
    return np.repeat(ends, np.diff(ends, prepend=-1)) - np.arange(arrays.count)


def with_later_targets(dictionary: Dictionary) -> Dictionary:
    """The dictionary whose equations regress each later treatment, and the later outcome, on (P · K, X)."""
    design, layout = dictionary.design, dictionary.design.layout
    variables, terms, equations = list(layout.variables), list(layout.terms), []
    for column, treatment in enumerate(dictionary.targets, layout.size):
        name = _LATER + treatment.name
        terms.append(Term(len(variables), 0, column, column + 1))
        variables.append(Variable((name,), (treatment.centre,)))
        equations.append(replace(design.outcome, name=name, target=column, centre=treatment.centre))
    design = replace(
        design,
        layout=Layout(variables, layout.factors, terms),
        partner=np.append(design.partner, [-1] * len(equations)),
        treatments=equations,
    )
    return replace(dictionary, design=design)


def at_horizon(later: Dictionary, arrays: Arrays, horizon: int) -> dict[str, Floats]:
    """The values of the later targets. They mean nothing in rows that do not reach the horizon."""
    outcome = later.design.outcome.name
    sources = {_LATER + each.name: each.name for each in later.targets} | {outcome: outcome}
    return {name: np.roll(arrays.numbers[source], -horizon) for name, source in sources.items()}


@dataclass(frozen=True)
class LeadResiduals:
    """Residuals at each horizon, with zeros where a row does not reach the horizon."""

    # Treatments × horizons × rows: V̂, or Z̃ with instruments, less its local effects among the horizon's rows.
    instruments: Floats
    # Horizons × rows: the residual of the outcome that many periods later.
    outcome: Floats
    # Treatments × horizons × rows: the same for the treatments.
    treatments: Floats
    periods_ahead: Ints

    def frame(self) -> pl.DataFrame:
        """Single precision halves the largest files of a run, and is far finer than any standard error."""
        series = {"outcome": self.outcome}
        for number, (instrument, treatment) in enumerate(zip(self.instruments, self.treatments, strict=True)):
            series |= {f"instrument{number}": instrument, f"treatment{number}": treatment}
        columns = {
            f"{name}_{horizon}": values.astype(np.float32)
            for name, each in series.items()
            for horizon, values in enumerate(each, 1)
        }
        return pl.DataFrame({"periods_ahead": self.periods_ahead.astype(np.uint32), **columns})

    @classmethod
    def from_zero(
        cls, part: Part, instruments: list[Floats], outcome: Floats, treatments: list[Floats]
    ) -> "LeadResiduals":
        """The stored horizons, after these residuals of the period itself."""
        frame = part.load()
        horizons = range(1, (frame.width - 1) // (1 + 2 * len(treatments)) + 1)

        def path(name: str, now: Floats) -> list[Floats]:
            return [now, *(frame[f"{name}_{horizon}"].to_numpy() for horizon in horizons)]

        return cls(
            np.array([path(f"instrument{k}", now) for k, now in enumerate(instruments)], dtype=float),
            np.array(path("outcome", outcome), dtype=float),
            np.array([path(f"treatment{k}", now) for k, now in enumerate(treatments)], dtype=float),
            frame["periods_ahead"].to_numpy(),
        )
