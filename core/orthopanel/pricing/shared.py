"""The best plan on a menu within the limits that all rows share: changes, the price index and lost units.

Each limit gets a multiplier, which charges the rows for what they use of it. The zones then choose apart, and
the sum of their charged gains bounds every plan's gain. Cutting planes find the multipliers with the lowest
bound. The plans on the way differ in few zones, and HiGHS settles those as an integer program.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.pricing.closure import NOWHERE, implications
from orthopanel.pricing.menu import Menu
from orthopanel.pricing.objective import SHARED_RULES

# A limit is kept if it is passed by less than this share of the units or of the index.
_ROUNDING = 1e-11
_MOST_CUTS = 120
# Shares of the gain: the gap at which a small menu is solved, and those at which a large one is searched no
# wider. Each widening takes far longer, and part of a gap is the bound's own slack.
_EXACT, _GOOD_ENOUGH = 1e-9, (0.01, 0.05, 1.0)
# In the units of `_Budget`, a multiplier is near one. One this large means that no plan keeps the limits.
_HOPELESS = 1e7
# How far the first step may take multipliers that are nearly right: a share of their size, and a little more.
_NEAR, _LEAST_REACH = 0.1, 0.01
# HiGHS's tolerances are absolute, so gains and limits are scaled to about this. It may still pass a limit by
# its tolerance, and is then given the margin.
_SCALE, _MARGIN = 1e4, 1e-5
# A count, not a time, so that the plan does not depend on the machine.
_MOST_NODES = 500
_SILENCING = threading.Lock()


@dataclass(frozen=True)
class Accuracy:
    # The share of the gain that may be left to win.
    tolerance: float
    # A menu with up to this many alternatives goes to HiGHS whole. Of a larger one, each number in `nearby`
    # goes in turn, until the plan is good enough.
    whole: int
    nearby: tuple[int, ...]


@dataclass(frozen=True)
class Relaxation:
    # For each of `SHARED_RULES`. That of the index is negative if its lower limit binds.
    charges: Floats
    # No plan on the menu scores more. Minus infinity if none keeps the limits.
    bound: float
    # The plans whose mixture comes nearest to the bound within the limits, and that mixture's gain.
    plans: list[Ints]
    gain: float
    # The best plan seen that keeps the limits.
    feasible: Ints | None


class _Budget:
    """The limits as `sides @ usage ≤ room`, in units of what the whole list could use."""

    def __init__(self, menu: Menu) -> None:
        rules, objective = menu.limits.rules, menu.objective
        sizes = objective.terms.rows.sum(), rules.max_change, rules.max_change
        sides, room = [], []
        for rule, side, size, offset in zip(
            SHARED_RULES, np.eye(3), sizes, objective.usage_offset, strict=True
        ):
            if (limit := getattr(rules, rule)) is not None:
                for sign in (1, -1) if rule == "max_index_change" else (1,):
                    sides.append(sign * side / size)
                    room.append((limit - sign * offset) / size)
        self.sides, self.room, self._usage = np.reshape(sides, (-1, 3)), np.array(room), menu.values.usage

    def slack(self, plan: Ints) -> Floats:
        return self.room - self.sides @ self._usage.take(plan, axis=1).sum(axis=1)

    def allows(self, plan: Ints) -> bool:
        return bool((self.slack(plan) >= -_ROUNDING).all())


def keeps_limits(menu: Menu, plan: Ints) -> bool:
    return _Budget(menu).allows(plan)


def relax(menu: Menu, near: Floats | None, tolerance: float) -> Relaxation:
    """Kelley's cutting planes, in a box around the best multipliers so far, which start at `near`."""
    from scipy.optimize import linprog

    budget, values = _Budget(menu), menu.values
    scale = float(np.maximum.reduceat(np.abs(values.gain), menu.starts[:-1]).sum()) or 1.0
    trial = np.zeros(len(budget.room))
    if near is not None:
        trial = np.maximum(budget.sides @ near, 0.0) / (budget.sides**2).sum(axis=1) / scale
    reach = np.ones(len(trial)) if near is None else _NEAR * trial + _LEAST_REACH
    plans: list[Ints] = [np.flatnonzero(menu.price == menu.limits.repairs[0][menu.zone])]
    scores, slacks = [values.score[plans[0]].sum() / scale], [budget.slack(plans[0])]
    centre, bound, weights = trial, np.inf, np.ones(1)
    for _ in range(_MOST_CUTS):
        plans.append(plan := menu.best(scale * trial @ budget.sides))
        scores.append(values.score[plan].sum() / scale)
        slacks.append(budget.slack(plan))
        if (found := scores[-1] + trial @ slacks[-1]) < bound:
            centre, bound = trial, found
        if not trial.any() and (slacks[-1] >= -_ROUNDING).all():
            weights = np.eye(len(plans))[-1]
            break
        low, high = np.maximum(centre - reach, 0.0), centre + reach
        # The least t that is at or above every plan's score + multipliers · slack.
        planes = np.column_stack([slacks, -np.ones(len(slacks))])
        model = linprog(
            np.eye(len(low) + 1)[-1],
            _SCALE * planes,
            -_SCALE * np.array(scores),
            bounds=[*zip(low, high, strict=True), (None, None)],
        )
        if model.x is None or centre.max() > _HOPELESS:
            bound = -np.inf if centre.max() > _HOPELESS else bound
            break
        trial, weights = np.maximum(model.x[:-1], 0.0), -_SCALE * model.ineqlin.marginals
        is_boxed = (model.upper.marginals[:-1] < 0) | ((model.lower.marginals[:-1] > 0) & (low > 0))
        reach = np.where(is_boxed, 2 * reach, reach)
        if not is_boxed.any() and bound - model.fun <= tolerance * max(
            abs(bound + menu.objective.gain_offset / scale), tolerance
        ):
            break
    mixed = [(plan, weight) for plan, weight in zip(plans, weights, strict=False) if weight > 0]
    kept = [place for place, slack in enumerate(slacks) if (slack >= -_ROUNDING).all()]
    return Relaxation(
        scale * centre @ budget.sides,
        scale * bound,
        [plan for plan, _ in mixed],
        sum(weight * values.gain[plan].sum() for plan, weight in mixed),
        plans[max(kept, key=scores.__getitem__)] if kept else None,
    )


