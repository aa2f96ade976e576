"""Every setting of a run, with its default and meaning."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator

from orthopanel.config import limits
from orthopanel.config.base import ConfigSection, Expression, Flag, Name, Names, Number, Whole, as_list
from orthopanel.config.inputs import Aggregate, CalendarOptions, Join, Promotions, ReadOptions
from orthopanel.config.plain import fill_empty_sections, plain_copy
from orthopanel.errors import ConfigError

SCIKIT_LEARNERS = ("random_forest", "boosting", "neural_network")
_SIZE_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(text: str) -> int:
    """Bytes in a size such as 2GB or 512MiB."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kmgt])(i?)b?\s*", text, re.IGNORECASE)
    if match is None or float(match[1]) == 0:
        raise ValueError("expected auto, or a size such as 2GB or 500MB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _SIZE_UNITS[match[2].lower()])


def _expand_lags(value: Any) -> Any:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value[:20])
    if isinstance(value, int) and not isinstance(value, bool):
        if not 0 <= value <= limits.LAG:
            raise ValueError(f"the number of lags must be from 0 to the limit of {limits.LAG:,}")
        return list(range(1, value + 1))
    return value


Lag = Annotated[Whole, Field(ge=1, le=limits.LAG)]
Lags = Annotated[
    list[Lag],
    BeforeValidator(_expand_lags, json_schema_input_type=int | list[int]),
    AfterValidator(lambda lags: sorted(set(lags))),
]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Share = Annotated[Number, Field(ge=0, lt=1)]


class Data(ConfigSection):
    path: Name | None = Field(default=None, description="A file, a folder (hive partitions too) or a glob.")
    unit: Names = Field(default=[], description="The column or columns that identify a unit.")
    time: Name | None = Field(default=None, description="The time column. Omit it for a cross-section.")
    join: Annotated[list[Join], BeforeValidator(as_list, json_schema_input_type=list[Join] | Join | None)] = (
        Field(default=[], description="Tables to look rows up in, in order and before all else.")
    )
    aggregate: Aggregate | None = Field(
        default=None, description="Sums lines into one row for each unit and period."
    )
    labels: dict[Name, Name] = Field(default={}, description="A column of codes → the column of their names.")
    derive: dict[Name, Expression] = Field(
        default={}, description="New columns, as Polars SQL row expressions."
    )
    promotions: Promotions | None = Field(
        default=None, description="Splits the price into a regular price and a discount."
    )
    others_mean: dict[Name, Names] = Field(
        default={}, description="Column → the columns that define a market. Adds `<column>_others`."
    )
    lags: dict[Name, Lags] = Field(
        default={}, description="Column → a number of lags, or a list of them. Adds `<column>_lag1`, …"
    )
    unit_means: Names = Field(default=[], description="Strictly exogenous columns. Adds `<column>_mean`.")
    where: Expression | None = Field(default=None, description="A row filter, applied after lags are built.")
    categorical: Names = Field(default=[], description="Numeric columns to treat as labels.")
    weight: Name | None = Field(default=None, description="A column of relative weights.")
    keep: Names = Field(
        default=[], description="More columns for the run's own price list. Those named as costs are kept."
    )
    read: ReadOptions = Field(default_factory=ReadOptions)
    calendar: CalendarOptions = Field(default_factory=CalendarOptions)

    @property
    def is_prepared(self) -> bool:
        return bool(self.join or self.aggregate)

    @property
    def paths(self) -> list[str]:
        """Every input: `path`, and then the joined tables."""
        return [self.path or "", *(join.path for join in self.join)]


class CrossPrices(ConfigSection):
    """`model.cross_prices`: the effect of each product's price on each other product in its market."""

    market: Names = Field(
        default=[], description="The columns that say where buyers choose, such as the store."
    )
    product: Name = Field(description="The column that names what they choose among.")
    nests: Names = Field(default=[], description="Groups of ever closer rivals, such as category and brand.")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.market, self.product, *self.nests]))

    @model_validator(mode="after")
    def _are_distinct(self) -> Self:
        if self.product in (*self.market, *self.nests) or len(set(self.nests)) < len(self.nests):
            raise ValueError("name the product and each nest once, and the product in neither list")
        if "market" in self.nests:
            raise ValueError("a nest cannot be called market, which names the widest ring of rivals")
        return self


