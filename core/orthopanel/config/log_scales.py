"""Tell from `data.derive` and `data.promotions` whether the outcome and a treatment are logarithms, so that
an effect is an elasticity.

Only the expressions count. That a column is called log_price is no evidence.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from orthopanel.config.expression_syntax import Node, parse, sql_column
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE, REGULAR_PRICE
from orthopanel.errors import ConfigError

_BASES = {"ln": math.e, "log2": 2.0, "log10": 10.0}
_PRICE = re.compile(r"price|^p$|(revenue|sales|dollars?)\w*\s*/", re.I)
_MONEY = re.compile(r"revenue|dollar|turnover|spend|price", re.I)


@dataclass(frozen=True)
class Logs:
    """What the outcome and the treatment are logarithms of."""

    outcome: str
    treatment: str


def is_logarithm(expression: str) -> bool:
    return _logarithm(expression) is not None


def find_logs(config: Mapping[str, Any], treatment: str) -> Logs | None:
    """What the two are logarithms of, if the treatment's effect is an elasticity.

    That needs one base on both sides, and no other treatment made from the same column. The log link counts
    as a natural logarithm of the outcome.
    """
    derive, outcome = _definitions(config), config["model"]["outcome"]
    of_outcome, of_treatment = (_logarithm(derive.get(name, "")) for name in (outcome, treatment))
    if config["model"].get("outcome_link") == "log":
        of_outcome = "ln", outcome
    if not of_outcome or not of_treatment or of_outcome[0] != of_treatment[0]:
        return None
    return None if moves_with_others(config, treatment) else Logs(of_outcome[1], of_treatment[1])


def log_base(config: Mapping[str, Any], treatment: str) -> float | None:
    """The base of the logarithm that the config takes to make this treatment."""
    found = _logarithm(_definitions(config).get(treatment, ""))
    return _BASES[found[0]] if found else None


def own_price(config: Mapping[str, Any]) -> str | None:
    """The regular price or else the first treatment, if its effect is a quantity's elasticity to a price."""
    treatment = LOG_REGULAR_PRICE if is_split(config) else config["model"]["treatment"][0]
    logs = find_logs(config, treatment)
    return treatment if logs and _PRICE.search(logs.treatment) and not _MONEY.search(logs.outcome) else None


def is_split(config: Mapping[str, Any]) -> bool:
    """Whether the regular price that `data.promotions` makes is a treatment."""
    return bool(config["data"].get("promotions")) and LOG_REGULAR_PRICE in config["model"]["treatment"]


def _definitions(config: Mapping[str, Any]) -> dict[str, str]:
    """`data.derive`, and the two logarithms that `data.promotions` adds."""
    derive, promotions = config["data"]["derive"], config["data"].get("promotions")
    if not promotions:
        return derive
    paid = sql_column(promotions["price"])
    return derive | {LOG_REGULAR_PRICE: f"ln({REGULAR_PRICE})", LOG_DISCOUNT: f"ln({paid} / {REGULAR_PRICE})"}


def _logarithm(expression: str) -> tuple[str, str] | None:
    """The function and the text of its argument, if the expression is the logarithm of a product or ratio.

    No other argument counts: a change in ln(x + 1) is not a percentage change in x.
    """
    if not (nodes := _nodes(expression)):
        return None
    *inside, call = nodes
    if call.kind != "call" or call.name not in _BASES or len(call.operands) != 1:
        return None
    argument = inside[-1].text.replace('"', "").replace("`", "")
    return (call.name, argument) if all(map(_is_part_of_product, inside)) else None


def _is_part_of_product(node: Node) -> bool:
    is_number = node.kind == "literal" and node.name[0] in ".0123456789"
    return is_number or node.kind == "column" or (node.kind == "operator" and node.name in ("*", "/"))


def _nodes(expression: str) -> list[Node]:
    """Empty if the text is no expression. The recipe reports that, under the setting's own key."""
    try:
        return parse("data.derive", expression)
    except ConfigError:
        return []


def moves_with_others(config: Mapping[str, Any], treatment: str) -> bool:
    """Whether another treatment is derived from the same column, as a price's square is.

    The regular price and the discount count as columns of their own, since each can move without the other.
    """
    sources: dict[str, set[str]] = {}
    for name, expression in config["data"]["derive"].items():
        inputs = [node.name.lower() for node in _nodes(expression) if node.kind == "column"]
        sources[name.lower()] = {source for each in inputs for source in sources.get(each, {each})}

    def sources_of(name: str) -> set[str]:
        return sources.get(name.lower(), {name.lower()})

    others = (other for other in config["model"]["treatment"] if other != treatment)
    return any(sources_of(other) & sources_of(treatment) for other in others)
