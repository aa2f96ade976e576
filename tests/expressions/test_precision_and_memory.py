"""Single precision through a choice, and long choices in little memory."""

import polars as pl
import pytest

from orthopanel.config.inputs import CalendarOptions
from orthopanel.data.expressions import Scope, parse_expression
from orthopanel.data.sources import frame_source
from orthopanel.errors import ConfigError

TABLE = pl.DataFrame(
    {"p": pl.Series([2.99, None, 3.0], dtype=pl.Float32), "q": 2.99, "k": [0, 131, 999], "day": 45_000}
)


def typed(text, **derived):
    scope = Scope(frame_source(TABLE), {name: name for name in TABLE.columns}, CalendarOptions())
    frame = TABLE
    for name, each in derived.items():
        frame = frame.with_columns(
            parse_expression(name, each).define(name, scope).evaluate(frame).alias(name)
        )
    expression = parse_expression("z", text).typed(scope)
    return expression, expression.evaluate(frame).to_list()


@pytest.mark.parametrize(
    "price",
    ["coalesce(p, 2.99)", "coalesce(p, q)", "greatest(p, q)", "CASE WHEN k = 131 THEN q ELSE abs(p) END"],
)
def test_a_chosen_price_in_single_precision_equals_its_spelling(price):
    assert typed(f"{price} <= 2.99")[1] == typed("paid = 2.99", paid=price)[1] == [True, True, False]


def most_columns_held(program):
    last_use = {operand: place for place, step in enumerate(program.steps) for operand in step.operands}
    return max(
        sum(made <= now <= last for made, last in last_use.items()) for now in range(len(program.steps))
    )


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("CASE " + " ".join(f"WHEN k <= {n} THEN k * 2 + {n}" for n in range(250)) + " END", [0, 393, None]),
        (
            "CASE k " + " ".join(f"WHEN {n} THEN k + {n}" for n in range(128, 152)) + " ELSE -1 END",
            [-1, 262, -1],
        ),
        ("greatest(" + ", ".join(f"k + {n}" for n in range(60)) + ")", [59, 190, 1058]),
    ],
    ids=["case", "else", "greatest"],
)
def test_a_long_choice_holds_few_columns_at_once(text, right):
    expression, values = typed(text)
    assert values == right and most_columns_held(expression.program) < 20


def test_the_advice_for_serial_dates_works():
    with pytest.raises(ConfigError, match=r"If 45000 is 2023-03-15, write DATE '1899-12-30' \+ day"):
        typed("month(day)")
    assert typed("month(DATE '1899-12-30' + day)")[1] == [3] * 3