def settle(menu: Menu, relaxed: Relaxation, accuracy: Accuracy) -> tuple[Ints | None, float]:
    """The best plan found that keeps the limits, and a bound on any plan's score."""
    score, best, bound = menu.values.score, relaxed.feasible, relaxed.bound
    is_small = len(score) - menu.limits.count <= accuracy.whole
    tolerance = _EXACT if is_small else accuracy.tolerance

    def is_within(share: float) -> bool:
        gain = abs(bound + menu.objective.gain_offset)
        return best is not None and bound - score[best].sum() <= share * gain

    if bound == -np.inf or is_within(tolerance):
        return best, bound
    offers = [np.ones(len(score), bool)] if is_small else _neighbourhoods(menu, relaxed, accuracy)
    for offered, good_enough in zip(offers, _GOOD_ENOUGH, strict=False):
        for margin in (0.0, _MARGIN):
            shares, proven = _solve(menu, offered, tolerance, margin)
            bound = min(bound, proven) if offered.all() and not margin else bound
            if shares is None:
                break
            if keeps_limits(menu, plan := _ends(menu, shares)[1]):
                best = plan if best is None or score[plan].sum() > score[best].sum() else best
                break
        if is_within(good_enough) or offered.all():
            break
    return best, bound


def _neighbourhoods(menu: Menu, relaxed: Relaxation, accuracy: Accuracy) -> Iterator[Flags]:
    """The candidates of the mixed plans, with ever more of those that are nearly as good at the charges."""
    offered, start = np.zeros(len(menu.price), dtype=bool), relaxed.plans[0]
    offered[np.concatenate(relaxed.plans)] = True
    if offered.sum() - menu.limits.count > accuracy.nearby[0]:
        # Too many for an integer program. At a corner of the linear one, nearly all are settled.
        shares = _solve(menu, offered, None, 0.0)[0]
        if shares is not None:
            offered, start = _ends(menu, shares)
    charged = menu.values.charged(relaxed.charges)
    regret = np.where(offered, np.inf, np.abs(charged - charged[start][menu.zone]))
    for count in accuracy.nearby:
        offered[np.argpartition(regret, min(count, len(regret) - 1))[:count]] = True
        yield offered


