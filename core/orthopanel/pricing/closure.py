"""Chooses the best candidate price for every zone under the links, exactly.

Let each candidate stand for "the price is this or more", and weigh what it adds to the candidate below. Then
a link says that one such statement implies another, and the best plan is the heaviest set of statements that
holds all that it implies. That is a maximum closure, which a minimum cut finds (Picard, 1976). A general
solver takes seconds for each cut of a long list, and the shared limits need dozens.
"""

from typing import NamedTuple

import numpy as np

from orthopanel._base.arrays import Flags, Floats, Ints
from orthopanel._base.compiled import kernel
from orthopanel.pricing.links import TOLERANCE, Links, expand, starts_of

# The head of an arc from a candidate that no price of the other end allows.
NOWHERE = -1
_FAR = 1 << 30


def implications(starts: Ints, prices: Floats, links: Links) -> tuple[Ints, Ints]:
    """The arcs' tails and heads. The nodes' candidates begin at `starts`, and are in order of price."""
    factor = links.factor * (1 + TOLERANCE)
    return _arcs(starts, prices, links.lower, links.upper, factor, np.flatnonzero(links.is_linked))


class _Graph(NamedTuple):
    # The linked candidates by piece, and where each piece begins.
    members: Ints
    pieces: Ints
    # Each candidate's entries in `other` and `arc`. An arc that leads into it is stored as −1 − its number.
    starts: Ints
    other: Ints
    arc: Ints
    # Statements that are true of every plan, and of none.
    is_sure: Flags
    is_impossible: Flags


class Closure:
    """Keeps its flow from one choice to the next, so that slightly different values are solved quickly."""

    def __init__(self, starts: Ints, prices: Floats, links: Links) -> None:
        self._starts, self._zones, self._is_linked = starts, links.zones, links.is_linked
        self._graph: _Graph | None = None
        if self._is_linked.any():
            tails, heads = implications(starts, prices, links)
            nodes = np.flatnonzero(self._is_linked)
            nodes = nodes[np.argsort(links.pieces[nodes], kind="stable")]
            place, members = expand(starts, nodes)
            pieces = np.unique(starts_of(links.pieces[nodes][place], 0))
            self._graph = _Graph(members, pieces, *_neighbours(tails, heads, starts[nodes], len(prices)))
            self._flow = np.zeros(len(tails))

    def best(self, values: Floats) -> Ints:
        """Each zone's candidate. `values` has an entry for each of the zones' candidates."""
        holds = np.empty(0, dtype=bool) if self._graph is None else _cut(self._graph, values, self._flow)
        return _pick(self._starts[: self._zones + 1], values, self._is_linked, holds)


@kernel
def _arcs(
    starts: Ints, prices: Floats, lower: Ints, upper: Ints, factor: Floats, linked: Ints
) -> tuple[Ints, Ints]:
    most = len(prices) + (starts[lower + 1] - starts[lower]).sum()
    tails, heads, count = np.empty(most, np.int32), np.empty(most, np.int32), 0
    for node in linked:
        for candidate in range(starts[node] + 2, starts[node + 1]):
            tails[count], heads[count], count = candidate, candidate - 1, count + 1
    for link in range(len(lower)):
        implied, stop = starts[upper[link]], starts[upper[link] + 1]
        for candidate in range(starts[lower[link]], starts[lower[link] + 1]):
            # What the candidate below implies needs no arc of its own.
            if prices[candidate] <= factor[link] * prices[implied]:
                continue
            while implied < stop and prices[candidate] > factor[link] * prices[implied]:
                implied += 1
            tails[count], heads[count], count = candidate, implied if implied < stop else NOWHERE, count + 1
            if implied == stop:
                break
    return tails[:count], heads[:count]


@kernel
def _neighbours(tails: Ints, heads: Ints, lowest: Ints, count: int) -> tuple[Ints, Ints, Ints, Flags, Flags]:
    """`lowest` is each linked node's first candidate. Those are sure, and so is all that they imply."""
    starts, is_impossible = np.zeros(count + 2, np.int32), np.zeros(count, np.bool_)
    for arc in range(len(tails)):
        if heads[arc] == NOWHERE:
            is_impossible[tails[arc]] = True
        else:
            starts[tails[arc] + 2] += 1
            starts[heads[arc] + 2] += 1
    for place in range(count + 1):
        starts[place + 1] += starts[place]
    other, arcs = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.int32)
    for arc in range(len(tails)):
        if heads[arc] != NOWHERE:
            for here, there, number in ((tails[arc], heads[arc], arc), (heads[arc], tails[arc], -1 - arc)):
                other[starts[here + 1]], arcs[starts[here + 1]] = there, number
                starts[here + 1] += 1
    is_sure, stack, height = np.zeros(count, np.bool_), np.empty(count, np.int32), 0
    for candidate in lowest:
        is_sure[candidate], stack[height], height = True, candidate, height + 1
    while height:
        height -= 1
        for entry in range(starts[stack[height]], starts[stack[height] + 1]):
            if arcs[entry] >= 0 and not is_sure[other[entry]]:
                is_sure[other[entry]], stack[height], height = True, other[entry], height + 1
    return starts, other, arcs, is_sure, is_impossible