class Model(ConfigSection):
    outcome: Name = Field(description="The outcome column.")
    treatment: Names = Field(min_length=1, description="One base treatment, or a list.")
    heterogeneity: Names = Field(default=[], description="Columns the effect may depend on.")
    hierarchy: Names = Field(default=[], description="The levels of a tree of groups, from the top down.")
    reference: dict[Name, Names] = Field(
        default={}, description="Column → the level to leave out, or a list of them in a hierarchy."
    )
    controls: Names = Field(default=[], description="Controls in both equations. `a:b` is an interaction.")
    treatment_controls: Names = Field(default=[], description="Controls in the treatment equation only.")
    outcome_controls: Names = Field(default=[], description="Controls in the outcome equation only.")
    unit_effects: Literal["local", "fixed", "sparse", "none"] = Field(
        default="local", description="One in each window of time; one for all time; penalised; or absent."
    )
    window: Literal["auto", "all"] | Annotated[Whole, Field(ge=2)] = Field(
        default="auto", description="Of local effects: chosen from the data, all periods, or that many."
    )
    anchor_windows: Flag = Field(
        default=False,
        description="Cut a stated `window` as `auto` does, so that new periods do not move the windows.",
    )
    local_trends: Literal["auto"] | Flag = Field(
        default="auto",
        description="A line in each window, not only a level. `auto`: if `window: auto` finds a need.",
    )
    group_history: Literal["auto"] | Flag = Field(
        default="auto",
        description="Control for the group's last outcome and treatment. `auto`: under `local`.",
    )
    time_effects: Literal["auto"] | Flag | Names = Field(
        default="auto",
        description="An effect for each period, or for each period in each cell of these columns. "
        "`auto`: for each period, if that changes the estimate.",
    )
    group_slopes: Literal["auto"] | Flag = Field(
        default="auto", description="Offer controls × categorical heterogeneity to the first stage."
    )
    instruments: Names = Field(
        default=[], description="Columns that move the treatment, and the outcome only through it."
    )
    horizons: Whole = Field(
        default=0, ge=0, le=limits.HORIZONS, description="Also give the response this many periods ahead."
    )
    held_controls: Literal["auto"] | Names = Field(
        default="auto",
        description="Controls whose later values the responses hold fixed. `auto`: all but lags.",
    )
    cross_prices: CrossPrices | None = Field(
        default=None, description="Also give the effect of each product's price on each of its rivals."
    )
    outcome_link: Literal["identity", "log"] = Field(
        default="identity", description="`log`: the outcome is a count or an amount, zeros included."
    )
    event_study: Flag = Field(
        default=False, description="For a treatment that turns on and stays on: compare with untreated rows."
    )

    @property
    def asks_for_time_effects(self) -> bool:
        """Whether they are fitted whatever the data say."""
        return self.time_effects != "auto" and bool(self.time_effects)

    @property
    def time_effect_columns(self) -> list[str]:
        return self.time_effects if isinstance(self.time_effects, list) else []


class Folds(ConfigSection):
    scheme: Literal["auto", "nlo", "random", "unit"] = Field(
        default="auto", description="`auto` is `nlo` (neighbours left out) with a time column, else `random`."
    )
    count: Whole = Field(
        default=10, ge=2, le=limits.FOLDS, description="Left unset, it is lowered if the data need that."
    )
    repeats: Whole = Field(
        default=1, ge=1, le=limits.REPEATS, description="Rounds of cross-fitting to combine."
    )
    seed: Seed = Field(default=0, description="Seeds random folds and randomised learners.")


class PaperPenalty(ConfigSection):
    constant: Number = Field(ge=0, le=1e12, description="The constant C in the paper's formula.")


class ValuePenalty(ConfigSection):
    value: Number = Field(ge=0, le=1e100, description="The penalty λ itself.")


