"""Which of a run's treatments is a row's own price, and which is the price of the others in its market."""

from dataclasses import dataclass
from typing import Any

from orthopanel._base.notices import Notice, name_some
from orthopanel.config.log_scales import find_logs, moves_with_others
from orthopanel.data.sources import match_column
from orthopanel.errors import ConfigError


@dataclass(frozen=True)
class PriceRoles:
    own: str
    # The mean of `own` over the other rows of the `market`, if that is a treatment too.
    cross: str | None
    market: list[str]
    notes: list[Notice]


def find_roles(config: dict[str, Any], price: str, assume_logs: bool) -> PriceRoles:
    treatments, outcome = config["model"]["treatment"], config["model"]["outcome"]
    logged = {name: logs for name in treatments if (logs := find_logs(config, name))}
    own = next(
        (name for name, logs in logged.items() if match_column(price, [logs.treatment])), treatments[0]
    )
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
    market = config["data"]["others_mean"].get(own)
    cross = f"{own}_others" if market is not None and f"{own}_others" in treatments else None
    notes = []
    if own in logged and not match_column(price, [logged[own].treatment]):
        message = f"'{price}' is taken for the run's '{logged[own].treatment}', whose elasticity is used."
        notes.append(Notice("price_matched", message))
    if others := [name for name in treatments if name not in (own, cross)]:
        notes.append(
            Notice("held_fixed", f"These treatments are held where they are today: {name_some(others)}.")
        )
    return PriceRoles(own, cross, market if cross else [], notes)
