"""The weighted sums of effects that a config names, and joint tests of several of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse, special

from orthopanel._base.arrays import Floats
from orthopanel.config.models import Contrast
from orthopanel.data.columns.groupings import Grouping
from orthopanel.data.columns.roles import ColumnRoles
from orthopanel.design.modifiers import Modifiers
from orthopanel.effects.adjustment import Adjustment
from orthopanel.effects.covariance import Covariance
from orthopanel.effects.functionals import OVERALL, CoefficientMap, Functionals
from orthopanel.effects.tables import Pooled
from orthopanel.errors import ConfigError, did_you_mean

# Contrasts whose correlation matrix has an eigenvalue below this repeat each other.
_REPEATS = 1e-8
_TEST_FIELDS = ("restrictions", "statistic", "degrees_of_freedom", "p_value", "note")


@dataclass(frozen=True)
class ContrastTerm:
    """One effect or coefficient in a contrast, with its weight."""

    label: str
    weight: float
    # `effects` or `coefficients`, and the row of that table.
    key: str
    row: int


@dataclass(frozen=True)
class ContrastRow:
    """One row of the contrasts table. `treatment` lists those that it spans."""

    name: str
    treatment: str
    terms: list[ContrastTerm]


def list_contrasts(
    contrasts: Mapping[str, Contrast], treatments: list[str], modifiers: Modifiers
) -> list[ContrastRow]:
    """The table's rows, by treatment. A contrast that names no treatment has a row for each.

    A label is that of an effect or a coefficient, with `<treatment>: ` in front if it has its own.
    """
    if not contrasts:
        return []
    labels = {
        "effects": [OVERALL, *modifiers.terms[1 : modifiers.first_continuous]],
        "coefficients": [modifiers.terms[j] for j in np.flatnonzero(modifiers.coded)],
    }
    found = []
    for name, contrast in contrasts.items():
        terms = [
            (ContrastTerm(label, weight, key, row), owner)
            for key, weights in (("effects", contrast.effects), ("coefficients", contrast.coefficients))
            for label, weight in weights.items()
            for owner, row in [_find(label, labels[key], treatments, f"inference.contrasts.{name}", key)]
        ]
        defaults = (
            [treatments.index(contrast.treatment)] if contrast.treatment else list(range(len(treatments)))
        )
        unowned = [term.label for term, owner in terms if owner is None]
        if unowned and len(unowned) < len(terms) and len(defaults) > 1:
            raise ConfigError(
                f"inference.contrasts.{name}: '{unowned[0]}' names no treatment, though another label does. "
                f"Write it as '{treatments[0]}: {unowned[0]}', or set the contrast's treatment."
            )
        for default in defaults if unowned else defaults[:1]:
            owners = [default if owner is None else owner for _, owner in terms]
            placed = [
                replace(term, row=owner * len(labels[term.key]) + term.row)
                for (term, _), owner in zip(terms, owners, strict=True)
            ]
            spanned = ", ".join(treatments[k] for k in sorted(set(owners)))
            found.append((min(owners), ContrastRow(name, spanned, placed)))
    return [row for _, row in sorted(found, key=lambda pair: pair[0])]


def _find(
    label: str, known: list[str], treatments: list[str], setting: str, key: str
) -> tuple[int | None, int]:
    """The treatment that a label names, if any, and its place among the `known` labels."""
    for owner, prefix in [(None, ""), *((k, f"{name}: ") for k, name in enumerate(treatments))]:
        if label.startswith(prefix) and label.removeprefix(prefix) in known:
            return owner, known.index(label.removeprefix(prefix))
    spelled = [f"{name}: {each}" for name in treatments for each in known] if ": " in label else known
    hint = did_you_mean(label, spelled) or f" They look like '{spelled[-1]}'."
    raise ConfigError(f"{setting}.{key}: there is no '{label}' among the {key}.{hint}")


def check_contrasts(
    contrasts: Mapping[str, Contrast], roles: ColumnRoles, groupings: Mapping[str, Grouping]
) -> None:
    """Refuses a label that is no term of K. Which levels are left out need not be known yet."""
    groups = [groupings[name] for name in roles.groups]
    modifiers = Modifiers(
        groups, [np.zeros(each.size, bool) for each in groups], roles.continuous, np.zeros(0)
    )
    list_contrasts(contrasts, roles.treatments, modifiers)


def contrast_functionals(
    mapping: CoefficientMap,
    contrasts: Mapping[str, Contrast],
    effects: Functionals,
    coefficients: Functionals,
) -> Functionals:
    """Build each contrast's weights on β, as the weighted sum of those of its effects and coefficients."""
    rows = list_contrasts(contrasts, mapping.treatments, mapping.modifiers)
    pieces, reasons = [], []
    for row in rows:
        total, reason = sparse.csr_array((1, len(mapping.active))), None
        for term in row.terms:
            table = effects if term.key == "effects" else coefficients
            total = total + term.weight * table.weights[[term.row]]
            if term.weight and not table.known[term.row]:
                reason = f"'{term.label}' is not identified"
        pieces.append(total)
        reasons.append(reason)
    labels = {"treatment": [row.treatment for row in rows], "contrast": [row.name for row in rows]}
    return mapping.table(labels, pieces, reasons)


