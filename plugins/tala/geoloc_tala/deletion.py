"""Steps 3 and 5: deleting candidates (sections 2.5 and 2.7).

Each function takes candidates, best first, and says which to keep.
"""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, kernel, redundancy


def supported(window: Window, members: Array, share: float) -> Array:
    """Criterion 1: at least μ·Pd·N associations.

    Where the array allows it, one more value than unknowns is required too, since any minimal
    set fits its own candidate.
    """
    problem = window.problem
    expected = (problem.pd or 1.0) * (window.channels + window.silent)
    spare = window.measures.sum() - problem.dims - sum(problem.free)
    # A reference that measures nothing else makes differences possible, but is not one itself.
    alone = window.measures.sum(axis=1) == 1
    references = (window.measures[alone] & window.layout.free).any(axis=0).sum()
    associated = (members >= 0) @ np.ones(window.channels)
    enough = associated - references >= share * expected
    thin = enough & (associated <= problem.dims + sum(problem.free))
    enough[thin] = redundancy(problem, members[thin])[1] >= (spare > 0)
    return enough


def distinct(members: Array) -> Array:
    """Criterion 2: no better candidate has exactly the same associations."""
    # Random 64-bit weights make equal sums as good as equal rows, and far quicker to sort.
    weights = np.random.default_rng(0).integers(2**63, size=members.shape[1]) | 1
    return np.sort(np.unique(members @ weights, return_index=True)[1])


@kernel
def exclusive(members: Array) -> Array:
    """Criterion 3 and the final downselection: no better, accepted candidate shares a row."""
    taken = np.zeros(members.max() + 2 if members.size else 0, np.bool_)
    keep = np.ones(len(members), np.bool_)
    for index in range(len(members)):
        for row in members[index]:
            keep[index] &= row < 0 or not taken[row]
        if keep[index]:
            for row in members[index]:
                taken[row] = True
    return keep


def outside_perimeter(window: Window, points: Array) -> Array:
    """A point is outside the sensors' convex hull if they all lie within half a turn of it."""
    toward = window.homes - points[:, None]
    angles = np.sort(np.arctan2(toward[..., 1], toward[..., 0]), axis=1)
    return np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi).max(axis=1) >= np.pi
