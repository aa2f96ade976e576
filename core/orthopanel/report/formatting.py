"""Numbers and names as people read them."""

import math
from collections.abc import Sequence

MISSING = "–"
_LONGEST_IN_SENTENCE = 80
_LONGEST_LABEL = 240


def label(name: str) -> str:
    return _shortened(name, _LONGEST_LABEL) if name.strip() else "(blank)"


def quoted(name: str) -> str:
    """A name inside a sentence."""
    return f"‘{_shortened(name, _LONGEST_IN_SENTENCE)}’"


def listing(items: Sequence[str], most: int = 6) -> str:
    shown = list(items) if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def names(items: Sequence[str], most: int = 6) -> str:
    return listing([quoted(item) for item in items], most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float | None, error: float | None = None) -> str:
    """As many digits as the standard error warrants, or three significant ones without it."""
    if value is None or not math.isfinite(value):
        return MISSING
    if not error or not math.isfinite(error):
        return to_decimals(value, 2 - _exponent(value)) if value else "0"
    decimals = math.ceil(0.5 - math.log10(error))
    return to_decimals(value, max(decimals, 2) if error < 10 else decimals)


def to_decimals(value: float, decimals: int) -> str:
    """Rounded at 10^−decimals, in exponent form where that is shorter to read."""
    if decimals <= 6 and abs(value) < 1e7:
        text = f"{value:z,.{max(decimals, 0)}f}"
    elif value == 0:
        text = "0"
    else:
        mantissa, exponent = f"{value:.{min(max(_exponent(value) + decimals, 0), 14)}e}".split("e")
        text = f"{mantissa}e{int(exponent)}"
    return text.replace("-", "−")


def span(low: float | None, high: float | None, error: float | None = None) -> str:
    return MISSING if low is None or high is None else f"{number(low, error)} to {number(high, error)}"


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return MISSING
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def exact_percent(share: float) -> str:
    """A setting, which rounding would misstate."""
    return f"{100 * share:.10g}%"


def p_value(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_statement(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _shortened(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
