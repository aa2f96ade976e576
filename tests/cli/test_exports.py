import csv
import io
import json

import polars as pl
import pytest
from markdown_it import MarkdownIt

from orthopanel import exports

NAMES = ["<script>", "[a](b)", "a|b", "50% & $_", "*x* _y_ `z` ~~w~~", "a\\|b", "&amp;", "snake_case"]


def rows(*names):
    return [{"group": name, "estimate": -0.1234567890123456} for name in names]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *((text, "'" + text) for text in ("=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\t1", "\n=1", "-inf")),
        *((text, text) for text in ("-5", "-0.5", "-1e-3", "a=b", 'a,"b"\nc')),
        ("\x1b[2J\r=1", r"\x1b[2J\r=1"),
    ],
)
def test_csv_guards_formulas_but_not_numbers(text, cell):
    _, row = csv.reader(io.StringIO(exports.effects_csv(pl.DataFrame(rows(text)))))
    assert row == [cell, "-0.1234567890123456"]


def test_markdown_renders_each_name_as_plain_text():
    text = exports.as_markdown(["group", "estimate"], rows(*NAMES, "two\nlines"))
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert ["".join(part.content for part in cell) for cell in cells[2::2]] == [*NAMES, r"two\nlines"]


def test_latex_escapes_every_special_character():
    lines = exports.as_latex(["group", "estimate"], rows("50% & $_", r"[1]\input{x}", "<#~^|>")).splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[4:7] == [
        r"50\% \& \$\_ & $-$0.123 \\",
        r"{[}1{]}\textbackslash{}input\{x\} & $-$0.123 \\",
        r"\textless{}\#\textasciitilde{}\textasciicircum{}\textbar{}\textgreater{} & $-$0.123 \\",
    ]


def test_json_keeps_names_and_stays_valid():
    text = exports.as_json(["group", "x"], [{"group": "=\x1b\x9b", "x": float("inf")}])
    assert text.isascii()
    assert json.loads(text) == [{"group": "=\x1b\x9b", "x": None}]


@pytest.mark.parametrize(
    ("estimate", "error", "cells"),
    [
        (-1.86149, 0.0371, ["-1.861", "0.037"]),
        (19559.6, 1413.2, ["19,560", "1,413"]),
        (0.00123456, 0.000211, ["0.00123", "0.00021"]),
        (1.5e-9, 2e-10, ["1.50e-09", "2.00e-10"]),
        (-0.00001, 0.5, ["0.000", "0.500"]),
    ],
)
def test_rounding_follows_the_standard_error(estimate, error, cells):
    row = {"estimate": estimate, "std_error": error}
    assert exports.rounded_rows(list(row), [row]) == [cells]
