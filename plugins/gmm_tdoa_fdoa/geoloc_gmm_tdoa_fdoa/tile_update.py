"""The paper's update (equations 26 to 29): the track's mixture times the measurement's."""

import math

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import subkernel
from geoloc_gmm_tdoa_fdoa.component_update import TEMPERING, update_component
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture
from geoloc_gmm_tdoa_fdoa.tiling import Tiles

# A squared Mahalanobis distance past which a pair weighs under 1e-13, and would be pruned.
_FAR = 60.0


def multiply(track: Mixture, tiles: Tiles, gate: float) -> Mixture | None:
    """Every track component updated by every tile near it; None for an outlier."""
    pairs = np.empty((len(track.means) * len(tiles.centres), 2), np.int64)
    count, support = _near_pairs(track, tiles, pairs)
    if support < math.exp(-(gate**2) / 2):
        return None
    product, size = track.take(pairs[:count, 0]), track.means.shape[1]
    _update_pairs(product, tiles, pairs, np.zeros(size), np.empty(size))
    return product


@subkernel
def _near_pairs(track: Mixture, tiles: Tiles, pairs: Array) -> tuple[int, float]:
    """List and count the pairs (component, tile) that overlap; and how much of the track does."""
    log_weights, means, covariances = track
    centres, normals, lengths, widths = tiles
    count, support = 0, 0.0
    for c in range(len(means)):
        nearest = np.inf
        for g in range(len(centres)):
            x, y = centres[g, 0] - means[c, 0], centres[g, 1] - means[c, 1]
            # S = P + R, with R = length²·I + (width² − length²)·n·nᵀ
            along, east, north = lengths[g] * lengths[g], normals[g, 0], normals[g, 1]
            extra = widths[g] * widths[g] - along
            xx = covariances[c, 0, 0] + along + extra * east * east
            xy = covariances[c, 0, 1] + extra * east * north
            yy = covariances[c, 1, 1] + along + extra * north * north
            distance = (x * x * yy - 2 * x * y * xy + y * y * xx) / (xx * yy - xy * xy)
            if distance < _FAR:
                pairs[count, 0], pairs[count, 1] = c, g
                count, nearest = count + 1, min(nearest, distance)
        support += math.exp(TEMPERING * log_weights[c] - nearest / 2)
    return count, support


@subkernel
def _update_pairs(product: Mixture, tiles: Tiles, pairs: Array, slope: Array, cross: Array) -> None:
    """A tile is two independent scalars: the position across the curve, and along it."""
    log_weights, means, covariances = product
    centres, normals, lengths, widths = tiles
    for c in range(len(means)):
        g = pairs[c, 1]
        east, north, sigma = normals[g, 0], normals[g, 1], widths[g]
        # γ, equation 36
        log_weights[c] += math.log(lengths[g] * widths[g])
        for _ in range(2):
            slope[0], slope[1] = east, north
            apart = east * (centres[g, 0] - means[c, 0]) + north * (centres[g, 1] - means[c, 1])
            noise = sigma * sigma
            log_weights[c] += update_component(means[c], covariances[c], slope, apart, noise, cross)
            east, north, sigma = -north, east, lengths[g]
