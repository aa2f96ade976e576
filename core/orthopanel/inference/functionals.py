"""Everything that is reported is a linear function a′β. This lists the a's, table by table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from orthopanel.arrays import Flags, Floats, Ints
from orthopanel.config.models import Contrast
from orthopanel.design.modifiers import Modifiers
from orthopanel.errors import ConfigError, did_you_mean

OVERALL = "overall"
ALL_ROWS = "all"
_NO_VARIATION = {
    1: "the treatment never varies in this group",
    2: "the controls fit the treatment exactly in this group",
}


@dataclass(frozen=True)
class Functionals:
    """The rows of one table: their labels, their a's, and why any is unknown."""

    labels: dict[str, list[Any]]
    weights: sparse.csr_array
    known: Flags
    notes: list[str | None]

    def __len__(self) -> int:
        return len(self.known)


@dataclass(frozen=True)
class Coding:
    """How the columns of K, for each treatment, map to β."""

    treatments: list[str]
    modifiers: Modifiers
    # (Treatments, then main effects) × columns of K: the entry of β, or −1.
    position: Ints
    active: Flags
    blind_spots: Floats
    # Treatments × columns of K: why a level has no effect, or 0.
    unusable: Ints

    def spread_out(self, treatment: int, weights: sparse.csr_array) -> sparse.csr_array:
        """Weights on the columns of K, as weights on β."""
        columns = np.flatnonzero(self.position[treatment] >= 0)
        places = (columns, self.position[treatment, columns])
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
        weights = sparse.vstack(pieces, format="csr") if pieces else sparse.csr_array((0, len(self.active)))
        if len(self.blind_spots):
            blind = np.abs(weights @ self.blind_spots.T) > 1e-6 * (abs(weights) @ np.abs(self.blind_spots.T))
            tangled = (
                "not identified: it cannot be told apart from another treatment or from the left-out level"
            )
            reasons = [
                reason or (tangled if flag else None)
                for reason, flag in zip(reasons, blind.any(axis=1), strict=True)
            ]
        notes = [reason or remark for reason, remark in zip(reasons, remarks or reasons, strict=True)]
        return Functionals(
            labels, weights, np.array([reason is None for reason in reasons], dtype=bool), notes
        )


def coefficient_functionals(coding: Coding) -> Functionals:
    """On the data's own scale: the baseline is the effect where the rest of K is zero."""
    modifiers = coding.modifiers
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
        if coding.active[coding.position[k, j]]
        else _NO_VARIATION.get(coding.unusable[k, j], "redundant: it is constant or repeats other terms")
        for k in range(len(coding.treatments))
        for j in coded
    ]
    labels = {
        "treatment": [name for name in coding.treatments for _ in coded],
        "term": [modifiers.terms[j] for j in coded] * len(coding.treatments),
    }
    return coding.table(
        labels, [coding.spread_out(k, weights) for k in range(len(coding.treatments))], reasons
    )


def main_effect_functionals(coding: Coding) -> Functionals:
    """The group Lasso's coefficients on K itself, at the mean of each treatment."""
    columns = np.flatnonzero(coding.position[-1] >= 0)
    reasons = [
        None if coding.active[coding.position[-1, j]] else "no residual is left of it" for j in columns
    ]
    picks = sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)),
        shape=(len(columns), coding.modifiers.size),
    )
    return coding.table(
        {"term": [coding.modifiers.terms[j] for j in columns]}, [coding.spread_out(-1, picks)], reasons
    )


