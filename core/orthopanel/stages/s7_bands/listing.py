"""Lists every a′β that is reported."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Ints
from orthopanel.config.models import Config
from orthopanel.design.leaves import Leaves
from orthopanel.effects.contrasts import contrast_functionals
from orthopanel.effects.functionals import (
    CoefficientMap,
    Functionals,
    coefficient_functionals,
    difference_functionals,
    effect_functionals,
    main_effect_functionals,
    modifier_means,
)
from orthopanel.effects.weights import Coding
from orthopanel.stages.s5_second_stage import SecondStageFit
from orthopanel.stages.s7_bands.plan import EarlierStages


def map_coefficients(earlier: EarlierStages) -> CoefficientMap:
    """Record where each coefficient lies in β, and which are known: those that every round identifies."""
    moment = earlier.second_stage.moment
    identified = [each.identification for each in earlier.second_stage.rounds]
    return CoefficientMap(
        treatments=earlier.panel.roles.treatments,
        modifiers=moment.modifiers,
        position=moment.position,
        main_effect_position=moment.main_effect_position,
        active=np.all([np.isin(np.arange(moment.size), each.active) for each in identified], axis=0),
        undetermined_directions=sparse.vstack(
            [each.undetermined_directions for each in identified], format="csr"
        ),
        unusable=earlier.residuals.unusable,
    )


def code_parameters(mapping: CoefficientMap, earlier: EarlierStages) -> tuple[CoefficientMap, Coding]:
    """Return the coefficient map, and the `Coding` that turns weights on β into weights on the parameters.

    With few groups the parameters are β itself. With many, each treatment's overall effect is appended to the
    map as one more coefficient, so that a group's difference from it needs only a few weights.
    """
    moment, count = earlier.debiased.moment, len(mapping.treatments)
    if not moment.has_many_levels:
        return mapping, Coding.identity(moment.size)
    of_all = [sums[[0]] for sums in earlier.second_stage.modifier_sums]
    if moment.by_leaves:
        weights = [each[:, Leaves(mapping.modifiers).nodes] for each in of_all]
        shares = sparse.block_diag([each / each.sum() for each in weights], format="csr")
    else:
        means = map(mapping.spread_out, mapping.position, map(modifier_means, of_all))
        shares = sparse.vstack(list(means), format="csr")
    coding = Coding(moment.coding, moment.membership, shares)
    directions = mapping.undetermined_directions
    of_overall = directions @ (coding.shares @ coding.membership).T
    # Rounding in an overall effect that does not depend on a direction must not make it seem to.
    of_overall = of_overall * (
        abs(of_overall) > 1e-9 * (abs(directions) @ abs(coding.shares @ coding.membership).T)
    )
    extended = replace(
        mapping,
        active=np.append(mapping.active, np.ones(count, dtype=bool)),
        undetermined_directions=sparse.hstack([directions, of_overall], format="csr"),
        ends_with_overall=True,
    )
    return extended, coding


def list_families(
    mapping: CoefficientMap, second_stage: SecondStageFit, config: Config
) -> dict[str, Functionals]:
    """The weights a of every reported a′β, by the name of its table."""
    effects = effect_functionals(
        mapping, second_stage.modifier_sums, second_stage.group_rows, second_stage.live_rows
    )
    coefficients = coefficient_functionals(mapping)
    return {
        "effects": effects,
        "coefficients": coefficients,
        "contrasts": contrast_functionals(mapping, config.inference.contrasts, effects, coefficients),
        "differences": difference_functionals(mapping, effects, second_stage.live_rows),
        "main_effects": main_effect_functionals(mapping),
    }


def disjoint_groups(mapping: CoefficientMap, effects: Functionals, hierarchy: list[str]) -> list[Ints]:
    """For each treatment and grouping, the rows of `effects` that are its groups' identified effects.

    Of a hierarchy, only the leaves are listed.
    """
    modifiers = mapping.modifiers
    sets = [
        k * modifiers.first_continuous + modifiers.starts[grouping.name] + np.arange(grouping.size)
        for k in range(len(mapping.treatments))
        for grouping in modifiers.groupings
        if grouping.name not in hierarchy[:-1]
    ]
    return [rows[effects.known[rows]] for rows in sets]
