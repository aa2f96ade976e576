"""Names the rules that cannot all hold, with their rows; and checks a finished plan against every rule."""

from dataclasses import replace

import numpy as np
import polars as pl

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.notices import Notice, name_some
from orthopanel.config.price_rules import PriceRules
from orthopanel.pricing.lattice import Lattice
from orthopanel.pricing.limits import Limits, RowFacts
from orthopanel.pricing.price_list import PriceList

_REMEDY = "Loosen a rule, or leave those rows out with --where."
# The final check allows for rounding in this many last digits, and for no more.
_ROUNDING = 1e-10
_MOST_NAMED = 4


def consistent_limits(rules: PriceRules, facts: RowFacts, lattice: Lattice, listed: PriceList) -> Limits:
    """Limits that some plan keeps. Rows in conflict stop the command, or are held until none is left."""
    while True:
        limits = Limits(rules, replace(facts, is_held=listed.holds.rows.copy()), lattice)
        if not (_own_conflicts(limits, listed) or _link_conflicts(limits, listed)):
            return limits


def refuse_conflict(listed: PriceList, rows: Flags, rules: list[str], detail: str) -> None:
    """`detail` says what is wrong in the first of the rows."""
    assert (rows & ~listed.holds.rows).any(), "holding these rows again would settle nothing"
    flag = f"the rules conflict: {', '.join(dict.fromkeys(rules))}"
    listed.refuse(rows, f"the rules contradict each other: {detail}", _REMEDY, flag)


def _own_conflicts(limits: Limits, listed: PriceList) -> bool:
    """Zones that can neither stay nor move."""
    stuck = np.flatnonzero(np.isinf(limits.bottom))
    is_open = limits.low[stuck] <= limits.high[stuck] * (1 + _ROUNDING)
    between = np.where(limits.first <= limits.last, "min_change", limits.lattice.rule or "round_to")[stuck]
    kinds = pl.DataFrame(
        {
            "zone": stuck,
            "cause": np.where(limits.is_even[stuck], "min_margin", "same_price"),
            "low": limits.low_rule[stuck].astype(str),
            "high": limits.high_rule[stuck].astype(str),
            "between": np.where(is_open, between, ""),
        }
    )
    for kind, zones in kinds.group_by("cause", "low", "high", "between", maintain_order=True):
        cause, low, high, lattice = (_named(each)[0] for each in kind)
        rows = np.isin(limits.zone, zones["zone"].to_numpy())
        at = limits.zone[rows.argmax()]
        detail = (
            "today's price breaks min_margin"
            if cause == "min_margin"
            else "same_price joins rows whose prices differ today"
        )
        detail += (
            f"; {low} needs {limits.low[at]:.6g} or more, and {high} allows {limits.high[at]:.6g} at most"
        )
        detail += f", with no price between that {lattice} allows" if lattice else ""
        refuse_conflict(listed, rows, list(filter(None, (cause, low, high, lattice))), detail)
    return len(stuck) > 0


def _link_conflicts(limits: Limits, listed: PriceList) -> bool:
    """Circles of links, and then chains that need more room than their ends have."""
    links = limits.links
    if not links.are_broken(limits.nearest_to_today).any():
        return False
    involved = links.in_impossible_circles()
    if not (is_circle := bool(involved.any())):
        for start, way, source in ((limits.bottom, 1, links.lower), (limits.top, -1, links.upper)):
            involved |= _chains(*limits.push(start, way)[1:], source)
    if not involved.any():
        return False

    def ends(which: Flags) -> Flags:
        return np.isin(np.arange(limits.count), [links.lower[which], links.upper[which]])

    # Rows in between keep their rules today, so holding them would settle nothing. A price that must move
    # by itself is the first to blame, and then the two sides of a gap.
    zones, piece = ends(involved), links.pieces[: limits.count]
    at_fault = zones & ~limits.may_hold
    at_fault |= ends(involved & (links.rule == "gaps")) & ~np.isin(piece, piece[at_fault])
    rows = at_fault[limits.zone]
    first = piece[limits.zone[rows.argmax()]]
    in_first = np.flatnonzero(zones & (piece == first))

    def rules_of(zones: np.ndarray, which: Flags) -> list[str]:
        named = sorted(set(links.rule[which]))
        return [*named, "same_price"] if (np.diff(limits.starts)[zones] > 1).any() else named

    def describe(zone: int) -> str:
        row = listed.describe(int(limits.order[limits.starts[zone]]))
        if is_circle:
            return f"{row} at {limits.today[zone]:.6g}"
        bounds = _named(limits.low_rule[zone], limits.high_rule[zone])
        return f"{row}, kept to {limits.bottom[zone]:.6g}–{limits.top[zone]:.6g} by {' and '.join(bounds)}"

    problem = "a price would have to be below itself" if is_circle else "there is too little room"
    shown = name_some([*map(describe, in_first[:_MOST_NAMED]), *in_first[_MOST_NAMED:]], _MOST_NAMED)
    named = " and ".join(rules_of(in_first, involved & (links.pieces[links.lower] == first)))
    bounds = [] if is_circle else _named(*limits.low_rule[at_fault], *limits.high_rule[at_fault])
    refuse_conflict(
        listed, rows, [*rules_of(zones, involved), *bounds], f"under {named}, {problem} among {shown}"
    )
    return True