def effect_functionals(
    coding: Coding, modifier_sums: list[sparse.csr_array], rows: Ints, live_rows: Ints
) -> Functionals:
    """The mean of K′β over all rows, and over each level's."""
    groupings = coding.modifiers.groupings
    pieces, reasons, remarks = [], [], []
    for k, (sums, live) in enumerate(zip(modifier_sums, live_rows, strict=True)):
        weight = sums[:, [0]].toarray().ravel()
        pieces.append(coding.spread_out(k, sparse.diags_array(1 / np.where(live > 0, weight, np.inf)) @ sums))
        for j, (total, kept) in enumerate(zip(rows.tolist(), live.tolist(), strict=True)):
            why = _NO_VARIATION.get(
                coding.unusable[k, j], "the treatment has no variation left in this group"
            )
            reasons.append(None if kept else why if total else "all of this group's rows were dropped")
            remarks.append(
                f"leaves out {total - kept:,} rows whose effect is not identified" if kept < total else None
            )
    copies = len(coding.treatments)
    labels = {
        "treatment": [name for name in coding.treatments for _ in rows],
        "by": [OVERALL, *(grouping.name for grouping in groupings for _ in grouping.labels)] * copies,
        "group": [ALL_ROWS, *(label for grouping in groupings for label in grouping.labels)] * copies,
        "rows": rows.tolist() * copies,
    }
    return coding.table(labels, pieces, reasons, remarks)


def difference_functionals(coding: Coding, effects: Functionals, live_rows: Ints) -> Functionals:
    """Each group's effect less the overall one. A group that holds all the rows has no difference."""
    width = live_rows.shape[1]
    overall = np.arange(len(effects)) // width * width
    rows = live_rows.ravel()
    chosen = np.flatnonzero(effects.known & effects.known[overall] & (rows < rows[overall]))
    labels = {key: [effects.labels[key][row] for row in chosen] for key in ("treatment", "by", "group")}
    return coding.table(
        labels, [effects.weights[chosen] - effects.weights[overall[chosen]]], [None] * len(chosen)
    )


def contrast_functionals(
    coding: Coding, contrasts: Mapping[str, Contrast], effects: Functionals, coefficients: Functionals
) -> Functionals:
    labels: dict[str, list[Any]] = {"treatment": [], "contrast": []}
    pieces, reasons = [], []
    if not contrasts:
        return coding.table(labels, [], [])
    names = (
        effect_names(coding.modifiers),
        [coding.modifiers.terms[j] for j in np.flatnonzero(coding.modifiers.coded)],
    )
    for k, treatment in enumerate(coding.treatments):
        for name, contrast in contrasts.items():
            if contrast.treatment not in (None, treatment):
                continue
            total, reason = np.zeros(len(coding.active)), None
            for table, known, chosen in zip(
                (effects, coefficients), names, contrast_rows(name, contrast, coding.modifiers), strict=True
            ):
                for row, weight in chosen.items():
                    total += weight * table.weights[[k * len(known) + row]].toarray().ravel()
                    if weight and not table.known[k * len(known) + row]:
                        reason = f"'{known[row]}' is not identified"
            labels["treatment"].append(treatment)
            labels["contrast"].append(name)
            pieces.append(sparse.csr_array(total[None, :]))
            reasons.append(reason)
    return coding.table(labels, pieces, reasons)


def effect_names(modifiers: Modifiers) -> list[str]:
    return [OVERALL, *modifiers.terms[1 : modifiers.first_continuous]]


def contrast_rows(name: str, contrast: Contrast, modifiers: Modifiers) -> list[dict[int, float]]:
    """The contrast's weights on the rows of one treatment's effects, and of its coefficients."""
    terms = [modifiers.terms[j] for j in np.flatnonzero(modifiers.coded)]
    chosen = []
    for key, weights, known in (
        ("effects", contrast.effects, effect_names(modifiers)),
        ("coefficients", contrast.coefficients, terms),
    ):
        for label in weights:
            if label not in known:
                hint = did_you_mean(label, known) or f" They look like '{known[-1]}'."
                raise ConfigError(
                    f"inference.contrasts.{name}.{key}: there is no '{label}' among the {key}.{hint}"
                )
        chosen.append({known.index(label): weight for label, weight in weights.items()})
    return chosen
