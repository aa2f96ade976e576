"""Tell from a config which of the model's columns hold a price and a quantity, and on what scale."""

import math
from collections.abc import Mapping, Set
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

_BASES = {"ln": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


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
class ShiftedLogarithm:
    """An outcome such as ln(units + 1) or ln(greatest(units, 1)), whose `shift` is 1."""

    text: str
    base: float
    shift: float


@dataclass(frozen=True)
class Amounts:
    """Each is None where the config does not show that the model has one."""

    price: Amount | None = None
    quantity: Amount | None = None
    # Whether the outcome's name says that it is money.
    is_money: bool = False
    shifted: ShiftedLogarithm | None = None


def find_amounts(config: Config, recipe: Recipe) -> Amounts:
    data, model, settings = config.data, config.model, config.model_dump()
    made = data.aggregate.columns if data.aggregate else {}

    def in_the_file(column: str) -> set[str]:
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
    shifted = _shifted_logarithm(outcome, made | data.derive)
    quantity = None if shifted else amount(outcome, named.QUANTITY | named.SALES, is_counted)
    paid = data.promotions.price if data.promotions else model.treatment[0]
    price = amount(paid, named.PRICE, bool(own or data.promotions), in_the_file(outcome))
    names = (outcome, *recipe.ancestors[outcome], *in_the_file(outcome))
    is_money = any(named.is_called(name, named.REVENUE | named.PRICE) for name in names)
    return Amounts(price, quantity, is_money, shifted)


def _columns(expression: str) -> list[str]:
    return [node.name for node in parse("data.aggregate", expression) if node.kind == "column"]


def _shifted_logarithm(column: str, definitions: Mapping[str, str]) -> ShiftedLogarithm | None:
    """Looks through one further definition, as in n1: units + 1 and y: ln(n1)."""
    text = definitions.get(column, "0")
    *nodes, call = parse("data.derive", text)
    if call.kind != "call" or call.name not in _BASES or len(call.operands) != 1:
        return None
    if call.name == "log1p":
        return ShiftedLogarithm(text, math.e, 1.0)
    if nodes[-1].kind == "column" and nodes[-1].name in definitions.keys() - {column}:
        nodes = parse("data.derive", definitions[nodes[-1].name])
        text = f"{call.name}({nodes[-1].text})"
    if nodes[-1].kind == "column" or nodes[-1].name not in ("+", "greatest"):
        return None
    shifts = [float(nodes[place].name) for place in nodes[-1].operands if _is_number(nodes[place])]
    return ShiftedLogarithm(text, _BASES[call.name], shifts[0]) if any(shifts[:1]) else None


def _is_number(node: Node) -> bool:
    return node.kind == "literal" and node.name[0] in ".0123456789"
