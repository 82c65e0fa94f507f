"""The paper's update (equations 26 to 29): the track's mixture times the measurement's."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import kernel
from geoloc_gmm_tdoa_fdoa.component_update import TEMPERING, update_component
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture
from geoloc_gmm_tdoa_fdoa.tiling import Tiles

# A squared Mahalanobis distance past which a pair weighs under 1e-13, and would be pruned.
_FAR = 60.0


def multiply(track: Mixture, tiles: Tiles, gate: float) -> Mixture | None:
    """Every track component updated by every tile near it; None for an outlier."""
    pairs, support = _near_pairs(track, tiles)
    if support < np.exp(-(gate**2) / 2):
        return None
    product = track.take(pairs[:, 0])
    product.log_weights[:] += tiles.log_weights()[pairs[:, 1]]
    _update_pairs(product, tiles, pairs[:, 1].copy())
    return product


@kernel
def _near_pairs(track: Mixture, tiles: Tiles) -> tuple[Array, float]:
    """The pairs (component, tile) that overlap, and how much of the track the tiles touch."""
    log_weights, means, covariances = track
    centres, normals, lengths, widths = tiles
    pairs, support = [(0, 0)], 0.0
    for c in range(len(means)):
        nearest = np.inf
        for g in range(len(centres)):
            x, y = centres[g, 0] - means[c, 0], centres[g, 1] - means[c, 1]
            # S = P + R, with R = length²·I + (width² − length²)·n·nᵀ
            along, extra = lengths[g] ** 2, widths[g] ** 2 - lengths[g] ** 2
            xx = covariances[c, 0, 0] + along + extra * normals[g, 0] ** 2
            xy = covariances[c, 0, 1] + extra * normals[g, 0] * normals[g, 1]
            yy = covariances[c, 1, 1] + along + extra * normals[g, 1] ** 2
            distance = (x * x * yy - 2 * x * y * xy + y * y * xx) / (xx * yy - xy * xy)
            if distance < _FAR:
                pairs.append((c, g))
                nearest = min(nearest, distance)
        support += np.exp(TEMPERING * log_weights[c] - nearest / 2)
    found = np.empty((len(pairs) - 1, 2), np.int64)
    for index in range(len(found)):
        found[index, 0], found[index, 1] = pairs[index + 1]
    return found, support


@kernel
def _update_pairs(product: Mixture, tiles: Tiles, tile_of: Array) -> None:
    """A tile is two independent scalars: the position across the curve, and along it."""
    log_weights, means, covariances = product
    slope, cross = np.zeros(means.shape[1]), np.empty(means.shape[1])
    for c, g in enumerate(tile_of):
        x, y = tiles.normals[g, 0], tiles.normals[g, 1]
        for east, north, sigma in ((x, y, tiles.widths[g]), (-y, x, tiles.lengths[g])):
            slope[0], slope[1] = east, north
            apart = east * (tiles.centres[g, 0] - means[c, 0]) + north * (
                tiles.centres[g, 1] - means[c, 1]
            )
            log_weights[c] += update_component(
                means[c], covariances[c], slope, apart, sigma**2, cross
            )
