"""How a track's fixes move with an error that many rows share.

A still fix moves by A⁻¹·B for each unit of the shared terms, with A = Jᵀ·W·J and B = Jᵀ·W·S. A
track's fix also rests on its neighbours' rows, which averages their noise but not what they share.
So A and B are summed over as many neighbours as it takes to match the fix's own precision.
"""

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.fixes import Fixes

# Fixes to each side, at most. Further on, the geometry and the errors have changed.
_REACH = 63


def neighbours(fixes: Fixes, information: Array) -> sparse.csr_array:
    """Shape (fixes, fixes): whose rows each rests on, given each one's A in square metres."""
    track = fixes.extras["track"]
    order = np.lexsort((fixes.time + (fixes.origin - fixes.origin.min()), track))
    track, index = track[order], np.arange(len(order))
    first, stop = (np.searchsorted(track, track, side) for side in ("left", "right"))
    first, stop = np.where(track > 0, first, index), np.where(track > 0, stop, index + 1)
    sums, covariance = (
        np.insert(np.cumsum(information[order], axis=0), 0, 0.0, axis=0),
        fixes.covariance[order],
    )
    low, high, reach = index.copy(), index + 1, 0
    short = np.flatnonzero(track > 0)
    while len(short) and reach < _REACH:
        # A·P is the identity where the rows alone would give the fix's covariance.
        ratios = np.linalg.eigvals((sums[high[short]] - sums[low[short]]) @ covariance[short]).real
        short, reach = short[ratios.min(axis=1) < 0.7], 2 * reach + 1
        low[short], high[short] = (
            np.maximum(short - reach, first[short]),
            np.minimum(short + reach + 1, stop[short]),
        )
    fix = index.repeat(high - low)
    other = np.arange(len(fix)) + (high - np.cumsum(high - low))[fix]
    return sparse.csr_array((np.ones(len(fix)), (order[fix], order[other])))
