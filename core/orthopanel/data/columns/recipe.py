"""The steps that make each column in the config from the source's columns, in order, with their types."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from orthopanel._base.notices import name_some
from orthopanel.config import limits
from orthopanel.config.expression_syntax import sql_column
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE, ON_PROMOTION, REGULAR_PRICE, Promotions
from orthopanel.config.models import Data
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.data.expressions import Expression, Kind, Scope, parse_expression
from orthopanel.data.rows import RowSource
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError, did_you_mean

PROMOTIONS = "data.promotions"


@dataclass(frozen=True)
class Derive:
    name: str
    expression: Expression


@dataclass(frozen=True)
class OthersMean:
    name: str
    column: str
    market: list[str]


@dataclass(frozen=True)
class Lag:
    name: str
    column: str
    periods: int


@dataclass(frozen=True)
class UnitMean:
    name: str
    column: str


@dataclass(frozen=True)
class RegularPrice:
    """The lasting steps of `column`. `longest` is None where the calendar decides it."""

    name: str
    column: str
    flags: list[str]
    longest: int | None


LateStep = Derive | Lag | UnitMean | RegularPrice
Step = LateStep | OthersMean


def inputs_of(step: Step) -> list[str]:
    if isinstance(step, Derive):
        return step.expression.inputs
    if isinstance(step, RegularPrice):
        return [step.column, *step.flags]
    return [step.column, *step.market] if isinstance(step, OthersMean) else [step.column]


@dataclass
class Recipe:
    """`early` steps need one source row, `markets` all of a period, and `late` steps all of a unit."""

    source_name: str
    source_columns: list[str]
    # The config's spelling → the source's.
    reads: dict[str, str] = field(default_factory=dict)
    early: list[Derive] = field(default_factory=list)
    markets: list[OthersMean] = field(default_factory=list)
    late: list[LateStep] = field(default_factory=list)
    where: Expression | None = None
    # What a column's value is computed from within its own row. A lag, a mean, or a column that
    # `data.promotions` adds is its own origin.
    origins: dict[str, frozenset[str]] = field(default_factory=dict)
    # The same, looking through lags and means.
    ancestors: dict[str, frozenset[str]] = field(default_factory=dict)

    @property
    def source_reads(self) -> list[str]:
        return list(dict.fromkeys(self.reads.values()))

    @property
    def lags(self) -> list[Lag]:
        return [step for step in self.late if isinstance(step, Lag)]

    @property
    def unit_means(self) -> list[UnitMean]:
        return [step for step in self.late if isinstance(step, UnitMean)]

    def with_early_columns(self, batch: pl.DataFrame) -> pl.DataFrame:
        """From a batch of the source, the columns that need no other row, under the config's names."""
        frame = pl.DataFrame({name: batch.get_column(found) for name, found in self.reads.items()})
        for step in self.early:
            frame = frame.with_columns(step.expression.evaluate(frame).alias(step.name))
        return frame

    def only(self, names: Iterable[str]) -> "Recipe":
        """Cut down to the early steps and the reads that these columns need."""
        needed, steps = set(names), []
        for step in reversed(self.early):
            if step.name in needed:
                steps.append(step)
                needed.update(inputs_of(step))
        reads = {name: found for name, found in self.reads.items() if name in needed}
        return Recipe(self.source_name, self.source_columns, reads, steps[::-1]) if reads else self

    def is_late(self, name: str) -> bool:
        steps: list[Step] = [*self.markets, *self.late]
        return any(step.name == name for step in steps)

    def knows(self, name: str) -> bool:
        return name in self.origins or match_column(name, self.source_columns) is not None

    def require(self, name: str, key: str) -> None:
        """Make sure `name` exists, reading it from the source if no step makes it."""
        if name in self.origins:
            return
        found = match_column(name, self.source_columns)
        if found is None:
            known = list(dict.fromkeys([*self.source_columns, *self.origins]))
            hint = did_you_mean(name, known) or f" It has: {name_some(known, 12)}."
            raise ConfigError(f"{key}: no column '{name}' in {self.source_name}.{hint}")
        _refuse_pattern(name, key)
        self.reads[name] = found
        self.origins[name] = self.ancestors[name] = frozenset([found])

    def add(self, step: Step, key: str) -> None:
        _refuse_pattern(step.name, key)
        inputs = inputs_of(step)
        for name in inputs:
            self.require(name, key)
        ancestors = frozenset().union(*(self.ancestors[name] for name in inputs))
        needs_unit = any(self.is_late(name) for name in inputs)
        origins = frozenset([step.name])
        if isinstance(step, Derive):
            if key != PROMOTIONS:
                origins = frozenset().union(*(self.origins[name] for name in inputs))
            (self.late if needs_unit else self.early).append(step)
        elif not isinstance(step, OthersMean):
            self.late.append(step)
        elif needs_unit:
            raise ConfigError(
                f"{key}: cannot average a lag, a mean or an inferred regular price. Average the plain "
                "column, and lag the `_others` column if need be."
            )
        else:
            self.markets.append(step)
        self.origins[step.name], self.ancestors[step.name] = origins, ancestors


def _refuse_pattern(name: str, key: str) -> None:
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        raise ConfigError(f"{key}: Polars reads the name '{name}' as a pattern of names. Rename the column.")


