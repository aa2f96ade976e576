"""Each row's residuals of the later outcomes and treatments, from the fold that holds the row out."""

import numpy as np

from orthopanel._base.arrays import Floats, Ints
from orthopanel.design.dictionary import Dictionary, residual_column
from orthopanel.design.leads import LeadResiduals, at_horizon, periods_ahead, with_later_targets
from orthopanel.design.local_effects import LocalEffects
from orthopanel.design.moment import ResidualPartition, combined_instruments
from orthopanel.runtime.workspace import Part, PartStore


def write_leads(
    dictionary: Dictionary,
    coefficients: list[Floats],
    calendar: Ints,
    store: PartStore,
    prefix: str,
    partition: ResidualPartition,
) -> Part:
    """Like Ỹ, each is predicted at p̂, so that it keeps the effect of V̂."""
    panel, split, treatments = partition.panel, partition.split, [each.name for each in dictionary.targets]
    arrays, stored = (
        dictionary.read(panel.part),
        partition.residuals.load([residual_column(each.name) for each in dictionary.design.equations]),
    )
    _, own_fold, keep = split.held_out(arrays, panel.first_row)
    kept = slice(None) if keep is None else keep
    fold, ahead = split.fold_of(arrays, panel.first_row), periods_ahead(arrays, calendar)
    residual, instrument = np.zeros((2, len(treatments), arrays.count))
    residual[:, kept] = instrument[:, kept] = stored.select(map(residual_column, treatments)).to_numpy().T
    if names := [each.name for each in dictionary.instruments]:
        instrument[:, kept] = combined_instruments(stored, names, partition.instrument_weights, own_fold)

    # All rows serve every horizon, which spares copying them. Those that do not reach it have no weight.
    later = with_later_targets(dictionary)
    layout, now = later.design.layout, arrays.with_numbers(at_horizon(later, arrays, 0))
    actual = now.rows(layout)
    expected = {name: arrays.numbers[name] - each for name, each in zip(treatments, residual, strict=True)}
    predicted = now.with_numbers(expected).rows(layout)
    instruments = np.zeros((len(treatments), len(coefficients), arrays.count))
    residuals = np.zeros((len(treatments) + 1, len(coefficients), arrays.count))
    for place, of_equations in enumerate(coefficients):
        reaches = ahead > place
        if not reaches.any():
            break
        targets = at_horizon(later, arrays, place + 1)
        layout.refill(actual, arrays.numbers, targets)
        spells = later.windows.spells_among(arrays, reaches) if later.windows else None
        local = LocalEffects.of(layout, actual, spells) if spells else None
        for out, equation, own in zip(residuals, later.design.equations, of_equations, strict=True):
            index = layout.predict(predicted, own, fold)
            if local:
                index += local.values(equation.target, own, fold)
            np.subtract(
                targets[equation.name], equation.prediction(index, False), out=out[place], where=reaches
            )
        np.copyto(instruments[:, place], spells.within(instrument) if spells else instrument, where=reaches)
    found = LeadResiduals(
        instruments[..., kept], residuals[-1][:, kept], residuals[:-1][..., kept], ahead[kept]
    )
    return store.put(f"{prefix}later/part-{panel.number:05d}", found.frame())
