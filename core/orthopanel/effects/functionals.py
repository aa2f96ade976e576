"""Every reported estimate is a linear function a′β. This module builds the vectors a for each table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Ints
from orthopanel.design.dictionary import (
    CONSTANT,
    FAINT,
    FITTED,
    NEVER_TREATED,
    NO_INSTRUMENT,
    ONLY_ZEROS,
    SHARED,
)
from orthopanel.design.modifiers import Modifiers

OVERALL = "overall"
ALL_ROWS = "all"
_NO_VARIATION = {
    CONSTANT: "the treatment never varies in this group",
    FITTED: "the controls fit the treatment exactly in this group",
    NO_INSTRUMENT: "no instrument varies beyond the controls in this group",
    SHARED: "the time effects leave nothing of the treatment in this group",
    FAINT: "the regular price moves too little in this group",
    NEVER_TREATED: "this group has no treated row that can be compared",
    ONLY_ZEROS: "the treatment varies only between zeros that the model predicts perfectly",
}


@dataclass(frozen=True)
class Functionals:
    """The estimates a′β of one result table, before they are evaluated.

    `weights` is rows × entries of β, with each row's vector a. `known` flags the rows that are identified,
    and `notes` says why a row is not, or what it leaves out.
    """

    labels: dict[str, list[Any]]
    weights: sparse.csr_array
    known: Flags
    notes: list[str | None]

    def __len__(self) -> int:
        return len(self.known)


@dataclass(frozen=True)
class CoefficientMap:
    """How the columns of K, for each treatment, map to β."""

    treatments: list[str]
    modifiers: Modifiers
    # Treatments × columns of K, and for the main effects the columns of K: the entry of β, or −1.
    position: Ints
    main_effect_position: Ints
    active: Flags
    undetermined_directions: sparse.csr_array
    # Treatments × columns of K: why a level has no effect, or 0.
    unusable: Ints
    # For many groups, β ends with each treatment's overall effect, so that a difference from it is sparse.
    ends_with_overall: bool = False

    def spread_out(self, position: Ints, weights: sparse.csr_array) -> sparse.csr_array:
        """Convert weights on the columns of K into weights on β.

        `position` gives each column's entry of β, or −1 for a column that has none.
        """
        columns = np.flatnonzero(position >= 0)
        places = (columns, position[columns])
        return weights @ sparse.csr_array(
            (np.ones(len(columns)), places), shape=(self.modifiers.size, len(self.active))
        )

    def table(
        self,
        labels: dict[str, list[Any]],
        pieces: list[sparse.csr_array],
        reasons: list[str | None],
        remarks: list[str | None] | None = None,
    ) -> Functionals:
        """Stack `pieces` of weights on β into one table, and mark the rows that are not identified.

        A row is not identified if it has one of the `reasons`, or if a′d ≠ 0 for an undetermined direction d.
        `remarks` are notes for the other rows.
        """
        weights = sparse.vstack(pieces, format="csr") if pieces else sparse.csr_array((0, len(self.active)))
        if (directions := self.undetermined_directions).shape[0]:
            blind = is_undetermined(weights, directions)
            tangled = (
                "not identified: it cannot be told apart from another treatment or from the left-out level"
            )
            reasons = [
                reason or (tangled if flag else None) for reason, flag in zip(reasons, blind, strict=True)
            ]
        notes = [reason or remark for reason, remark in zip(reasons, remarks or reasons, strict=True)]
        return Functionals(
            labels, weights, np.array([reason is None for reason in reasons], dtype=bool), notes
        )


def is_undetermined(weights: sparse.csr_array, directions: sparse.csr_array) -> Flags:
    """Flag the rows a of `weights` that have a′d ≠ 0, beyond rounding, for some row d of `directions`."""
    excess = abs(weights @ directions.T) - 1e-6 * (abs(weights) @ abs(directions.T))
    return (excess > 0).sum(axis=1) > 0


def coefficient_functionals(mapping: CoefficientMap) -> Functionals:
    """Build the rows of the coefficients table.

    They undo the centring of continuous modifiers, so the baseline is the effect where the rest of K is zero.
    """
    modifiers = mapping.modifiers
    coded = np.flatnonzero(modifiers.coded)
    continuous = np.arange(modifiers.first_continuous, modifiers.size)
    places = (
        np.concatenate([np.arange(len(coded)), np.zeros_like(continuous)]),
        np.concatenate([coded, continuous]),
    )
    weights = sparse.csr_array(
        (np.concatenate([np.ones(len(coded)), -modifiers.centres]), places),
        shape=(len(coded), modifiers.size),
    )
    reasons = [
        None
        if mapping.active[mapping.position[k, j]]
        else _NO_VARIATION.get(mapping.unusable[k, j], "redundant: it is constant or repeats other terms")
        for k in range(len(mapping.treatments))
        for j in coded
    ]
    labels = {
        "treatment": [name for name in mapping.treatments for _ in coded],
        "term": [modifiers.terms[j] for j in coded] * len(mapping.treatments),
    }
    return mapping.table(labels, [mapping.spread_out(each, weights) for each in mapping.position], reasons)


def main_effect_functionals(mapping: CoefficientMap) -> Functionals:
    """The group Lasso's coefficients on K itself, at the mean of each treatment."""
    position = mapping.main_effect_position
    columns = np.flatnonzero(position >= 0)
    reasons = [None if mapping.active[position[j]] else "no residual is left of it" for j in columns]
    picks = mapping.spread_out(position, sparse.eye_array(len(position), format="csr")[columns])
    return mapping.table({"term": [mapping.modifiers.terms[j] for j in columns]}, [picks], reasons)


