"""How large a model may be: whether many groups can be taken one by one, and the room that it needs."""

from orthopanel.config import limits
from orthopanel.config.models import EffectForm, FirstStage, Model
from orthopanel.data.columns.roles import Control
from orthopanel.design.leaves import MANY_LEVELS, are_many_leaves
from orthopanel.design.room import require_dense_room
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s1_panel import Panel

# With many groups, the last stage holds about this many tables of groups × periods at once.
_LEAF_TABLES = 4
_ROWS_PER_SLOPE = 10
# With fewer rows for each level, the column is an id, and is refused as one.
_FEWEST_ROWS = 3


def works_by_leaves(panel: Panel, form: EffectForm) -> bool:
    """Whether the effect is estimated leaf by leaf, and not with dense matrices.

    It is when K is one grouping or one tree with at least `MANY_LEVELS` levels, unless the group Lasso
    residualises each column of D on its own. This is decided here alone, and kept as `Dictionary.by_leaves`.
    """
    groupings = [panel.groupings[name] for name in panel.roles.groups]
    return not form.expanded and are_many_leaves(groupings, panel.roles.continuous)


def obstacles_to_leaves(
    panel: Panel, unit_effects: str, model: Model, first: FirstStage, in_full: list[Control]
) -> list[str]:
    """What ties the groups to each other in the first stage, so that its matrices are dense."""
    roles = panel.roles
    is_tree = are_many_leaves([panel.groupings[name] for name in roles.groups], roles.continuous)
    obstacles = {
        "other columns in model.heterogeneity": not is_tree,
        "groups of under three rows": is_tree
        and panel.rows < _FEWEST_ROWS * panel.groupings[roles.groups[-1]].size,
        "model.time_effects": bool(model.time_effects),
        "a control with many levels": bool(in_full),
        "sparse unit effects": unit_effects == "sparse" or first.treatment_link == "logit",
        "glmnet": first.learner == "glmnet",
    }
    return [name for name, is_there in obstacles.items() if is_there]


def slope_budgets(
    rows: int, model: Model, first: FirstStage, stays_sparse: bool
) -> tuple[int | None, int | None]:
    """The most slope columns in all, and the most on numeric controls. None is no limit."""
    if model.group_slopes != "auto":
        return (None, None) if model.group_slopes else (0, 0)
    affordable = max(rows // _ROWS_PER_SLOPE, 1)
    budget = (
        min(limits.AUTO_SLOPE_COLUMNS, affordable) if first.learner == "ols" else limits.AUTO_SLOPE_COLUMNS
    )
    return budget, max(budget, min(limits.AUTO_LEAF_SLOPE_COLUMNS, affordable)) if stays_sparse else budget


def require_room(panel: Panel, form: EffectForm, obstacles: list[str], workspace: Workspace) -> float:
    """The memory that the last three stages will take, if there is that much."""
    roles = panel.roles
    width = 1 + sum(panel.groupings[name].size for name in roles.groups) + len(roles.continuous)
    width *= len(roles.treatments) + form.expanded
    remedy = "Use fewer or coarser columns in model.heterogeneity."
    if not form.allows_leaves:
        obstacles = [*obstacles, "the group Lasso, `debias` settings or two-way clustering"]
    if not obstacles:
        size = (
            _LEAF_TABLES * 8.0 * min(width * len(panel.period_rows), 3 * panel.rows * len(roles.treatments))
        )
        workspace.require_memory(size, f"An effect with {width:,} coefficients", remedy)
        return size
    if roles.groups:
        largest = max((panel.groupings[name] for name in roles.groups), key=lambda each: each.size)
        remedy = f"'{largest.name}' has {largest.size:,} levels; is it an id? {remedy}"
        if largest.size >= MANY_LEVELS:
            remedy += f" One grouping or tree takes far less without {' and '.join(obstacles)}."
    return require_dense_room(width, remedy, workspace)