def _ends(menu: Menu, shares: Floats) -> tuple[Flags, Ints]:
    """The candidates with a share, and each zone's median one, which keeps the links."""
    below = shares.cumsum() - shares
    below -= below[menu.starts[:-1]][menu.zone]
    is_reached = (below < 0.5) & (shares > _MARGIN)
    return shares > _MARGIN, np.maximum.reduceat(
        np.where(is_reached, np.arange(len(shares)), 0), menu.starts[:-1]
    )


def _solve(menu: Menu, offered: Flags, tolerance: float | None, margin: float) -> tuple[Floats | None, float]:
    """Each candidate's share in the best plan among those offered, and HiGHS's bound on its score.

    A variable says that a price is its candidate or more, as in `closure`. Without a tolerance, they need not
    be whole numbers.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    part = menu.take(offered)
    budget, (starts, prices), lowest = _Budget(part), part.with_hubs, part.starts[:-1]
    low, high = np.zeros(len(prices)), np.ones(len(prices))
    low[starts[:-1]] = 1.0
    free = np.flatnonzero(low == 0)
    tails, heads = implications(starts, prices, menu.limits.links)
    high[tails[heads == NOWHERE]] = 0.0
    if (high < low).any():
        return None, np.inf
    is_sure, tails, heads = (
        low[tails[heads != NOWHERE]] == 1,
        tails[heads != NOWHERE],
        heads[heads != NOWHERE],
    )
    low[heads[is_sure]] = 1.0
    # Each variable also implies the one before it in its zone.
    above = free[:-1][np.diff(free) == 1] + 1
    pairs = np.unique(
        np.column_stack([np.append(tails[~is_sure], above), np.append(heads[~is_sure], above - 1)]), axis=0
    )
    places = np.repeat(np.arange(len(pairs)), 2), np.searchsorted(free, pairs.ravel())
    implied = sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), places), shape=(len(pairs), len(free) + 1))

    def steps(values: Floats, last: float) -> Floats:
        """What each variable adds. One more, fixed at one, carries what the lowest candidates have."""
        return np.append(
            np.diff(np.append(values, np.zeros(len(prices) - len(values))), prepend=0.0)[free], last
        )

    score = part.values.score
    scale = _SCALE / (float(np.maximum.reduceat(np.abs(score), lowest).sum()) or 1.0)
    used = np.array([steps(each, 0.0) for each in budget.sides @ part.values.usage])
    with _silence():
        found = milp(
            -scale * steps(score, score[lowest].sum() + menu.objective.gain_offset),
            integrality=np.append(free < len(score), False) * (tolerance is not None),
            bounds=Bounds(np.append(low[free], 1.0), np.append(high[free], 1.0)),
            constraints=[
                LinearConstraint(implied, ub=0.0),
                LinearConstraint(
                    sparse.csr_array(_SCALE * used),
                    ub=_SCALE * (budget.slack(lowest) - margin * ~budget.sides[:, 0].astype(bool)),
                ),
            ],
            options={"mip_rel_gap": tolerance or 0.0, "node_limit": _MOST_NODES},
        )
    if found.x is None:
        return None, np.inf
    low[free] = found.x[:-1]
    at_least, beyond = low[: len(score)], np.append(low[1 : len(score)], 0.0)
    beyond[part.starts[1:] - 1] = 0.0
    shares = np.zeros(len(offered))
    shares[offered] = at_least - beyond
    proven = found.fun if found.mip_dual_bound is None else found.mip_dual_bound
    return shares, -proven / scale - menu.objective.gain_offset


@contextmanager
def _silence() -> Iterator[None]:
    """HiGHS now and then prints a debugging line from C, which would spoil JSON on standard output."""
    with _SILENCING, ExitStack() as restore:
        # There may be no standard output.
        with suppress(OSError):
            saved = os.dup(1)
            restore.callback(os.close, saved)
            restore.callback(os.dup2, saved, 1)
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), 1)
        yield