Penalty = Literal["plugin", "cv"] | PaperPenalty | ValuePenalty


class _PenalisedStage(ConfigSection):
    penalty: Penalty = Field(default="plugin", description="`plugin`, `cv`, `{constant: C}` or `{value: λ}`.")
    refit: Literal["auto"] | Flag = Field(
        default="auto", description="Least squares on the selected columns. `auto`: only under `plugin`."
    )
    standardize: Flag = Field(default=True, description="Scale each penalty by its column's spread.")
    penalize_all: Flag = Field(
        default=False, description="Also penalise the baseline effect and the lags, as the paper does."
    )

    @property
    def refits(self) -> bool:
        return self.penalty == "plugin" if self.refit == "auto" else self.refit


class FirstStage(_PenalisedStage):
    learner: Literal["lasso", "ols", "glmnet", "random_forest", "boosting", "neural_network"] = Field(
        default="lasso", description="What predicts the treatment and the outcome."
    )
    params: dict[str, Any] = Field(default={}, description="Parameters of a scikit-learn learner.")
    treatment_link: Literal["identity", "logit"] = Field(
        default="identity", description="`logit` for a treatment that is 0 or 1."
    )
    linear_part: Literal["auto"] | Flag = Field(
        default="auto",
        description=(
            "A scikit-learn learner fits what the Lasso leaves. `auto`: if it is named, not passed in."
        ),
    )

    def has_linear_part(self, given: bool) -> bool:
        return not given if self.linear_part == "auto" else self.linear_part

    @property
    def needs_all_rows(self) -> str | None:
        """The setting that needs every row in memory, if there is one."""
        if self.learner not in ("lasso", "ols"):
            return f"first_stage.learner: {self.learner}"
        return "first_stage.treatment_link: logit" if self.treatment_link == "logit" else None


class SecondStage(_PenalisedStage):
    estimator: Literal["lasso", "ols", "group_lasso"] = Field(
        default="lasso", description="The regression of outcome residuals on treatment residuals."
    )


class Debias(ConfigSection):
    method: Literal["clime", "ridge", "inverse"] = Field(
        default="clime", description="The approximate inverse."
    )
    penalty: Literal["auto"] | PaperPenalty | ValuePenalty = Field(
        default="auto", description="`auto`, `{constant: C}` or `{value: λ}`."
    )
    symmetrize: Flag = Field(default=False, description="Symmetrise CLIME, as the paper does.")
    rescale: Flag = Field(
        default=True, description="Scale rows so that each coefficient's own bias is removed."
    )
    standardize: Flag = Field(default=True, description="Work on the correlation scale.")

    @property
    def may_be_exact(self) -> bool:
        """Whether the exact inverse serves, where it is cheap. A stated penalty is always obeyed."""
        is_default = (
            self.method == "clime" and self.penalty == "auto" and self.rescale and not self.symmetrize
        )
        return is_default or self.method == "inverse"


class Contrast(ConfigSection):
    effects: dict[Name, Number] = Field(
        default={},
        description="`overall` or `<by>=<group>` → its weight. `<treatment>: ` may stand in front.",
    )
    coefficients: dict[Name, Number] = Field(default={}, description="A coefficient's term → its weight.")
    treatment: Name | None = Field(
        default=None, description="The treatment it concerns. Default: each in turn."
    )

    @model_validator(mode="after")
    def _has_weights(self) -> Self:
        if not any([*self.effects.values(), *self.coefficients.values()]):
            raise ValueError("a contrast needs a weight other than zero under effects or coefficients")
        return self


class Sensitivity(ConfigSection):
    outcome_share: Share = Field(
        default=0.03, description="Share of the outcome's unexplained variance a hidden confounder explains."
    )
    treatment_share: Share = Field(default=0.03, description="The same share for the treatment.")
    correlation: Number = Field(
        default=1.0, gt=0, le=1, description="How aligned the two are; 1 is the worst."
    )


