"""Which columns move with the outcome in a placebo."""

from orthopanel.data.columns.plan import PanelPlan
from orthopanel.data.columns.recipe import Derive, Step


def moved_columns(plan: PanelPlan) -> list[str]:
    """The outcome and what is made from it, but never a treatment or its lags.

    Source columns alone cannot tell the two apart: price may be revenue / units, or the outcome may be
    price × units. So a lag or mean follows the column it was taken of.
    """
    recipe, roles = plan.recipe, plan.roles
    of_outcome = recipe.ancestors[roles.outcome]
    of_treatments = [recipe.ancestors[name] for name in roles.treatments]
    fixed = {roles.outcome: True} | dict.fromkeys(roles.treatments, False)
    moves = {
        name: of_outcome <= sources and not any(of_outcome < each <= sources for each in of_treatments)
        for name, sources in recipe.ancestors.items()
    } | fixed
    steps: list[Step] = [*recipe.markets, *recipe.late]
    for step in steps:
        inputs = step.expression.inputs if isinstance(step, Derive) else [step.column]
        moves[step.name] = fixed.get(step.name, any(moves[name] for name in inputs))
    return [name for name in roles.columns if moves[name]]