def joint_tests(
    asked: Mapping[str, list[str]],
    table: pl.DataFrame,
    contrasts: Functionals,
    adjustment: Adjustment,
    pooled: Pooled,
) -> list[dict[str, Any]]:
    """Test, for each named list of contrasts in `asked`, that all of them are zero.

    `table` is the contrasts' result table, and `contrasts` and `adjustment` follow its rows. Returns a record
    for each test, with its F statistic and p-value, or a note that says why it has none.
    """
    statistics = (table["estimate"] / table["std_error"]).to_numpy()
    dof, tests = adjustment.applied(pooled.settings.small_sample)[0], []
    for name, names in asked.items():
        rows = table["contrast"].is_in(names).arg_true().to_numpy()
        found = _wald_test(statistics[rows], contrasts.weights[rows], pooled.covariance, dof[rows].min())
        tests.append({"test": name, **dict.fromkeys(_TEST_FIELDS), **found})
    return tests


def _wald_test(
    statistics: Floats, weights: sparse.csr_array, covariance: Covariance, dof: float
) -> dict[str, Any]:
    """Wald's test with Hotelling's correction, without which a few clusters reject far too often.

        W = t′ R⁻¹ t,     F = W · (ν − q + 1) / (ν q),     on q and ν − q + 1 degrees of freedom

    t are the contrasts' t statistics, R their correlation matrix, and ν the fewest degrees of freedom of any.
    q is the number of restrictions, among which contrasts that follow from others do not count.
    """
    if np.isnan(statistics).any():
        return {"note": "no test: one of its contrasts has no standard error"}
    count = int(np.linalg.matrix_rank(_correlation((weights @ weights.T).toarray()), _REPEATS))
    values, vectors = np.linalg.eigh(_correlation(covariance.matrix(weights)))
    if dof < count or values[-count] < _REPEATS:
        return {"restrictions": count, "note": "no test: it has more restrictions than its clusters support"}
    # With each contrast's own corrections, those that follow from others no longer do so exactly.
    wald = float(((statistics @ vectors[:, -count:]) ** 2 / values[-count:]).sum())
    statistic, left = wald / count * (1 - (count - 1) / float(dof)), float(dof) - count + 1
    is_finite = np.isfinite(left)
    return {
        "restrictions": count,
        "statistic": statistic,
        "degrees_of_freedom": left if is_finite else None,
        "p_value": float(special.fdtrc(count, left, statistic) if is_finite else special.chdtrc(count, wald)),
    }


def _correlation(matrix: Floats) -> Floats:
    scale = np.sqrt(matrix.diagonal())
    return matrix / np.outer(scale, scale)