class Inference(ConfigSection):
    level: Number = Field(default=0.95, gt=0, lt=1, description="The confidence level.")
    cluster: (
        Literal["auto", "none", "time", "unit"] | Annotated[list[Name], Field(min_length=1, max_length=2)]
    ) = Field(default="auto", description="`auto`, `none`, `time`, `unit`, or one or two columns.")
    small_sample: Flag = Field(default=True, description="`false`: the plain sandwich and normal quantiles.")
    time_dependence: Flag = Field(
        default=True, description="Widen standard errors where the scores are dependent over time."
    )
    average_by: Name | None = Field(
        default=None,
        description="A column that weights rows in averages of effects. It leaves the fit alone.",
    )
    draws: Whole = Field(default=5000, ge=100, le=limits.DRAWS, description="Bootstrap draws for the bands.")
    seed: Seed = Field(default=0, description="Seeds the bootstrap.")
    contrasts: dict[Name, Contrast] = Field(default={}, description="Named weighted sums of effects.")
    joint_tests: dict[Name, Annotated[list[Name], Field(min_length=1)]] = Field(
        default={}, description="Named lists of contrasts, each tested for all being zero."
    )
    sensitivity: Sensitivity = Field(default_factory=Sensitivity)

    @field_validator("cluster", mode="before")
    @classmethod
    def _one_column_is_a_list(cls, value: Any) -> Any:
        return value if value in ("auto", "none", "time", "unit") else as_list(value)


class Execution(ConfigSection):
    backend: Literal["local", "dask"] = Field(default="local", description="Threads here, or a Dask cluster.")
    memory_limit: str = Field(
        default="auto", description="A size such as `2GB`. `auto`: 70% of what there is."
    )
    threads: Literal["auto"] | Annotated[Whole, Field(ge=1, le=4096)] = Field(
        default="auto", description="The most threads to use. `auto`: one for each core."
    )
    scheduler: str | None = Field(
        default=None, pattern=r"^(tcp|tls)://.+", description="A Dask scheduler. Default: a local cluster."
    )
    partition_rows: Literal["auto"] | Annotated[Whole, Field(ge=1)] = Field(
        default="auto", description="Rows in each partition of whole units. It does not change results."
    )

    @field_validator("memory_limit")
    @classmethod
    def _is_a_size(cls, value: str) -> str:
        if value != "auto":
            parse_size(value)
        return value


class EffectForm(NamedTuple):
    """What the first stage must know of how the effect will be estimated."""

    # Every column of D = (P · K, K) is residualised on its own, as the group Lasso needs.
    expanded: bool
    # Continuous modifiers are measured from their means.
    centred: bool
    # Whether many groups could be estimated leaf by leaf. It decides only how much memory is asked for.
    allows_leaves: bool = True


class Config(ConfigSection):
    """The settings of an orthopanel run."""

    data: Data = Field(default_factory=Data)
    model: Model
    folds: Folds = Field(default_factory=Folds)
    first_stage: FirstStage = Field(default_factory=FirstStage)
    second_stage: SecondStage = Field(default_factory=SecondStage)
    debias: Debias = Field(default_factory=Debias)
    inference: Inference = Field(default_factory=Inference)
    execution: Execution = Field(default_factory=Execution)
    report: Flag = Field(default=True, description="Write `report.html` and the charts.")
    output: Name | None = Field(default=None, description="The run folder. Default: `runs/<config name>`.")

    def __init__(self, /, **sections: Any) -> None:
        """Takes what a dict of settings takes, and refuses the rest with the same `ConfigError`."""
        settings = plain_copy(sections)
        fill_empty_sections(settings, type(self))
        try:
            super().__init__(**settings)
        except ValidationError as error:
            from orthopanel.config.messages import explain

            lines = (f"config: {line}" for _, line in explain(error, settings, type(self)))
            raise ConfigError("\n".join(lines)) from None

    # Keeps `model_validate` from calling it, so that the loader can name the file at fault.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @property
    def effect_form(self) -> EffectForm:
        estimator = self.second_stage.estimator
        is_exact = estimator == "ols" or (estimator == "lasso" and self.debias.may_be_exact)
        return EffectForm(estimator == "group_lasso", self.second_stage.standardize, is_exact)
