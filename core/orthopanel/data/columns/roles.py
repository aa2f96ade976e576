"""The part that each column plays in the model, and the checks on it that need only names and types."""

from dataclasses import dataclass, field

import polars as pl

from orthopanel.config.expression_syntax import sql_column
from orthopanel.config.models import Config
from orthopanel.data.checks.codes import is_code
from orthopanel.data.columns.recipe import Derive, Recipe
from orthopanel.data.expressions import parse_expression
from orthopanel.errors import ConfigError, DataError


@dataclass(frozen=True)
class Control:
    """A column, or the interaction of several, and the equations it enters."""

    columns: list[str]
    in_treatment: bool
    in_outcome: bool
    # A lag of the outcome or of a treatment.
    is_own_lag: bool = False
    from_outcome: bool = False
    # Whether each group may have a slope of its own on it.
    has_slopes: bool = True


@dataclass(frozen=True)
class ColumnRoles:
    outcome: str
    treatments: list[str]
    heterogeneity: list[str]
    hierarchy: list[str]
    controls: list[Control]
    clusters: list[str]
    weight: str | None
    # Every model column is in exactly one of these two.
    numeric: list[str]
    categorical: list[str]
    # Each combination of these columns' levels has its own time effects.
    time_cells: list[str]
    average_by: str | None
    # The treatments that are computed from another, as a square is.
    transformed: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    has_log_link: bool = False

    @property
    def columns(self) -> list[str]:
        weights = [name for name in (self.weight, self.average_by) if name]
        return list(dict.fromkeys([*self.numeric, *self.categorical, *self.clusters, *weights]))

    @property
    def groups(self) -> list[str]:
        """The categorical columns the effect depends on."""
        return [*self.hierarchy, *(name for name in self.heterogeneity if name in self.categorical)]

    @property
    def continuous(self) -> list[str]:
        """The numeric columns the effect depends on."""
        numeric = set(self.numeric)
        return [name for name in self.heterogeneity if name in numeric]

    @property
    def movers(self) -> list[str]:
        """The columns whose variation identifies the effect."""
        return self.instruments or self.treatments

    def is_modifier(self, control: Control) -> bool:
        return len(control.columns) == 1 and control.columns[0] in (*self.heterogeneity, *self.hierarchy)


def require_columns(config: Config, recipe: Recipe) -> list[Control]:
    """Add every column the model names to the recipe, and return the controls."""
    model, data = config.model, config.data
    cluster = config.inference.cluster
    named = {
        "model.outcome": [model.outcome],
        "model.treatment": model.treatment,
        "model.instruments": model.instruments,
        "model.heterogeneity": model.heterogeneity,
        "model.hierarchy": model.hierarchy,
        "model.time_effects": model.time_effect_columns,
        "inference.average_by": [config.inference.average_by] if config.inference.average_by else [],
        "data.weight": [data.weight] if data.weight else [],
        "data.categorical": data.categorical,
        "inference.cluster": cluster if isinstance(cluster, list) else [],
    }
    for key, names in named.items():
        for name in names:
            recipe.require(name, key)
    controls = _controls(config, recipe)
    _refuse_endogenous(config, recipe, controls)
    return controls


def assign_roles(
    config: Config, controls: list[Control], dtypes: dict[str, pl.DataType], indicators: dict[str, list[str]]
) -> ColumnRoles:
    """`indicators` take the place of the instruments that are labels."""
    model, data = config.model, config.data
    instruments = [each for name in model.instruments for each in indicators.get(name, [name])]
    targets = [model.outcome, *model.treatment, *instruments]
    labels = {*data.categorical, *model.hierarchy}
    # A code that identifies units names a group, even as a number.
    labels |= {name for name in model.heterogeneity if name in data.unit and is_code(name)}
    labels |= {f"{column}_lag{lag}" for column, lags in data.lags.items() if column in labels for lag in lags}
    for name in targets:
        if name in labels:
            raise ConfigError(
                f"data.categorical lists '{name}', but the outcome and the treatments must be numbers."
            )
    lagged_targets = {f"{name}_lag{lag}" for name in targets for lag in data.lags.get(name, [])}
    numeric = list(targets)
    categorical: list[str] = []
    regressors = [*model.hierarchy, *model.heterogeneity, *(n for c in controls for n in c.columns)]
    for name in dict.fromkeys(regressors):
        dtype = dtypes[name]
        if dtype.is_nested() or dtype == pl.Object:
            raise DataError(f"Column '{name}' holds {dtype} values. The model needs numbers or labels.")
        is_number = dtype.is_numeric() or dtype in (pl.Boolean, pl.Null) or name in lagged_targets
        (numeric if is_number and name not in labels else categorical).append(name)
    categorical += [name for name in model.time_effect_columns if name not in regressors + targets]
    for name in set(model.time_effect_columns) & set(numeric):
        raise ConfigError(
            f"model.time_effects: '{name}' is a number elsewhere in the model. List it under "
            "data.categorical if it is a label, or derive a copy of it."
        )
    cluster = config.inference.cluster
    keys = [[data.time], data.unit]
    clusters = [name for name in cluster if [name] not in keys] if isinstance(cluster, list) else []
    roles = ColumnRoles(
        model.outcome,
        model.treatment,
        model.heterogeneity,
        model.hierarchy,
        controls,
        clusters,
        data.weight,
        numeric,
        categorical,
        model.time_effect_columns,
        config.inference.average_by,
        instruments=instruments,
        has_log_link=model.outcome_link == "log",
    )
    if roles.average_by in (*categorical, *clusters):
        raise ConfigError(f"inference.average_by: '{roles.average_by}' is a label. Name a column of weights.")
    for name in model.reference:
        if name not in roles.groups:
            raise ConfigError(
                f"model.reference: '{name}' is not a categorical column of model.heterogeneity or "
                "model.hierarchy."
            )
    return roles