def _named(*rules: object) -> list[str]:
    """Each once, for a message."""
    return [str(each).replace("on_conflict", "a held row") for each in dict.fromkeys(rules)]


def _chains(moved_by: Ints, is_stuck: Flags, source: Ints) -> Flags:
    """The links that led to the stuck nodes."""
    involved, links = np.zeros(len(source), dtype=bool), moved_by[is_stuck]
    while len(links := links[(links >= 0) & ~involved[links]]):
        involved[links] = True
        links = moved_by[source[links]]
    return involved


def idle_rule_warnings(rules: PriceRules, facts: RowFacts) -> list[Notice]:
    """A rule that concerns no row is probably misspelt."""
    idle = [f"lock: no row meets {rules.lock}"] if rules.lock and not facts.is_locked.any() else []
    if rules.keep_order and np.bincount(facts.family).max() == 1:
        idle.append(f"keep_order: no two rows agree in {name_some(rules.keep_order)}")
    for gap, group, cheaper, dearer in facts.gaps(rules):
        if not np.isin(group[cheaper], group[dearer]).any():
            idle.append(f"gaps: no group has both a row with {gap.cheaper} and one with {gap.dearer}")
    return [Notice("rule_unused", f"The rule has no effect. {each}.") for each in idle]


def broken_rules(limits: Limits, prices: Floats, units: Floats, units_change: float) -> list[str]:
    """The rules that the rows' final prices break. It works from the rows, not from the links."""
    rules, facts, lattice = limits.rules, limits.facts, limits.lattice
    step, moved, free = prices / facts.price - 1, prices != facts.price, ~facts.is_held
    new, up = prices[moved], prices * (1 + _ROUNDING)
    revenue = facts.price * units

    def passes(group: Ints, lower: Flags, upper: Flags, factor: float) -> bool:
        highest = np.zeros(group.max() + 1)
        np.maximum.at(highest, group[lower & facts.is_believed], prices[lower & facts.is_believed])
        return bool((highest[group] > factor * up)[upper & facts.is_believed].any())

    def overtakes() -> bool:
        rows = np.flatnonzero(facts.is_believed)
        rows = rows[
            np.lexsort(
                (prices[rows], pl.Series(facts.price[rows]).round_sig_figs(11).to_numpy(), facts.family[rows])
            )
        ]
        return bool(((prices[rows[:-1]] > up[rows[1:]]) & (np.diff(facts.family[rows]) == 0)).any())

    everyone = np.ones(len(prices), dtype=bool)
    is_broken = {
        "on_conflict": (moved & facts.is_held).any(),
        "lock": (moved & facts.is_locked).any(),
        "max_change": (np.abs(step) > rules.max_change + _ROUNDING).any(),
        "min_change": (np.abs(step[moved]) < (rules.min_change or 0.0) - _ROUNDING).any(),
        "stay_in_range": rules.stay_in_range
        and ((up < facts.seen[0]) | (prices > facts.seen[1] * (1 + _ROUNDING)))[moved].any(),
        "min_margin": rules.min_margin is not None and (facts.cost > up * (1 - rules.min_margin))[free].any(),
        lattice.rule or "round_to": (lattice.price(lattice.first_from(new)) > new * (1 + _ROUNDING)).any(),
        "same_price": bool(rules.same_price)
        and (passes(facts.zone, everyone, free, 1.0) or passes(facts.zone, free, everyone, 1.0)),
        "keep_order": bool(rules.keep_order) and overtakes(),
        "gaps": any(
            passes(group, cheaper, dearer & free, 1 - gap.at_least)
            or passes(group, cheaper & free, dearer, 1 - gap.at_least)
            for gap, group, cheaper, dearer in facts.gaps(rules)
        ),
        "max_changes": rules.max_changes is not None and moved.sum() > rules.max_changes,
        "max_index_change": rules.max_index_change is not None
        and abs(revenue @ step) > (rules.max_index_change + _ROUNDING) * revenue.sum(),
        "max_units_loss": rules.max_units_loss is not None
        and -units_change > (rules.max_units_loss + _ROUNDING) * units.sum(),
    }
    return [rule for rule, found in is_broken.items() if found]
