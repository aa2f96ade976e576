"""What a run found, and the prices made from it."""

from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orthopanel.exports import rounded_rows, visible, with_label

if TYPE_CHECKING:
    import polars as pl

    from orthopanel.effects.reported import EffectCovariance

# Printed results show at most this many effects, shared equally among the treatments.
_PRINTED_ROWS = 40
_PRINTED_COLUMNS = (
    *("treatment", "by", "group", "rows", "estimate", "std_error", "ci_low", "ci_high"),
    *("robust_low", "robust_high", "p_value", "warnings", "note"),
)
_TEXT_COLUMNS = ("treatment", "by", "group", "warnings", "note")

# Each table, and its file in a run folder.
TABLES = {
    "effects": "effects.parquet",
    "coefficients": "coefficients.parquet",
    "contrasts": "7_bands/contrasts.parquet",
    "differences": "7_bands/differences.parquet",
    "main_effects": "7_bands/main_effects.parquet",
    "curves": "7_bands/curves.parquet",
    "responses": "7_bands/responses.parquet",
    "event_study": "7_bands/event_study.parquet",
    "cross_effects": "7_bands/cross_effects.parquet",
    "nest_effects": "7_bands/nest_effects.parquet",
    "evidence": "7_bands/evidence.parquet",
    "ladder": "7_bands/ladder.parquet",
    "autocorrelation": "7_bands/autocorrelation.parquet",
    "folds": "2_folds/layout.parquet",
    "first_stage_fits": "3_first_stage/fits.parquet",
    "first_stage_coefficients": "3_first_stage/coefficients.parquet",
    "one_stage": "3_first_stage/one_stage.parquet",
    "unit_effects": "3_first_stage/unit_effects.parquet",
    "held_out_fit": "4_residuals/checks/held_out_fit.parquet",
}
# The columns of the tables that a run may lack, or leave empty.
LATER_TABLES = {
    "responses": (
        *("treatment", "by", "group", "horizon", "kind", "rows"),
        *("estimate", "std_error", "p_value", "p_adjusted"),
        *("ci_low", "ci_high", "band_low", "band_high", "effective_clusters", "note"),
    ),
    "event_study": (
        *("treatment", "since", "rows", "estimate", "std_error", "p_value", "p_adjusted"),
        *("ci_low", "ci_high", "band_low", "band_high", "effective_clusters", "note"),
    ),
    "autocorrelation": ("series", "lag", "autocorrelation", "std_error", "limit"),
    "cross_effects": (
        *("product", "rival", "nest", "rows", "estimate", "std_error", "p_value", "p_adjusted"),
        *("ci_low", "ci_high", "band_low", "band_high", "centre", "shrunk", "shrunk_low", "shrunk_high"),
        *("lasting", "rival_elasticity", "diversion", "note"),
    ),
    "nest_effects": (
        *("by", "group", "products", "estimate", "std_error", "p_value", "p_adjusted"),
        *("ci_low", "ci_high", "band_low", "band_high", "note"),
    ),
    "evidence": ("treatment", "by", "group", "rows", "treatment_residual", "outcome_residual"),
    "ladder": (
        *("treatment", "time_effects", "setting", "taken", "estimate", "std_error"),
        *("difference", "difference_error", "variation_left", "matters"),
    ),
}


def empty_table(name: str) -> "pl.DataFrame":
    """One of `LATER_TABLES`, without rows."""
    import polars as pl

    kinds: dict[str, pl.DataType] = dict.fromkeys(("treatment", "by", "group", "kind", "note"), pl.String())
    kinds |= dict.fromkeys(("time_effects", "setting", "series", "product", "rival", "nest"), pl.String())
    kinds |= dict.fromkeys(("taken", "matters"), pl.Boolean())
    kinds |= dict.fromkeys(("horizon", "since", "lag", "rows", "products"), pl.Int64())
    return pl.DataFrame(schema={column: kinds.get(column, pl.Float64()) for column in LATER_TABLES[name]})


class _LazyTable:
    """An attribute of `Results` that fetches the table of its own name."""

    def __init__(self, description: str) -> None:
        self.__doc__ = description

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, results: "Results", owner: type | None = None) -> "pl.DataFrame":
        return self if results is None else results.item(self._name)  # type: ignore[return-value]


