"""Whether the config shows that an effect is an elasticity. A column's name is no evidence."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_NAME = r'(?:"[^"]+"|`[^`]+`|[^\W\d]\w*)'
_FACTOR = rf"(?:{_NAME}|\d+(?:\.\d*)?)"
# Only products and ratios: a change in ln(x + 1) is not a percentage change in x.
_LOGARITHM = re.compile(rf"\s*(ln|log2|log10)\s*\(\s*({_FACTOR}(?:\s*[*/]\s*{_FACTOR})*)\s*\)\s*", re.I)
_PRICE = re.compile(r"price|^p$|(revenue|sales|dollars?)\w*\s*/", re.I)
_MONEY = re.compile(r"revenue|dollar|turnover|spend|price", re.I)
_WORD = re.compile(rf"({_NAME})(\s*\()?")


@dataclass(frozen=True)
class Logs:
    """What the outcome and the treatment are logarithms of."""

    outcome: str
    treatment: str


def is_logarithm(expression: str) -> bool:
    return _LOGARITHM.fullmatch(expression) is not None


def find_logs(config: Mapping[str, Any], treatment: str) -> Logs | None:
    derive, outcome = config["data"]["derive"], config["model"]["outcome"]
    of_outcome, of_treatment = (_logarithm(derive.get(name, "")) for name in (outcome, treatment))
    if config["model"].get("outcome_link") == "log":
        of_outcome = "ln", outcome
    if not of_outcome or not of_treatment or of_outcome[0] != of_treatment[0]:
        return None
    return None if moves_with_others(config, treatment) else Logs(of_outcome[1], of_treatment[1])


def log_base(config: Mapping[str, Any], treatment: str) -> float | None:
    """The base of the logarithm that the config takes to make this treatment."""
    found = _logarithm(config["data"]["derive"].get(treatment, ""))
    return {"ln": math.e, "log2": 2.0, "log10": 10.0}[found[0]] if found else None


def own_price(config: Mapping[str, Any]) -> str | None:
    """The first treatment, if its effect is the elasticity of a quantity to something called a price."""
    treatment = config["model"]["treatment"][0]
    logs = find_logs(config, treatment)
    return treatment if logs and _PRICE.search(logs.treatment) and not _MONEY.search(logs.outcome) else None


def _logarithm(expression: str) -> tuple[str, str] | None:
    """The function, and what it is taken of."""
    match = _LOGARITHM.fullmatch(expression)
    return (match[1].lower(), re.sub('["`]', "", match[2])) if match else None


def moves_with_others(config: Mapping[str, Any], treatment: str) -> bool:
    """Whether another treatment is derived from the same column, as a price's square is."""
    sources: dict[str, set[str]] = {}
    for name, expression in config["data"]["derive"].items():
        words = [word.strip('"`').lower() for word, call in _WORD.findall(expression) if not call]
        sources[name.lower()] = {source for word in words for source in sources.get(word, {word})}

    def sources_of(name: str) -> set[str]:
        return sources.get(name.lower(), {name.lower()})

    others = (other for other in config["model"]["treatment"] if other != treatment)
    return any(sources_of(other) & sources_of(treatment) for other in others)
