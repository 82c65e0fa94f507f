"""Steps 3 and 5: deleting candidates (sections 2.5 and 2.7).

`order` numbers the candidates to consider, best first. What is kept of it is returned.
"""

import math

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, redundancy, subkernel


def ranking(cost: Array) -> Array:
    """The candidates' numbers, best first. Ties keep their order."""
    # The bits of a float that is not negative sort as it does.
    ranked, bits = _sort_with_places(cost.view(np.int64))
    return ranked & ((1 << bits) - 1)


def least_associations(window: Window, share: float) -> int:
    """μ·Pd·N, the threshold of criterion 1."""
    expected = (window.problem.pd or 1.0) * (window.channels + window.silent)
    # A reference that measures nothing else makes differences possible, but is not one itself.
    alone = window.measures[window.measures.sum(axis=1) == 1]
    return math.ceil(share * expected) + int((alone.any(axis=0) & window.layout.free).sum())


def supported(members: Array, order: Array, least: int) -> Array:
    """Criterion 1: at least `least` associations."""
    return order[(members[order] >= 0).sum(axis=1) >= least]


def overdetermined(window: Window, members: Array, order: Array, least: int) -> Array:
    """One more value than unknowns, where the array allows it: any minimal set fits itself."""
    problem = window.problem
    unknowns = problem.dims + sum(problem.free)
    if least > unknowns:
        return order
    return order[redundancy(problem, members[order])[1] >= (window.measures.sum() > unknowns)]


def distinct(keys: Array, order: Array) -> Array:
    """Criterion 2: no better candidate has exactly the same associations, and so the same key."""
    ranked, bits = _sort_with_places(keys[order])
    repeats = ranked[1:][(ranked[1:] ^ ranked[:-1]) >> bits == 0]
    keep = np.ones(len(order), dtype=bool)
    keep[repeats & ((1 << bits) - 1)] = False
    return order[keep]


def _sort_with_places(keys: Array) -> tuple[Array, int]:
    """Sort keys whose lowest bits are replaced by their places; and how many bits that takes.

    It does the work of a stable `argsort` in a tenth of the time.
    """
    bits = len(keys).bit_length()
    return np.sort((keys >> bits << bits) | np.arange(len(keys))), bits


def exclusive(members: Array, order: Array, rows: int) -> Array:
    """Criterion 3 and the final downselection: no better, accepted candidate shares a row."""
    keep = np.ones(len(order), dtype=bool)
    _downselect(members, order, np.zeros(rows + 1, dtype=bool), keep)
    return order[keep]


@subkernel
def _downselect(members: Array, order: Array, taken: Array, keep: Array) -> None:
    for index in range(len(order)):
        for channel in range(members.shape[1]):
            if taken[members[order[index], channel]]:
                keep[index] = False
                break
        for channel in range(members.shape[1] if keep[index] else 0):
            row = members[order[index], channel]
            taken[row] = row >= 0


def outside_perimeter(window: Window, points: Array) -> Array:
    """A point is outside the sensors' convex hull if they all lie within half a turn of it."""
    toward = window.homes - points[:, None]
    angles = np.sort(np.arctan2(toward[..., 1], toward[..., 0]), axis=1)
    widest_gap = (angles[:, 1:] - angles[:, :-1]).max(axis=1, initial=0)
    return (widest_gap >= np.pi) | (angles[:, -1] - angles[:, 0] <= np.pi)
