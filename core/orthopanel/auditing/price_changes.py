"""Finds the later price changes of each kind, and the rows that each is compared with."""

import math
from dataclasses import dataclass

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel.auditing.later_rows import LaterRows
from orthopanel.data.columns.regular_prices import LEAST_DISCOUNT

_LEAST_LOG_DISCOUNT = -math.log(1 - LEAST_DISCOUNT)
# A smaller move is the rounding of a price.
_LEAST_MOVE = 0.01
# On a monthly calendar, eight weeks would leave too few periods to compare.
_LEAST_REACH = 4
# Buyers who stocked up stay away for about two weeks, which is this share of the longest promotion.
_RECOVERY = 1 / 4


@dataclass(frozen=True)
class Comparisons:
    """Rows in episodes. An episode is a stretch of one unit's periods, with at most one change in it.

    Those without a change are the controls: they show what the units' sales had in common in each period.
    """

    # Places in `LaterRows`.
    rows: Ints
    episode: Ints
    # Whether the row has the changed price. The episode's other rows are its baseline.
    is_changed: Flags
    # The log price, from a level that is constant in the episode.
    move: Floats
    # Rows of one category and `time` share an effect. Errors are clustered by `date`, when the change began.
    time: Ints
    date: Ints
    # A lasting change is judged by all that follows from it, so the price's lags are not held fixed.
    is_lasting: bool = False


def regular_changes(later: LaterRows, longest: int) -> Comparisons:
    """Steps between two regular prices that each outlast a promotion, in the ordinary periods near them."""
    reach, spell = max(longest, _LEAST_REACH), _spells(later)
    starts = np.flatnonzero(np.diff(spell, prepend=-1))
    ends = np.append(starts[1:], len(spell)) - 1
    lasts = later.time[ends] - later.time[starts] + 1 >= reach
    is_step = np.append(False, lasts[1:] & lasts[:-1] & (np.diff(later.unit[starts]) == 0))
    steps = starts[is_step]
    # No episode reaches across a change that does not count.
    place = _places(np.cumsum(~is_step)[spell], later.time, reach)
    step = _nearest(place[steps] - 0.5, place, reach)
    first = np.append(steps, 0)[step]
    rows = np.flatnonzero(later.is_later & _is_ordinary(later, longest))
    return Comparisons(
        rows,
        np.where(step >= 0, step, len(steps) + spell)[rows],
        ((step >= 0) & (spell == spell[first]))[rows],
        np.where(step >= 0, later.regular - later.regular[first], 0.0)[rows],
        later.time[rows],
        np.where(step >= 0, later.time[first], later.time)[rows],
        is_lasting=True,
    )


def promotions(later: LaterRows, longest: int) -> Comparisons:
    """Runs of discounted periods, each with the nearest ordinary periods at the same regular price."""
    reach, spell = max(longest, _LEAST_REACH), _spells(later)
    place, is_discounted = _places(spell, later.time, reach), later.discount < -_LEAST_LOG_DISCOUNT
    discounted = np.flatnonzero(is_discounted)
    is_first = np.diff(place[discounted], prepend=-2) > 1
    run = np.append(np.cumsum(is_first) - 1, -1)[_nearest(place[discounted], place, reach)]
    began = later.time[np.append(discounted[is_first], 0)[run]]
    rows = np.flatnonzero(later.is_later & (is_discounted | _is_ordinary(later, longest)))
    return Comparisons(
        rows,
        np.where(run >= 0, run, len(discounted) + spell)[rows],
        is_discounted[rows],
        later.discount[rows],
        later.time[rows],
        np.where(run >= 0, began, later.time)[rows],
    )


def all_changes(later: LaterRows, longest: int) -> Comparisons:
    """Each period against the one before it."""
    after = np.flatnonzero(later.is_later[:-1] & (np.diff(later.unit) == 0) & (np.diff(later.time) == 1)) + 1
    move, side = later.price[after] - later.price[after - 1], np.repeat([0, 1], len(after))
    date = np.tile(later.time[after], 2)
    return Comparisons(
        np.concatenate([after - 1, after]),
        np.tile(np.arange(len(after)), 2),
        (side == 1) & np.tile(np.abs(move) >= _LEAST_MOVE, 2),
        side * np.tile(move, 2),
        2 * date + side,
        date,
    )


def _spells(later: LaterRows) -> Ints:
    """Numbers the runs of rows with one unit and one regular price."""
    return np.cumsum(np.append(False, (np.diff(later.unit) != 0) | (np.diff(later.regular) != 0)))


def _is_ordinary(later: LaterRows, longest: int) -> Flags:
    """At the regular price, and neither on promotion nor just after one."""
    recovery = math.ceil(_RECOVERY * longest)
    place = _places(later.unit, later.time, recovery)
    is_promoted = later.flagged | (later.discount < -_LEAST_LOG_DISCOUNT)
    last_promoted = np.maximum.accumulate(np.where(is_promoted, place, -np.inf))
    return (place - last_promoted > recovery) & (np.abs(later.price - later.regular) <= _LEAST_LOG_DISCOUNT)


def _places(segment: Ints, time: Ints, reach: int) -> Ints:
    """The rows on one line, with their segments more than `reach` apart."""
    return segment * (np.ptp(time) + reach + 2) + time - time.min()


def _nearest(anchors: Floats | Ints, places: Ints, reach: int) -> Ints:
    """For each place, the nearest of the sorted anchors, or −1 if none is within reach."""
    padded = np.concatenate([[-np.inf], anchors, [np.inf]])
    above = np.searchsorted(padded, places)
    nearest = above - (places - padded[above - 1] < padded[above] - places)
    return np.where(np.abs(padded[nearest] - places) <= reach, nearest - 1, -1)
