"""What a run found."""

from collections.abc import Callable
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
    "autocorrelation": "7_bands/autocorrelation.parquet",
    "folds": "2_folds/layout.parquet",
    "first_stage_fits": "3_first_stage/fits.parquet",
    "first_stage_coefficients": "3_first_stage/coefficients.parquet",
    "one_stage": "3_first_stage/one_stage.parquet",
    "unit_effects": "3_first_stage/unit_effects.parquet",
    "held_out_fit": "4_residuals/checks/held_out_fit.parquet",
}
_TEXT = ("treatment", "by", "group", "kind", "note")
RESPONSE_COLUMNS = (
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
)


def no_responses() -> "pl.DataFrame":
    """The table of a run without horizons."""
    import polars as pl

    kinds = dict.fromkeys(_TEXT, pl.String()) | dict.fromkeys(("horizon", "rows"), pl.Int64())
    return pl.DataFrame(schema={name: kinds.get(name, pl.Float64()) for name in RESPONSE_COLUMNS})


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
