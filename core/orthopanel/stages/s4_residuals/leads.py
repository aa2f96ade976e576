"""Each row's residuals of the later outcomes and treatments, from the fold that holds the row out."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.dictionary import Dictionary, residual_column
from orthopanel.design.leads import LeadDictionary, LeadResiduals, periods_ahead
from orthopanel.design.moment import ResidualPartition, combined_instrument
from orthopanel.runtime.workspace import Part, PartStore
from orthopanel.stages.s4_residuals.predicting import Job, LinearPart


def write_leads(
    dictionary: Dictionary,
    coefficients: list[Floats],
    calendar: Ints,
    store: PartStore,
    prefix: str,
    partition: ResidualPartition,
) -> Part:
    """Like Ỹ, each is predicted at p̂, so that it keeps the effect of V̂."""
    panel, split, (treatment,) = partition.panel, partition.split, dictionary.targets
    arrays, stored = (
        dictionary.read(panel.part),
        partition.residuals.load([residual_column(each.name) for each in dictionary.design.equations]),
    )
    _, own_fold, keep = split.held_out(arrays, panel.first_row)
    kept = slice(None) if keep is None else keep
    fold, ahead = split.fold_of(arrays, panel.first_row), periods_ahead(arrays, calendar)
    residual, instrument = np.zeros((2, arrays.count))
    residual[kept] = instrument[kept] = stored.get_column(residual_column(treatment.name)).to_numpy()
    if names := [each.name for each in dictionary.instruments]:
        instrument[kept] = combined_instrument(stored, names, partition.instrument_weights, own_fold)

    instruments, treatments, outcomes = np.zeros((3, len(coefficients), arrays.count))
    for place, of_equations in enumerate(coefficients):
        rows = np.flatnonzero(ahead > place)
        if len(rows) == 0:
            break
        leads = LeadDictionary.of(dictionary, place + 1, calendar)
        later, equations = leads.later(arrays, rows), leads.design.equations
        spells = dictionary.windows.spells(later) if dictionary.windows else None
        by_name = {equation.name: each for equation, each in zip(equations, of_equations, strict=True)}
        linear = LinearPart(leads.design, by_name, Job(panel, {}, None, None), later, fold[rows], spells)
        linear.move_treatments({treatment.name: later.numbers[treatment.name] - residual[rows]})
        for out, equation in zip((treatments, outcomes), equations, strict=True):
            out[place][rows] = later.numbers[equation.name] - linear.predict(equation, False)
        instruments[place][rows] = spells.within(instrument[rows]) if spells else instrument[rows]
    found = LeadResiduals(instruments[:, kept], outcomes[:, kept], treatments[:, kept], ahead[kept])
    return store.put(f"{prefix}later/part-{panel.number:05d}", found.frame())
