"""How a track's fixes move with an error that many rows share.

A still fix moves by A⁻¹·B for each unit of the shared terms, with A = Jᵀ·W·J and B = Jᵀ·W·S. A
track's fix also rests on its neighbours' rows, which averages their noise but not what they share.
So A and B are summed over as many neighbours as it takes to match the fix's own precision.
"""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.fixes import Fixes

# The share of a fix's precision that is put down to the motion alone, which keeps A regular.
_MOTION = 1e-3


def pooled_response(fixes: Fixes, chosen: Array, information: Array, coupling: Array) -> Array:
    """Shape (chosen, dims, terms), given their A and B in metres east, north and up."""
    origin, track = fixes.origin[chosen], fixes.extras["track"][chosen]
    order = np.lexsort((fixes.time[chosen] + (origin - origin.min()), track))
    track, index = track[order], np.arange(len(order))
    first, stop = (np.searchsorted(track, track, side) for side in ("left", "right"))
    first, stop = np.where(track > 0, first, index), np.where(track > 0, stop, index + 1)
    precision = np.linalg.pinv(fixes.covariance[chosen][order], hermitian=True)
    sums = [
        np.insert(np.cumsum(part[order], axis=0), 0, 0.0, axis=0)
        for part in (information, coupling)
    ]

    response, reach = np.empty(coupling.shape), 0
    while len(index):
        low, high = (
            np.maximum(index - reach, first[index]),
            np.minimum(index + reach + 1, stop[index]),
        )
        pooled = np.linalg.pinv(
            sums[0][high] - sums[0][low] + _MOTION * precision[index], hermitian=True
        )
        enough = np.einsum("nij,nji->n", pooled, precision[index]) <= 1.01 * pooled.shape[1]
        enough |= (low == first[index]) & (high == stop[index])
        response[order[index[enough]]] = pooled[enough] @ (
            sums[1][high[enough]] - sums[1][low[enough]]
        )
        index, reach = index[~enough], 2 * reach + 1
    return response