def _controls(config: Config, recipe: Recipe) -> list[Control]:
    model = config.model
    equations: dict[tuple[str, ...], tuple[bool, bool]] = {}
    for key, in_treatment, in_outcome in (
        ("controls", True, True),
        ("treatment_controls", True, False),
        ("outcome_controls", False, True),
    ):
        for text in getattr(model, key):
            columns = _split_interaction(text, recipe, f"model.{key}")
            columns = next((known for known in equations if sorted(known) == sorted(columns)), columns)
            before = equations.get(columns, (False, False))
            equations[columns] = (before[0] or in_treatment, before[1] or in_outcome)
    # Naming a lag, a mean or a flag under one equation keeps it out of the other.
    promotions = config.data.promotions
    flags = [name for name in promotions.flags if name not in model.treatment] if promotions else []
    for name in [*(lag.name for lag in recipe.lags), *(mean.name for mean in recipe.unit_means), *flags]:
        if name not in model.instruments:
            equations.setdefault((name,), (True, True))
    for name in (*model.hierarchy, *model.heterogeneity):
        equations[(name,)] = (True, True)
    own_lags: set[tuple[str, ...]] = {
        (lag.name,)
        for lag in recipe.lags
        if lag.column in (model.outcome, *model.treatment, *model.instruments)
    }
    for lag in recipe.lags if model.outcome_link == "log" else ():
        if lag.column == model.outcome and lag.name not in (*model.hierarchy, *model.heterogeneity):
            in_link = dict.fromkeys(_inside_the_link(lag.name, recipe), equations.pop((lag.name,)))
            equations, own_lags = equations | in_link, own_lags | set(in_link)
    outcome = recipe.ancestors[model.outcome]
    return [
        Control(
            list(columns), *enters, columns in own_lags, any(outcome <= recipe.ancestors[n] for n in columns)
        )
        for columns, enters in equations.items()
    ]


def _inside_the_link(lag: str, recipe: Recipe) -> list[tuple[str, ...]]:
    """A lagged count inside the exponential would explode. Its logarithm and a flag for zero go there."""
    column, key = sql_column(lag), "model.outcome_link"
    texts = {
        f"ln({lag})": f"CASE WHEN {column} = 0 THEN 0 ELSE ln({column}) END",
        f"({lag} = 0)": f"{column} = 0",
    }
    for name, text in texts.items():
        recipe.add(Derive(name, parse_expression(key, text)), key)
    return [(name,) for name in texts]


def _split_interaction(text: str, recipe: Recipe, key: str) -> tuple[str, ...]:
    """Split `a:b` at colons, preferring the longest pieces that name columns."""
    pieces, columns = text.split(":"), []
    while pieces:
        joined = (":".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1))
        name = next((name for name in joined if recipe.knows(name)), pieces[0].strip())
        recipe.require(name, key)
        columns.append(name)
        pieces = pieces[name.count(":") + 1 :]
    return tuple(columns)


def _refuse_endogenous(config: Config, recipe: Recipe, controls: list[Control]) -> None:
    model = config.model
    targets = [("outcome", model.outcome), *(("treatment", name) for name in model.treatment)]
    # A treatment set by the keys alone, such as a start date, does not make the keys endogenous.
    keys = [*config.data.unit, *([config.data.time] if config.data.time else [])]
    key_origins = frozenset().union(*(recipe.origins[name] for name in keys))
    modifiers = {*model.heterogeneity, *model.hierarchy}
    for role, target in targets:
        origins = recipe.origins[target]
        exogenous = origins <= key_origins
        for name in dict.fromkeys(name for control in controls for name in control.columns):
            if name == target or (not exogenous and origins <= recipe.origins[name]):
                relation = "is" if name == target else f"is computed from the same values as '{target}',"
                use = "a source of heterogeneity" if name in modifiers else "a control"
                raise ConfigError(
                    f"'{name}' {relation} the {role}, so it cannot be {use}. Remove it, or use its lag."
                )
        for step in recipe.unit_means:
            if not exogenous and recipe.ancestors[target] <= recipe.ancestors[step.column]:
                raise ConfigError(
                    f"data.unit_means: '{step.column}' is the {role}, or is made from it. Unit means are "
                    "valid only for strictly exogenous columns; model.unit_effects handles the others."
                )
    for name in model.instruments:
        if any(control.columns == [name] for control in controls):
            raise ConfigError(
                f"'{name}' is an instrument, so it cannot also be a control or a source of heterogeneity."
            )
        for role, target in targets:
            if recipe.origins[target] - key_origins and recipe.origins[target] <= recipe.origins[name]:
                raise ConfigError(
                    f"model.instruments: '{name}' is computed from the same values as the {role} "
                    f"'{target}', so it shares their hidden causes."
                )
    for name in model.treatment:
        if recipe.origins[name] and recipe.origins[name] == recipe.origins[model.outcome]:
            raise ConfigError(f"model.treatment: '{name}' is the outcome, or is computed from it alone.")
