"""The split of the price: a few units' prices with the regular price through them, and how it was made."""

import polars as pl

from orthopanel.data.columns.price_history import PriceHistory
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT
from orthopanel.report.formatting import counted, label, names, percent, quoted
from orthopanel.report.page import Block, Figure
from orthopanel.report.price_charts import history_chart
from orthopanel.results import Results

_UNITS_DRAWN = 4
# A unit with this many changes of each kind shows the split as well as one with more.
_ENOUGH_CHANGES = 2
# More periods than this run together in a panel, so the latest are drawn.
_MOST_PERIODS = 400


def promotions_section(results: Results) -> list[Block]:
    history = _history(results)
    if history is None or history.paths.is_empty():
        return []
    rows = history.paths.filter(pl.col("name").is_in(_examples(history.paths)))
    rows = rows.filter(pl.col("period") > pl.col("period").max() - _MOST_PERIODS)
    ordered = rows.sort("period")
    axis = f"Periods, from {ordered['time'][0]} to {ordered['time'][-1]}"
    rows = rows.with_columns(pl.col("period") - pl.col("period").min() + 1)
    split = results.config["data"]["promotions"]
    paths = {
        label(str(name or split["price"])): each.to_dicts()
        for (name,), each in rows.group_by("name", maintain_order=True)
    }
    share = percent(history.counts.below / max(history.counts.rows, 1))
    remedy = (
        "If it follows long promotions down, raise data.promotions.longest. If it misses real changes, "
        "lower that."
        if split["regular"] == "auto" or split["smooth"]
        else "If it flickers, or follows promotions down, set data.promotions.smooth: true."
    )
    return [
        f"{describe_split(results)} The price is over {2 * LEAST_DISCOUNT:.0%} below the regular one in "
        f"{share} of all rows.",
        f"Check that the dark line is what you would call the regular price. {remedy}",
        Figure(("regular-prices",), history_chart(paths, axis)),
    ]


def describe_split(results: Results) -> str:
    """Empty without `data.promotions`."""
    if not (split := results.config["data"].get("promotions")):
        return ""
    history = _history(results)
    longest = history.longest if history else split["longest"]
    limit = "eight weeks" if longest == "auto" else counted(longest, "period")
    steps = f"in which a dip of up to {limit} is a promotion"
    if split["regular"] == "auto":
        source = f"inferred from each unit’s prices, as a series of lasting steps {steps}"
    elif split["smooth"]:
        source = f"the lasting steps of {quoted(split['regular'])}, {steps}"
    else:
        source = quoted(split["regular"])
    flags = f", or if marked by {names(split['flags'])}" if split["flags"] else ""
    return (
        f"The price paid, {quoted(split['price'])}, was split into a regular price and a discount. The "
        f"regular price was {source}. The discount, ‘log_discount’, is the logarithm of the price paid over "
        "the regular price, and at most zero. A period is on promotion if its discount is over "
        f"{LEAST_DISCOUNT:.0%}{flags}."
    )


def _history(results: Results) -> PriceHistory | None:
    return results.item("price_history") if results.config["data"].get("promotions") else None


def _examples(paths: pl.DataFrame) -> list[str]:
    """Long-lived units with both kinds of change. Those that share no key, such as the item, go first."""
    steps, promoted = (pl.col("regular_price").diff() != 0).sum(), pl.col("on_promotion").sum()
    shown = steps.clip(0, _ENOUGH_CHANGES) + promoted.clip(0, _ENOUGH_CHANGES) + 1
    ranked = (
        paths.group_by("name").agg(worth=pl.len() * shown).sort("worth", "name", descending=[True, False])
    )
    left, chosen, seen = ranked["name"].to_list(), list[str](), set[tuple[int, str]]()
    while left and len(chosen) < _UNITS_DRAWN:
        chosen.append(min(left, key=lambda name: len(seen.intersection(enumerate(name.split(" · "))))))
        left.remove(chosen[-1])
        seen.update(enumerate(chosen[-1].split(" · ")))
    return chosen
