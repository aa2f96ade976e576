"""Which of a run's treatments is a row's own price, and which is the price of the others in its market."""

from dataclasses import dataclass
from typing import Any

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.inputs import LOG_DISCOUNT, LOG_REGULAR_PRICE
from orthopanel.config.log_scales import find_logs, is_split, moves_with_others
from orthopanel.data.sources import match_column
from orthopanel.data.vocabulary import PRICE, QUANTITY, REVENUE, SALES, TOTAL, words
from orthopanel.errors import ConfigError

_MONEY = REVENUE | {"revenues", "dollar", "usd", "eur", "gbp", "gmv", "takings", "profit", "expenditure"}


@dataclass(frozen=True)
class PriceRoles:
    own: str
    # The mean of `own` over the other rows of the `market`, if that is a treatment too.
    cross: str | None
    market: list[str]
    # Whether `own` is the regular price that `data.promotions` makes.
    is_regular: bool
    notes: list[Notice]
    # Under `model.cross_prices`, the column of the products.
    product: str | None = None

    @property
    def has_rivals(self) -> bool:
        return bool(self.cross or self.product)

    @property
    def rival_columns(self) -> list[str]:
        """Those that say whose rival a row is."""
        return [*self.market, *filter(None, [self.product])]


def find_roles(config: dict[str, Any], price: str | None, assume_logs: bool) -> PriceRoles:
    """The regular price if the run has it; else the treatment made from the column `price`, or the first."""
    treatments, outcome = config["model"]["treatment"], config["model"]["outcome"]
    logged = {name: logs for name in treatments if (logs := find_logs(config, name))}
    named = [name for name, logs in logged.items() if price and match_column(price, [logs.treatment])]
    own = LOG_REGULAR_PRICE if (is_regular := is_split(config)) else next(iter(named), treatments[0])
    if moves_with_others(config, own):
        raise ConfigError(
            f"The effect of '{own}' is not an elasticity: another treatment is derived from the same column. "
            "Pricing needs a run with one logarithm of the price."
        )
    if own not in logged and not assume_logs:
        raise ConfigError(
            f"The run does not show that the effect of '{own}' on '{outcome}' is an elasticity. Define both "
            "as ln(...) in data.derive, or the price alone under model.outcome_link: log. If the file's "
            "own columns were logarithms already, add --assume-logs."
        )
    # A regular change moves the price that is paid, so the others' mean of that price answers it too.
    alike = [own, *(_logs_of_paid_price(config) if is_regular else ())]
    markets = config["data"]["others_mean"]
    averaged = next((name for name in alike if name in markets and f"{name}_others" in treatments), None)
    cross, notes = averaged and f"{averaged}_others", []
    if price and own in logged and not is_regular and own not in named:
        message = f"'{price}' is taken for the run's '{logged[own].treatment}', whose elasticity is used."
        notes.append(Notice("price_matched", message))
    if others := [name for name in treatments if name not in (own, cross, is_regular and LOG_DISCOUNT)]:
        notes.append(
            Notice("held_fixed", f"These treatments are held where they are today: {name_some(others)}.")
        )
    if (pairs := config["model"].get("cross_prices")) and (is_regular or own == treatments[0]):
        return PriceRoles(own, None, pairs["market"], is_regular, notes, pairs["product"])
    return PriceRoles(own, cross, markets[averaged] if averaged else [], is_regular, notes)


def refuse_revenue(config: dict[str, Any], own: str, warnings: list[dict[str, str]]) -> None:
    """The elasticity of revenue is that of units plus one, so it would raise prices that should fall.

    The outcome is money if its name or definition says so, or if the run warned that its values do.
    """
    logs, derive = find_logs(config, own), config["data"]["derive"]
    outcome, price = (logs.outcome, logs.treatment) if logs else (config["model"]["outcome"], "price")

    def is_money(text: str, seen: frozenset[str]) -> bool:
        above, _, below = text.partition("/")
        if below and (price in below.replace('"', "") or PRICE & {*words(below)}):
            return False
        for factor in (each.strip(' ()"') for each in above.split("*")):
            named = {*words(factor)}
            if factor == price or named & _MONEY or (named & SALES and named & (TOTAL - {"total"})):
                return True
            if (
                not named & QUANTITY
                and factor in derive.keys() - seen
                and is_money(derive[factor], seen | {factor})
            ):
                return True
        return False

    if is_money(outcome, frozenset()) or any(each["code"] == "revenue_outcome" for each in warnings):
        raise ConfigError(
            f"The run's outcome, '{outcome}', is money, and prices need the elasticity of units, which is "
            f"lower by one than that of revenue. In data.derive, define units: revenue / {price} with your "
            "own column of revenue, and log_units: ln(units). Make that the outcome, and run again."
        )


def _logs_of_paid_price(config: dict[str, Any]) -> list[str]:
    """The derived columns that are the logarithm of `data.promotions.price`."""
    paid, derived = config["data"]["promotions"]["price"], config["data"]["derive"]
    return [name for name in derived if (logs := find_logs(config, name)) and logs.treatment == paid]
