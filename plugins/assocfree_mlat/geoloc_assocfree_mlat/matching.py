"""The inner step (section IV): pairing one receiver's expected and measured arrivals.

Every strategy takes `expected` (starts, emitters) and the sorted `measured` times. It returns, for
each emitter, the index of its arrival or -1, such that the sum of squared, weighted differences
is least (equation 4).

With an infinite `gate`, as many pairs are made as possible, which is the paper's assumption A2.
With a finite one, an emitter may go without an arrival at that cost, so one receiver can have
both misses and clutter.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import kernel

STRATEGIES = ("minimum", "sort", "exclude", "align", "assignment")
"""Cheapest first, where they are valid."""

_MOST_EXCLUSIONS = 5000


def valid_strategies(emitters: int, weights: Array, gate: float) -> list[str]:
    """The strategies that are sure to find the optimum, cheapest first."""
    fewer, more = sorted((emitters, len(weights)))
    # Only with equal variances is the best pairing sure to keep the order in time.
    ordered = len(weights) == 0 or weights.min() == weights.max()
    complete = ordered and math.isinf(gate)
    valid = {
        "minimum": fewer <= 1,
        "sort": complete and fewer == more,
        "exclude": complete and math.comb(more, fewer) <= _MOST_EXCLUSIONS,
        "align": ordered,
        "assignment": True,
    }
    names = [name for name in STRATEGIES if valid[name]]
    if valid["exclude"] and more - fewer > 1:
        names.insert(names.index("align"), names.pop(names.index("exclude")))
    return names


def match(
    strategy: str,
    expected: Array,
    measured: Array,
    weights: Array,
    gate: float,
    solver: str = "scipy",
) -> Array:
    if strategy == "minimum":
        return _by_minimum(expected, measured, weights, gate)
    if strategy == "sort":
        return _by_sorting(expected)
    if strategy == "exclude":
        return _by_exclusion(
            expected, measured, _subsets(*sorted((expected.shape[1], len(measured))))
        )
    if strategy == "align":
        return _by_alignment(expected, measured, gate / weights[0])
    return _by_assignment(expected, measured, weights, gate, solver)


@kernel
def _rank(times: Array, start: int, order: Array) -> None:
    """Insertion sort of one start's emitters, which beats a library call for so few."""
    for emitter in range(len(order)):
        place = emitter
        while place > 0 and times[start, order[place - 1]] > times[start, emitter]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = emitter


@kernel
def _by_sorting(expected: Array) -> Array:
    """Section IV-A: the earliest with the earliest, and so on."""
    chosen, order = np.empty(expected.shape, np.int64), np.empty(expected.shape[1], np.int64)
    for start in range(len(expected)):
        _rank(expected, start, order)
        for arrival in range(len(order)):
            chosen[start, order[arrival]] = arrival
    return chosen


@cache
def _subsets(fewer: int, more: int) -> Array:
    return np.array(list(combinations(range(more), fewer)), dtype=np.int64)


@kernel
def _by_exclusion(expected: Array, measured: Array, subsets: Array) -> Array:
    """Section IV-B: try each way of leaving out the extras of the longer list, and sort."""
    chosen, order = np.full(expected.shape, -1), np.empty(expected.shape[1], np.int64)
    clutter = len(measured) >= len(order)
    for start in range(len(expected)):
        _rank(expected, start, order)
        best, least = 0, np.inf
        for subset in range(len(subsets)):
            cost = 0.0
            for pair in range(subsets.shape[1]):
                kept = subsets[subset, pair]
                rank, arrival = (pair, kept) if clutter else (kept, pair)
                cost += (measured[arrival] - expected[start, order[rank]]) ** 2
            if cost < least:
                best, least = subset, cost
        for pair in range(subsets.shape[1]):
            rank, arrival = (pair, subsets[best, pair]) if clutter else (subsets[best, pair], pair)
            chosen[start, order[rank]] = arrival
    return chosen


@kernel
def _by_minimum(expected: Array, measured: Array, weights: Array, gate: float) -> Array:
    """Section IV-C: with one emitter or one arrival, there is one pair: the closest."""
    chosen = np.full(expected.shape, -1)
    for start in range(len(expected)):
        best_emitter, best_arrival, least = 0, -1, gate
        for emitter in range(expected.shape[1]):
            for arrival in range(len(measured)):
                cost = (measured[arrival] - expected[start, emitter]) ** 2 * weights[arrival]
                if cost < least:
                    best_emitter, best_arrival, least = emitter, arrival, cost
        chosen[start, best_emitter] = best_arrival
    return chosen


@kernel
def _by_alignment(expected: Array, measured: Array, gate: float) -> Array:
    """Beyond the paper: the best order-keeping pairing by dynamic programming, as in a diff.

    It solves the assignment problem for equal variances in emitters × arrivals steps.
    """
    emitters, arrivals = expected.shape[1], len(measured)
    miss = gate if np.isfinite(gate) else 0.0 if emitters > arrivals else np.inf
    extra = 0.0 if np.isfinite(gate) or arrivals > emitters else np.inf
    chosen, order = np.full(expected.shape, -1), np.empty(emitters, np.int64)
    cost = np.zeros((emitters + 1, arrivals + 1))
    cost[0, 1:] = extra
    for rank in range(emitters):
        cost[rank + 1, 0] = cost[rank, 0] + miss
    for start in range(len(expected)):
        _rank(expected, start, order)
        for rank in range(emitters):
            for arrival in range(arrivals):
                paired = (
                    cost[rank, arrival] + (measured[arrival] - expected[start, order[rank]]) ** 2
                )
                skipped = min(cost[rank, arrival + 1] + miss, cost[rank + 1, arrival] + extra)
                cost[rank + 1, arrival + 1] = min(paired, skipped)
        rank, arrival = emitters, arrivals
        while rank > 0 and arrival > 0:
            if cost[rank, arrival] == cost[rank, arrival - 1] + extra:
                arrival -= 1
            elif cost[rank, arrival] == cost[rank - 1, arrival] + miss:
                rank -= 1
            else:
                rank, arrival = rank - 1, arrival - 1
                chosen[start, order[rank]] = arrival
    return chosen


def _by_assignment(
    expected: Array, measured: Array, weights: Array, gate: float, solver: str
) -> Array:
    """Section IV-D: linear assignment, for any variances."""
    costs = np.minimum((measured - expected[..., None]) ** 2 * weights, gate)
    chosen = np.full(expected.shape, -1)
    solve = _munkres if solver == "munkres" else _scipy
    for start, cost in enumerate(costs):
        emitters, arrivals = solve(cost)
        chosen[start, emitters] = np.where(cost[emitters, arrivals] < gate, arrivals, -1)
    return chosen


def _scipy(cost: Array) -> tuple[Array, Array]:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(cost)


def _munkres(cost: Array) -> tuple[Array, Array]:
    from munkres import Munkres

    emitters, arrivals = np.transpose(Munkres().compute(cost.tolist()))
    return emitters, arrivals