@kernel
def _cut(graph: _Graph, values: Floats, flow: Floats) -> Flags:
    """Which statements hold. Gains flow to the losses that they imply, and what reaches no loss is kept."""
    count = len(graph.is_sure)
    excess, distance, queue = np.empty(count), np.empty(count, np.int32), np.empty(2 * count + 1, np.int32)
    for piece in range(len(graph.pieces) - 1):
        members = graph.members[graph.pieces[piece] : graph.pieces[piece + 1]]
        for node in members:
            # Hubs come last, and are worth nothing.
            weight = 0.0 if graph.is_sure[node] or node >= len(values) else values[node] - values[node - 1]
            for entry in range(graph.starts[node], graph.starts[node + 1]):
                arc = graph.arc[entry]
                weight += flow[-1 - arc] if arc < 0 else -flow[arc]
            excess[node] = -np.inf if graph.is_impossible[node] else weight
        has_pushed = True
        while has_pushed:
            reached = _label(graph, members, flow, excess, distance, queue)
            has_pushed = _push(graph, members, flow, excess, distance, queue, reached)
    return distance == _FAR


@kernel
def _label(graph: _Graph, members: Ints, flow: Floats, excess: Floats, distance: Ints, queue: Ints) -> int:
    """Each node's distance from a loss. Leaves in `queue` those that reach one, nearest first."""
    count = 0
    for node in members:
        distance[node] = 0 if excess[node] < 0 else _FAR
        if excess[node] < 0:
            queue[count], count = node, count + 1
    done = 0
    while done < count:
        node, done = queue[done], done + 1
        for entry in range(graph.starts[node], graph.starts[node + 1]):
            other, arc = graph.other[entry], graph.arc[entry]
            if distance[other] == _FAR and (arc < 0 or flow[arc] > 0):
                distance[other], queue[count], count = distance[node] + 1, other, count + 1
    return count


@kernel
def _push(
    graph: _Graph, members: Ints, flow: Floats, excess: Floats, distance: Ints, queue: Ints, reached: int
) -> bool:
    """Push and relabel, until the labels are stale. False if there was nothing to push."""
    size, front, back, relabels = len(members) + 1, 0, 0, 0
    waiting = queue[size - 1 : 2 * size - 1]
    for place in range(reached - 1, -1, -1):
        if excess[queue[place]] > 0:
            waiting[back], back = queue[place], back + 1
    any_gain = back > 0
    while front != back and 2 * relabels <= size:
        node, front = waiting[front], front + 1 if front + 1 < size else 0
        while excess[node] > 0 and distance[node] < size:
            nearest = _FAR - 1
            for entry in range(graph.starts[node], graph.starts[node + 1]):
                other, arc = graph.other[entry], graph.arc[entry]
                amount = excess[node] if arc >= 0 else min(excess[node], flow[-1 - arc])
                if amount > 0 and distance[other] >= distance[node]:
                    nearest = min(nearest, distance[other])
                elif amount > 0:
                    if excess[other] <= 0 < excess[other] + amount:
                        waiting[back], back = other, back + 1 if back + 1 < size else 0
                    flow[max(arc, -1 - arc)] += amount if arc >= 0 else -amount
                    excess[other] += amount
                    excess[node] -= amount
            if excess[node] > 0:
                distance[node], relabels = nearest + 1, relabels + 1
    return any_gain


@kernel
def _pick(starts: Ints, values: Floats, is_linked: Flags, holds: Flags) -> Ints:
    chosen = starts[:-1].copy()
    for zone in range(len(chosen)):
        for candidate in range(starts[zone] + 1, starts[zone + 1]):
            if holds[candidate] if is_linked[zone] else values[candidate] > values[chosen[zone]]:
                chosen[zone] = candidate
    return chosen