class Results:
    """Tables are Polars frames, built when they are first asked for."""

    effects = _LazyTable("The overall effect and each group's.")
    coefficients = _LazyTable("The entries of β.")
    contrasts = _LazyTable("The contrasts named in the config.")
    differences = _LazyTable("Each group's effect less the overall one, and continuous modifiers' slopes.")
    main_effects = _LazyTable("The group Lasso's coefficients on the modifiers themselves.")
    curves = _LazyTable("The effect along each continuous modifier, with a uniform band.")
    responses = _LazyTable("With `model.horizons`, each group's response at every horizon.")
    event_study = _LazyTable("With `model.event_study`, the effect by time since adoption, and before it.")
    cross_effects = _LazyTable("With `model.cross_prices`, each rival's price on each product's sales.")
    nest_effects = _LazyTable("With `model.cross_prices`, a whole nest's response to all its prices.")
    evidence = _LazyTable("The outcome's residual against the first treatment's, in bins.")
    ladder = _LazyTable("The overall effect under coarser and finer time effects.")
    residuals = _LazyTable("One row for each row used: its keys, fold and residuals.")
    autocorrelation = _LazyTable("The residuals' autocorrelation within units.")
    folds = _LazyTable("Each fold's periods and rows.")
    first_stage_fits = _LazyTable("The penalty, selection and convergence of each first-stage fit.")
    first_stage_coefficients = _LazyTable("Each fold's non-zero first-stage coefficients.")
    one_stage = _LazyTable("The preliminary estimate of β from each fold's outcome equation.")
    unit_effects = _LazyTable("Each unit's effects, averaged over folds.")
    held_out_fit = _LazyTable("Each fold's error and R² on its held-out rows.")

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
        """The `code` and `message` of each reason to doubt these results."""
        return self.summary["warnings"]

    @property
    def covariance(self) -> "EffectCovariance":
        """The covariance of the rows of `effects`, with their labels. Its diagonal is `std_error`²."""
        import numpy as np

        from orthopanel.effects.reported import EffectCovariance

        parts = (self.item(name) for name in ("effect_model", "joint_errors", "modifier_sums"))
        return EffectCovariance(self.effects, np.arange(self.effects.height), *parts)

    def records(self, table: str = "effects") -> list[dict[str, Any]]:
        """`effects` or `contrasts` as plain dicts, which a stored run gives without loading Polars."""
        return self.item("records")[table]

    def __repr__(self) -> str:
        title, cells, remarks = self._overview()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = ["<" if name in _TEXT_COLUMNS else ">" for name in cells[0]]
        layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
        lines = [layout.format(*row).rstrip() for row in cells]
        return "\n".join([f"<orthopanel.Results: {title}>", *lines, *remarks])

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        title, (header, *body), remarks = self._overview()
        rows = [
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in [("th", header), *(("td", row) for row in body)]
        ]
        # The classes keep Jupyter from reading what lies between two dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{escape(title)}</caption>'
            f"<thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
            f"{''.join(f'<p>{escape(remark)}</p>' for remark in remarks)}</div>"
        )

    def _overview(self) -> tuple[str, list[list[str]], list[str]]:
        """A title; the header and the first effects of each treatment, as text; and remarks on them."""
        import polars as pl

        summary, effects = self.summary, self.effects
        treatments = summary["treatments"]
        title = (
            f"{', '.join(treatments)} on {summary['outcome']}, "
            f"{summary['rows_used']:,} rows, {len(self.warnings)} warnings"
        )
        each = max(_PRINTED_ROWS // len(treatments), 1)
        shown = effects.filter(pl.int_range(pl.len()).over("treatment") < each).head(_PRINTED_ROWS)
        rows = [row | {"group": with_label(row, "group")} for row in shown.to_dicts()]
        columns = [name for name in _PRINTED_COLUMNS if any(row.get(name) is not None for row in rows)]
        remarks = [f"Intervals are at the {100 * summary['level']:.6g}% level."]
        if hidden := effects.height - shown.height:
            remarks.append(f"{hidden:,} more rows are in .effects.")
        if self.config["model"].get("horizons"):
            remarks.append("These are same-period effects. The lasting ones are in .responses.")
        if self.config["model"].get("event_study"):
            remarks.append("These are averages over treated rows. The path over time is in .event_study.")
        remarks += [visible(f"Warning {each['code']}: {each['message']}") for each in self.warnings]
        return visible(title), [columns, *rounded_rows(columns, rows)], remarks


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