def modifier_means(sums: sparse.csr_array) -> sparse.csr_array:
    """Turn each row of sums Σ w · K into means, by dividing by its first entry, Σ w. Empty rows stay zero."""
    weight = sums[:, [0]].toarray().ravel()
    return sparse.diags_array(1 / np.where(weight > 0, weight, np.inf)) @ sums


def effect_functionals(
    mapping: CoefficientMap, modifier_sums: list[sparse.csr_array], rows: Ints, live_rows: Ints
) -> Functionals:
    """Build the rows of the effects table: the mean of K′β over all rows, and then over each level's rows.

    `modifier_sums` holds, for each treatment, Σ w · K as effects × columns of K. `rows` counts each effect's
    rows, and `live_rows` (treatments × effects) counts those in which the effect is identified.
    """
    groupings = mapping.modifiers.groupings
    pieces, reasons, remarks = [], [], []
    for k, (sums, live) in enumerate(zip(modifier_sums, live_rows, strict=True)):
        weight = sums[:, [0]].toarray().ravel()
        pieces.append(mapping.spread_out(mapping.position[k], modifier_means(sums)))
        for j, (total, kept) in enumerate(zip(rows.tolist(), live.tolist(), strict=True)):
            why = _NO_VARIATION.get(
                mapping.unusable[k, j], "the treatment has no variation left in this group"
            )
            why = "inference.average_by is zero in this group" if kept else why
            if not total and mapping.unusable[k, j] != NEVER_TREATED:
                why = "all of this group's rows were dropped"
            reasons.append(None if weight[j] > 0 else why)
            remarks.append(
                f"leaves out {total - kept:,} rows whose effect is not identified" if kept < total else None
            )
    copies = len(mapping.treatments)
    labels = {
        "treatment": [name for name in mapping.treatments for _ in rows],
        "by": [OVERALL, *(grouping.name for grouping in groupings for _ in grouping.labels)] * copies,
        "group": [ALL_ROWS, *(label for grouping in groupings for label in grouping.labels)] * copies,
        "rows": rows.tolist() * copies,
    }
    return mapping.table(labels, pieces, reasons, remarks)


def difference_functionals(mapping: CoefficientMap, effects: Functionals, live_rows: Ints) -> Functionals:
    """Each group's effect less the overall one. A group that holds all the rows has no difference."""
    width = live_rows.shape[1]
    overall = np.arange(len(effects)) // width * width
    rows = live_rows.ravel()
    chosen = np.flatnonzero(effects.known & effects.known[overall] & (rows < rows[overall]))
    labels = {key: [effects.labels[key][row] for row in chosen] for key in ("treatment", "by", "group")}
    of_overall = effects.weights[::width]
    if mapping.ends_with_overall:
        count, size = of_overall.shape
        of_overall = sparse.eye_array(count, size, k=size - count, format="csr")
    return mapping.table(
        labels, [effects.weights[chosen] - of_overall[chosen // width]], [None] * len(chosen)
    )
