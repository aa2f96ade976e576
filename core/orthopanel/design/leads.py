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
# The later target that is the held controls' part of the later outcome.
_HELD = "(held controls)"
_OUTCOMES = ("outcome", "net_outcome")


def periods_ahead(arrays: Arrays, calendar: Ints) -> Ints:
    """For each row, the number of periods that follow it in its unit without a gap."""
    continues = (arrays.unit[1:] == arrays.unit[:-1]) & (np.diff(calendar[arrays.period]) == 1)
    ends = np.flatnonzero(np.append(~continues, True))
    return np.repeat(ends, np.diff(ends, prepend=-1)) - np.arange(arrays.count)


def with_later_targets(dictionary: Dictionary) -> Dictionary:
    """The dictionary whose equations regress each later treatment, and the later outcome, on (P · K, X).

    With held controls, their part of the later outcome has an equation too, after the treatments'.
    """
    design, layout = dictionary.design, dictionary.design.layout
    variables, terms, equations = list(layout.variables), list(layout.terms), []
    centres = {_LATER + each.name: each.centre for each in dictionary.targets}
    centres |= {_HELD: 0.0} if dictionary.held_controls else {}
    for column, (name, centre) in enumerate(centres.items(), layout.size):
        terms.append(Term(len(variables), 0, column, column + 1))
        variables.append(Variable((name,), (centre,)))
        equations.append(replace(design.outcome, name=name, target=column, centre=centre))
    design = replace(
        design,
        layout=Layout(variables, layout.factors, terms),
        partner=np.append(design.partner, [-1] * len(equations)),
        treatments=equations,
    )
    return replace(dictionary, design=design)


def at_horizon(later: Dictionary, arrays: Arrays, horizon: int) -> dict[str, Floats]:
    """Return the later targets by name: each row's treatments and outcome `horizon` periods on.

    `later` comes from `with_later_targets`. The values mean nothing in rows that do not reach the horizon.
    """
    outcome = later.design.outcome.name
    sources = {_LATER + each.name: each.name for each in later.targets} | {outcome: outcome}
    values = {name: np.roll(arrays.numbers[source], -horizon) for name, source in sources.items()}
    if later.held_controls:
        values[_HELD] = later.held_controls.later_effect(arrays, horizon)
    return values


@dataclass(frozen=True)
class LeadResiduals:
    """Residuals at each horizon, with zeros where a row does not reach the horizon."""

    # Treatments × horizons × rows: V̂, or Z̃ with instruments, less its local effects among the horizon's rows.
    instruments: Floats
    # (1 or 2) × horizons × rows: the residual of the outcome that many periods later. Projections take the
    # first and one-off responses the last, which lacks the part of any held controls.
    outcomes: Floats
    # Treatments × horizons × rows: the residuals of the later treatments.
    treatments: Floats
    periods_ahead: Ints

    def frame(self) -> pl.DataFrame:
        """Return the residuals as a table to store, with a column for each series and horizon.

        Single precision halves the largest files of a run, and is far finer than any standard error.
        """
        series = dict(zip(_OUTCOMES, self.outcomes, strict=False))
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
        """Load the residuals that `frame` stored, and put the given ones before them as horizon zero."""
        frame = part.load()
        outcomes = [name for name in _OUTCOMES if f"{name}_1" in frame.columns]
        horizons = range(1, (frame.width - 1) // (len(outcomes) + 2 * len(treatments)) + 1)

        def path(name: str, now: Floats) -> list[Floats]:
            return [now, *(frame[f"{name}_{horizon}"].to_numpy() for horizon in horizons)]

        return cls(
            np.array([path(f"instrument{k}", now) for k, now in enumerate(instruments)], dtype=float),
            np.array([path(name, outcome) for name in outcomes], dtype=float),
            np.array([path(f"treatment{k}", now) for k, now in enumerate(treatments)], dtype=float),
            frame["periods_ahead"].to_numpy(),
        )
