"""Result tables as text in which no group name is ever taken for markup, a formula or a control code."""

import csv
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from io import StringIO
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import polars as pl

Row = Mapping[str, Any]
AnyRow = TypeVar("AnyRow", bound=Row)
# The title by which a summary of prices is known.
PRICES_TITLE = "Prices from orthopanel"

# What XML forbids, and what is invisible or would reorder the text around it.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_CONTROL_BUT_LINE_BREAKS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|\t")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# An underscore inside a word starts no emphasis, and column names are full of them.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$&<>]|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
_HTML_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    # After the \\ that ends a row, [ and * would be read as its arguments.
    **{mark: "{" + mark + "}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_ON_EFFECT_SCALE = frozenset(
    "lasso ols estimate std_error ci_low ci_high band_low band_high bound_low bound_high".split()  # noqa: SIM905
) | {
    "shrunk",
    "shrunk_low",
    "shrunk_high",
    "uninstrumented",
    "robust_low",
    "robust_high",
    "centre",
    "lasting",
    "rival_elasticity",
}
_MOST_DECIMALS = 6


def visible(text: str) -> str:
    """One line, with control characters spelt out as in `\\n` and `\\x1b`."""
    return _CONTROL.sub(_spelt_out, text)


def rows_by(rows: Iterable[AnyRow], key: str) -> defaultdict[Any, list[AnyRow]]:
    """The rows under each value of a column, in order. Rows without that column are under None."""
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.get(key)].append(row)
    return grouped


def with_label(row: Row, key: str) -> str:
    """A group's code, and the name that `data.labels` gives it."""
    return f"{row[key]} {row['label']}" if row.get("label") else str(row[key])


def decimals_for(rows: Iterable[Row]) -> int:
    """Three decimals, or as many as give a typical standard error two to three digits."""
    errors = [row["std_error"] for row in rows if 0 < (row.get("std_error") or 0) < math.inf]
    if not errors:
        return 3
    magnitude = math.floor(math.log10(sorted(errors)[len(errors) // 2]))
    return max(0, 2 - magnitude) if magnitude >= -1 else 1 - magnitude


def rounded(column: str, value: Any, decimals: int) -> str:
    """A cell for people to read; empty for null. `decimals` applies to values on the effect's scale."""
    if value is None:
        return ""
    if isinstance(value, bool | list):
        return json.dumps(value)
    if not isinstance(value, float):
        return f"{value:,}" if column.endswith("rows") and isinstance(value, int) else visible(str(value))
    if column in ("p_value", "p_adjusted", "p_minus_one"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column not in _ON_EFFECT_SCALE:
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    hides_an_error = column == "std_error" and 0 < value < 0.5 * 10.0**-decimals
    if decimals > _MOST_DECIMALS or abs(value) >= 1e12 or hides_an_error:
        return f"{value:.2e}" if value else "0"
    return f"{value:z,.{decimals}f}"


def rounded_rows(columns: Sequence[str], rows: Sequence[Row]) -> list[list[str]]:
    """Treatments have their own units, so each gets its own number of decimals."""
    decimals = {treatment: decimals_for(block) for treatment, block in rows_by(rows, "treatment").items()}
    return [[rounded(name, row[name], decimals[row.get("treatment")]) for name in columns] for row in rows]


def holds_text(column: str, rows: Sequence[Row]) -> bool:
    return not any(isinstance(row[column], int | float) for row in rows)


def effects_csv(effects: "pl.DataFrame") -> str:
    """`as_csv` for a table whose column names are ours. Polars writes many groups' numbers far faster."""
    import polars as pl

    def safe(column: pl.Series) -> pl.Series:
        cells = {text: spreadsheet_safe(text) or None for text in column.drop_nulls().unique()}
        return pl.Series(column.name, [cells.get(text) for text in column], pl.String)

    return effects.with_columns(safe(column) for column in effects if column.dtype == pl.String).write_csv()


def as_csv(columns: Sequence[str], rows: Sequence[Row]) -> str:
    out = StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(spreadsheet_safe, columns))
    writer.writerows([_csv_cell(row[name]) for name in columns] for row in rows)
    return out.getvalue()


def spreadsheet_safe(text: str) -> str:
    """An apostrophe goes before text that a spreadsheet would run as a formula."""
    text = _CONTROL_BUT_LINE_BREAKS.sub(_spelt_out, text)
    return "'" + text if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def as_json(columns: Sequence[str], rows: Sequence[Row]) -> str:
    """A list of row objects. JSON has no infinity or NaN, so they become null."""
    objects = [{name: _json_cell(row[name]) for name in columns} for row in rows]
    return json.dumps(objects, indent=2, default=str, allow_nan=False) + "\n"


def as_markdown(columns: Sequence[str], rows: Sequence[Row]) -> str:
    def escaped(text: str) -> str:
        return _MARKDOWN.sub(lambda mark: _HTML_ENTITIES.get(mark[0], "\\" + mark[0]), text)

    header, *body = _escaped_cells(columns, rows, escaped)
    rule = [":--" if holds_text(name, rows) else "--:" for name in columns]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *body))


def latex_escaped(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def as_latex(columns: Sequence[str], rows: Sequence[Row]) -> str:
    """A `tabular` that needs no package."""
    is_text = [holds_text(name, rows) for name in columns]
    header, *body = _escaped_cells(columns, rows, latex_escaped)
    body = [
        [cell if text else re.sub("^-", "$-$", cell) for cell, text in zip(cells, is_text, strict=True)]
        for cells in body
    ]
    lines = [
        rf"\begin{{tabular}}{{{''.join('l' if text else 'r' for text in is_text)}}}",
        r"\hline",
        " & ".join(header) + r" \\",
        r"\hline",
        *(" & ".join(cells) + r" \\" for cells in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _escaped_cells(
    columns: Sequence[str], rows: Sequence[Row], escape: Callable[[str], str]
) -> list[list[str]]:
    lines = [[visible(name) for name in columns], *rounded_rows(columns, rows)]
    return [[escape(cell) for cell in cells] for cells in lines]


def _spelt_out(character: re.Match[str]) -> str:
    return character[0].encode("unicode_escape").decode()


def _csv_cell(value: Any) -> Any:
    return spreadsheet_safe(value) if isinstance(value, str) else value


def _json_cell(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