def make_recipe(data: Data, source_name: str, source_columns: Sequence[str]) -> Recipe:
    recipe = Recipe(source_name, list(source_columns))
    if any(data.lags.values()) and data.time is None:
        raise ConfigError("data.lags needs a time column. Set data.time.")
    if data.unit_means and not data.unit:
        raise ConfigError("data.unit_means needs units. Set data.unit.")
    if sum(map(len, data.lags.values())) > limits.LAG_COLUMNS:
        raise ConfigError(f"data.lags asks for more than the limit of {limits.LAG_COLUMNS:,} lag columns.")
    if data.promotions and data.promotions.inferred_from and data.time is None:
        raise ConfigError(
            f"{PROMOTIONS} infers the regular price over time. Set data.time, or name a column as regular."
        )
    pending = panel_steps(data)
    for name, (step, key) in pending.items():
        # A user cannot choose the names that the split adds, so they take the place of a file's own columns.
        is_in_file = name in source_columns and key != PROMOTIONS
        if (is_in_file or name in data.derive) and name not in inputs_of(step):
            raise ConfigError(f"{key} adds '{name}', but that column exists already. Rename one.")

    def add(step: Step, key: str, waiting: frozenset[str]) -> None:
        for name in inputs_of(step):
            if name in pending:
                add(*pending.pop(name), waiting | {step.name})
            elif name in waiting and not recipe.knows(name):
                raise ConfigError(f"{key}: '{name}' is defined in terms of itself.")
            elif name in data.derive and not recipe.knows(name):
                raise ConfigError(f"{key}: '{name}' is used before data.derive defines it. Move it up.")
        recipe.add(step, key)

    for name, text in data.derive.items():
        key = f"data.derive.{name}"
        if name in recipe.origins and any(name in inputs_of(s) for s in (*recipe.markets, *recipe.late)):
            raise ConfigError(f"{key}: '{name}' is replaced after a lag or mean used it. Choose a new name.")
        add(Derive(name, parse_expression(key, text)), key, frozenset())
    while pending:
        add(*pending.pop(next(iter(pending))), frozenset())
    if data.where is not None:
        recipe.where = parse_expression("data.where", data.where)
        for name in recipe.where.inputs:
            recipe.require(name, "data.where")
    for key, columns in (("data.unit", data.unit), ("data.time", [data.time] if data.time else [])):
        for name in columns:
            recipe.require(name, key)
            if recipe.is_late(name):
                raise ConfigError(f"{key}: '{name}' depends on a lag or a mean, so it cannot identify rows.")
    return recipe


def panel_steps(data: Data) -> dict[str, tuple[Step, str]]:
    """The split, means and lags that a config asks for, by name, each with the key of its setting."""
    steps = [(step, PROMOTIONS) for step in _split_steps(data.promotions)] if data.promotions else []
    for column, market in data.others_mean.items():
        distinct = list(dict.fromkeys(market))
        steps.append((OthersMean(f"{column}_others", column, distinct), "data.others_mean"))
    for column, lags in data.lags.items():
        steps += [(Lag(f"{column}_lag{lag}", column, lag), "data.lags") for lag in lags]
    steps += [(UnitMean(f"{column}_mean", column), "data.unit_means") for column in data.unit_means]
    return {step.name: (step, key) for step, key in steps}


def _split_steps(promotions: Promotions) -> list[Step]:
    """The steps that make the split's columns. One that `promotions` names as an input is left as it is."""
    price, flags = sql_column(promotions.price), [sql_column(name) for name in promotions.flags]
    is_discounted = f"{price} < {1 - LEAST_DISCOUNT} * {REGULAR_PRICE}"
    texts = {
        # As arithmetic, so that text is refused under the column's own name.
        REGULAR_PRICE: f"1.0 * {sql_column(promotions.regular)}",
        LOG_REGULAR_PRICE: f"ln({REGULAR_PRICE})",
        LOG_DISCOUNT: f"CASE WHEN {price} >= {REGULAR_PRICE} THEN 0 ELSE ln({price} / {REGULAR_PRICE}) END",
        ON_PROMOTION: " OR ".join([is_discounted, *(f"coalesce({flag} <> 0, false)" for flag in flags)]),
    }
    steps: dict[str, Step] = {
        name: Derive(name, parse_expression(PROMOTIONS, text))
        for name, text in texts.items()
        if name not in (promotions.regular, *promotions.flags)
    }
    if column := promotions.inferred_from:
        longest = None if promotions.longest == "auto" else promotions.longest
        steps[REGULAR_PRICE] = RegularPrice(REGULAR_PRICE, column, promotions.flags, longest)
    return list(steps.values())


def type_recipe(recipe: Recipe, source: RowSource, data: Data) -> tuple[Recipe, dict[str, pl.DataType]]:
    """The recipe, ready to run, and the type of each of its columns."""
    scope = Scope(source, recipe.reads, data.calendar)
    if data.time in scope.columns and data.time not in data.derive:
        scope.mark_time(data.time)

    def derived(step: Derive) -> Derive:
        typed = replace(step, expression=step.expression.define(step.name, scope))
        if step.name == data.time:
            scope.mark_time(step.name)
        return typed

    early = [derived(step) for step in recipe.early]
    late: list[LateStep] = []
    steps: list[Step] = [*recipe.markets, *recipe.late]
    for step in steps:
        if isinstance(step, Derive):
            step = derived(step)
        elif isinstance(step, Lag):
            scope.define_like(step.name, step.column)
        else:
            scope.define_mean(step.name, step.column)
        if not isinstance(step, OthersMean):
            late.append(step)
    where = recipe.where and recipe.where.typed(scope, Kind.BOOLEAN)
    dtypes = {name: column.dtype for name, column in scope.columns.items()}
    return replace(recipe, early=early, late=late, where=where), dtypes
