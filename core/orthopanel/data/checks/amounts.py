"""Tell from a config which of the model's columns hold a price and a quantity, and on what scale."""

import math
from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import polars as pl

from orthopanel._base.arrays import Floats
from orthopanel.config.expression_syntax import Node, parse
from orthopanel.config.log_scales import log_base, own_price
from orthopanel.config.models import Config
from orthopanel.data import vocabulary as named
from orthopanel.data.columns.recipe import Recipe
from orthopanel.data.sources.numbers import as_numbers


@dataclass(frozen=True)
class Amount:
    """A column of the panel that holds an amount, or its logarithm to some `base`."""

    column: str
    base: float | None
    # The column of the file that it is made from, or else its own name.
    name: str

    def of(self, frame: pl.DataFrame) -> Floats:
        values = as_numbers(frame.get_column(self.column), "the model").to_numpy()
        with np.errstate(over="ignore"):
            return values if self.base is None else np.exp(values * math.log(self.base))


@dataclass(frozen=True)
class Amounts:
    """Each is None where the config does not show that the model has one."""

    price: Amount | None = None
    quantity: Amount | None = None
    # Whether the outcome's name says that it is money.
    is_money: bool = False
    # The c of an outcome that is ln(x + c).
    shift: float | None = None


def find_amounts(config: Config, recipe: Recipe) -> Amounts:
    data, model, settings = config.data, config.model, config.model_dump()

    def in_the_file(column: str) -> set[str]:
        made = data.aggregate.columns if data.aggregate else {}
        return {
            name
            for origin in recipe.ancestors[column]
            for name in (_columns(made[origin]) if origin in made else [origin])
        }

    def amount(
        column: str, words: Set[str], is_known: bool, besides: Set[str] = frozenset()
    ) -> Amount | None:
        sources = in_the_file(column) - besides
        name = min(sources) if len(sources) == 1 else column
        if base := log_base(settings, column):
            return Amount(column, base, name) if is_known or named.is_called(name, words) else None
        if not (is_known or named.is_called(column, words)):
            return None
        if named.is_called(column, named.LOGARITHM):
            # A logarithm in the file is taken to be natural. Any other that is derived has no plain inverse.
            return None if column in data.derive else Amount(column, math.e, name)
        return Amount(column, None, name)

    outcome, own = model.outcome, own_price(settings)
    is_counted = model.outcome_link == "log" or log_base(settings, outcome) is not None
    shift = _shift(data.derive.get(outcome, ""))
    quantity = None if shift else amount(outcome, named.QUANTITY | named.SALES, is_counted)
    paid = data.promotions.price if data.promotions else model.treatment[0]
    price = amount(paid, named.PRICE, bool(own or data.promotions), in_the_file(outcome))
    names = (outcome, *recipe.ancestors[outcome], *in_the_file(outcome))
    return Amounts(
        price, quantity, any(named.is_called(n, named.REVENUE | named.PRICE) for n in names), shift
    )


def _columns(expression: str) -> list[str]:
    return [node.name for node in parse("data.aggregate", expression) if node.kind == "column"]


def _shift(expression: str) -> float | None:
    """The c of ln(x + c) or ln(c + x). It is 1 for log1p(x)."""
    nodes = parse("data.derive", expression) if expression else []
    if not nodes or nodes[-1].kind != "call" or len(nodes[-1].operands) != 1:
        return None
    if nodes[-1].name == "log1p":
        return 1.0
    inside = nodes[nodes[-1].operands[0]]
    if nodes[-1].name not in ("ln", "log", "log2", "log10") or (inside.kind, inside.name) != (
        "operator",
        "+",
    ):
        return None
    return next((float(nodes[n].name) for n in inside.operands if _is_number(nodes[n])), None)


def _is_number(node: Node) -> bool:
    return node.kind == "literal" and node.name[0] in ".0123456789"
