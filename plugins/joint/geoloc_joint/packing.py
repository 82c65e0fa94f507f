"""Choosing among candidates that compete for rows: set packing, a neighbourhood at a time.

A set of compatible candidates has the probability exp(Σ their log weights). Around one candidate,
its rivals and the events that those would displace, all such sets are few enough to list. That
finds exchanges of several events at once, which adding or removing one cannot, and their odds.
"""

import numpy as np
from scipy import sparse

from geoloc_core import Array
from geoloc_core.numerics import kernel

# A neighbourhood's candidates are bits of one word, and its sets are listed up to this many.
_MOST_CANDIDATES, _MOST_SETS = 48, 20_000
# A branch is left once it cannot come within this log weight of the best set.
_NEGLIGIBLE = 8.0
_PASSES = 3


def incidence(members: Array) -> sparse.csr_array:
    """Shape (candidates, rows): which rows each candidate uses."""
    owner, slot = np.nonzero(members >= 0)
    shape = len(members), members.max(initial=0) + 1
    return sparse.csr_array((np.ones(len(owner)), (owner, members[owner, slot])), shape)


class Packing:
    def __init__(self, members: Array, weights: Array, chosen: Array) -> None:
        """`chosen` marks compatible candidates to start from."""
        uses = incidence(members)
        conflicts = (uses @ uses.T).tocsr()
        self._graph = conflicts.indptr.astype(np.int64), conflicts.indices.astype(np.int64)
        self.weights, self.chosen = weights, chosen.copy()

    def improve(self) -> None:
        for _ in range(_PASSES):
            if not _improve(self._graph, self.weights, self.chosen):
                break

    def probabilities(self) -> tuple[Array, Array, Array]:
        """Pairs of a chosen candidate and one that shares rows with it, itself included; and the
        probability that the second is an event.
        """
        return _probabilities(self._graph, self.weights, self.chosen)


@kernel
def _improve(graph: tuple[Array, Array], weights: Array, chosen: Array) -> bool:
    changed, marks = False, np.full(len(weights), -1)
    for centre in range(len(weights)):
        if chosen[centre] or (weights[centre] > 0 and not _taken_rivals(graph, chosen, centre)):
            local = _neighbourhood(graph, weights, chosen, centre, marks)
            best, gain, _ = _enumerate(graph, weights, chosen, local, marks)
            if gain > 1e-6:
                changed = True
                for place in range(len(local)):
                    chosen[local[place]] = (best >> place) & 1
    return changed


@kernel
def _probabilities(
    graph: tuple[Array, Array], weights: Array, chosen: Array
) -> tuple[Array, Array, Array]:
    most = chosen.sum() * _MOST_CANDIDATES
    events, rivals, chances = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    count, marks = 0, np.full(len(weights), -1)
    for centre in range(len(weights)):
        if not chosen[centre]:
            continue
        local = _neighbourhood(graph, weights, chosen, centre, marks)
        marginals = _enumerate(graph, weights, chosen, local, marks)[2]
        for place in range(len(local)):
            if local[place] in graph[1][graph[0][centre] : graph[0][centre + 1]]:
                events[count], rivals[count], chances[count] = (
                    centre,
                    local[place],
                    marginals[place],
                )
                count += 1
    return events[:count], rivals[:count], chances[:count]


@kernel
def _taken_rivals(graph: tuple[Array, Array], chosen: Array, candidate: int) -> int:
    count = 0
    for rival in graph[1][graph[0][candidate] : graph[0][candidate + 1]]:
        count += chosen[rival]
    return count


@kernel
def _neighbourhood(
    graph: tuple[Array, Array], weights: Array, chosen: Array, centre: int, marks: Array
) -> Array:
    """The centre, the events that its rivals would displace, and whatever fits in their place.

    The heaviest comes first. `marks` is scratch space, -1 throughout before and after.
    """
    starts, rivals = graph
    local = [centre]
    marks[centre] = 0
    own = rivals[starts[centre] : starts[centre + 1]]
    for rival in own[np.argsort(-weights[own])]:
        for event in rivals[starts[rival] : starts[rival + 1]]:
            if chosen[event] and marks[event] < 0 and 4 * len(local) < _MOST_CANDIDATES:
                marks[event] = 0
                local.append(event)
    freed = len(local)
    for event in local[:freed]:
        for rival in rivals[starts[event] : starts[event + 1]]:
            fits = marks[rival] < 0 and not chosen[rival]
            for other in rivals[starts[rival] : starts[rival + 1]]:
                fits = fits and not (chosen[other] and marks[other] < 0)
            if fits:
                marks[rival] = 0
                local.append(rival)
    found = np.array(local)
    marks[found] = -1
    ranks = weights[found]
    ranks[:freed] = np.inf
    found = found[np.argsort(-ranks)[:_MOST_CANDIDATES]]
    return found[np.argsort(-weights[found])]


@kernel
def _enumerate(
    graph: tuple[Array, Array], weights: Array, chosen: Array, local: Array, marks: Array
) -> tuple[int, float, Array]:
    """The best set of the `local` candidates as bits, its gain over the chosen, and each one's
    probability. Depth first, with the chosen set counted at the outset so that it is never missed.
    """
    size, current, present = len(local), 0, 0.0
    clashes = np.zeros(size, np.int64)
    marks[local] = np.arange(size)
    for place in range(size):
        for rival in graph[1][graph[0][local[place]] : graph[0][local[place] + 1]]:
            if marks[rival] >= 0:
                clashes[place] |= 1 << marks[rival]
        if chosen[local[place]]:
            current, present = current | 1 << place, present + weights[local[place]]
    marks[local] = -1

    best, highest, total, sums = current, present, 1.0, np.zeros(size)
    for place in range(size):
        sums[place] = (current >> place) & 1
    stack, listed = [(0, (1 << size) - 1, 0.0)], 0
    while len(stack) and listed < _MOST_SETS:
        taken, free, weight = stack.pop()
        listed += 1
        if free and weight + _bound(local, weights, clashes, free) > highest - _NEGLIGIBLE:
            place = 0
            while not (free >> place) & 1:
                place += 1
            stack.append((taken, free & ~(1 << place), weight))
            stack.append(
                (taken | 1 << place, free & ~clashes[place], weight + weights[local[place]])
            )
        elif not free and taken != current:
            if weight > highest:
                shrink = np.exp(highest - weight)
                best, highest, total, sums = taken, weight, total * shrink, sums * shrink
            share = np.exp(weight - highest)
            total += share
            for place in range(size):
                sums[place] += share * ((taken >> place) & 1)
    return best, highest - present, sums / total


@kernel
def _bound(local: Array, weights: Array, clashes: Array, free: int) -> float:
    """The most that the `free` candidates can add: of any that all clash, only one counts."""
    total = 0.0
    for place in range(len(local)):
        if weights[local[place]] <= 0:
            break
        if (free >> place) & 1:
            total += weights[local[place]]
            clique = free & clashes[place]
            for other in range(place, len(local)):
                if (clique >> other) & 1:
                    free, clique = free & ~(1 << other), clique & clashes[other]
    return total
