"""What a run found, and the prices made from it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl

# Each table, and its file in a run folder.
TABLES = {
    "effects": "effects.parquet",
    "coefficients": "coefficients.parquet",
    "contrasts": "7_bands/contrasts.parquet",
    "differences": "7_bands/differences.parquet",
    "main_effects": "7_bands/main_effects.parquet",
    "curves": "7_bands/curves.parquet",
    "responses": "7_bands/responses.parquet",
    "evidence": "7_bands/evidence.parquet",
    "autocorrelation": "7_bands/autocorrelation.parquet",
    "folds": "2_folds/layout.parquet",
    "first_stage_fits": "3_first_stage/fits.parquet",
    "first_stage_coefficients": "3_first_stage/coefficients.parquet",
    "one_stage": "3_first_stage/one_stage.parquet",
    "unit_effects": "3_first_stage/unit_effects.parquet",
    "held_out_fit": "4_residuals/checks/held_out_fit.parquet",
}
# The columns of the tables that a run folder of format 1 lacks.
LATER_TABLES = {
    "responses": (
        *(
            "treatment",
            "by",
            "group",
            "horizon",
            "kind",
            "rows",
            "estimate",
            "std_error",
            "p_value",
            "p_adjusted",
        ),
        *("ci_low", "ci_high", "band_low", "band_high", "effective_clusters", "note"),
    ),
    "evidence": ("treatment", "by", "group", "rows", "treatment_residual", "outcome_residual"),
}


def empty_table(name: str) -> "pl.DataFrame":
    """One of `LATER_TABLES`, without rows."""
    import polars as pl

    kinds: dict[str, pl.DataType] = dict.fromkeys(("treatment", "by", "group", "kind", "note"), pl.String())
    kinds |= dict.fromkeys(("horizon", "rows"), pl.Int64())
    return pl.DataFrame(schema={column: kinds.get(column, pl.Float64()) for column in LATER_TABLES[name]})


class _Table:
    def __init__(self, description: str) -> None:
        self.__doc__ = description

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, results: "Results", owner: type | None = None) -> "pl.DataFrame":
        return self if results is None else results.item(self._name)  # type: ignore[return-value]


class Results:
    """Tables are Polars frames, built when they are first asked for."""

    effects = _Table("The overall effect and each group's.")
    coefficients = _Table("The entries of β.")
    contrasts = _Table("The contrasts named in the config.")
    differences = _Table("Each group's effect less the overall one, and each continuous modifier's slope.")
    main_effects = _Table("The group Lasso's coefficients on the modifiers themselves.")
    curves = _Table("The effect along each continuous modifier, with a uniform band.")
    responses = _Table("With `model.horizons`, each group's response at every horizon.")
    evidence = _Table("The outcome's residual against the first treatment's, in bins.")
    residuals = _Table("One row for each row used: its keys, fold and residuals.")
    autocorrelation = _Table("The residuals' autocorrelation within units.")
    folds = _Table("Each fold's periods and rows.")
    first_stage_fits = _Table("The penalty, selection and convergence of each first-stage fit.")
    first_stage_coefficients = _Table("Each fold's non-zero first-stage coefficients.")
    one_stage = _Table("The preliminary estimate of β from each fold's outcome equation.")
    unit_effects = _Table("Each unit's effects, averaged over folds.")
    held_out_fit = _Table("Each fold's error and R² on its held-out rows.")

    def __init__(
        self, summary: dict[str, Any], fetch: Callable[[str], Any], folder: Path | None = None
    ) -> None:
        self.summary = summary
        self.folder = folder
        self._fetch = fetch
        self._items: dict[str, Any] = {}

    def item(self, name: str) -> Any:
        if name not in self._items:
            self._items[name] = self._fetch(name)
        return self._items[name]

    @property
    def config(self) -> dict[str, Any]:
        """Every setting, resolved."""
        return self.summary["config"]

    @property
    def warnings(self) -> list[dict[str, str]]:
        return self.summary["warnings"]

    def records(self, table: str = "effects") -> list[dict[str, Any]]:
        """`effects` or `contrasts` as plain dicts, which a stored run gives without loading Polars."""
        return self.item("records")[table]

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<orthopanel.Results: {', '.join(summary['treatments'])} on {summary['outcome']}, "
            f"{summary['rows_used']:,} rows, {len(self.warnings)} warnings>"
        )


@dataclass(frozen=True, repr=False)
class Prices:
    # The input's rows and columns, then the new price, the action and the changes.
    frame: "pl.DataFrame"
    # What `orthopanel price --format json` prints.
    summary: dict[str, Any]
    # For the summary page: today's prices, and the rows' names if any column gives them.
    today: "pl.Series"
    names: "pl.Series | None"

    @property
    def warnings(self) -> list[dict[str, str]]:
        return self.summary["warnings"]

    def __repr__(self) -> str:
        actions = ", ".join(f"{count:,} {action}" for action, count in self.summary["actions"].items())
        return f"<orthopanel.Prices: {actions}, {len(self.warnings)} warnings>"
