"""Updating the track with a measurement (equations 26 to 29), in the log domain."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import kernel
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture
from geoloc_gmm_tdoa_fdoa.probing import Quadratics
from geoloc_gmm_tdoa_fdoa.tiling import Tiles

# Sigmas by which the curve may leave its tangent within a component that matters.
_STRAIGHT = 0.3
_MATTERS = 1e-2
_FAR = 60.0
# A young track's far end holds nearly all its mass. So that a value which fits only the near end
# is not called wild, that test takes the weights to this power.
_TEMPERING = 0.25


def multiply(track: Mixture, tiles: Tiles, wild: float) -> Mixture | None:
    """Every track component updated by every tile near it; None if the measurement is wild."""
    pairs, support = _near_pairs(track, tiles)
    if support < np.exp(-(wild**2) / 2):
        return None
    product = track.take(pairs[:, 0])
    product.log_weights[:] += tiles.log_weights()[pairs[:, 1]]
    _update_pairs(product, tiles, pairs[:, 1].copy())
    return product


@kernel
def update_by_tangents(
    track: Mixture, local: Quadratics, variances: Array, wild: float, force: bool, sigmas: Array
) -> int:
    """Give each component one tile of its own, the curve's tangent, for each measurement in turn.

    That is the limit of tiling ever more finely where the track has mass. It goes on while the
    curves are straight across the components (unless forced) and the quadratics hold, and returns
    how many measurements it took. `sigmas` receives each one's innovation, or NaN if it was wild.
    """
    log_weights, means, covariances = track
    residuals, gradients, hessians = local
    count, size = means.shape
    anchors, slopes = means.copy(), np.empty((count, size))
    innovations, bending, spreads = np.empty(count), np.empty(count), np.empty(count)
    product, leverage = np.empty((size, size)), np.empty(size)
    for m in range(len(variances)):
        total = support = plausible = crooked = stale = misfit = 0.0
        top = log_weights.max()
        for c in range(count):
            innovation, second, bend, spread = residuals[c, m], 0.0, 0.0, 0.0
            for i in range(size):
                shift, turn = means[c, i] - anchors[c, i], 0.0
                for j in range(size):
                    turn += hessians[c, m, i, j] * (means[c, j] - anchors[c, j])
                    product[i, j] = 0.0
                    for k in range(size):
                        product[i, j] += hessians[c, m, i, k] * covariances[c, k, j]
                slopes[c, i] = gradients[c, m, i] + turn
                second += shift * turn / 2
                innovation -= gradients[c, m, i] * shift + product[i, i] / 2
            for i in range(size):
                for j in range(size):
                    bend += product[i, j] * product[j, i] / 2
                    spread += slopes[c, i] * covariances[c, i, j] * slopes[c, j]
            innovations[c], bending[c] = innovation - second, abs(bend)
            spreads[c] = spread + abs(bend) + variances[m]
            if not np.isfinite(innovations[c] + spreads[c]):
                innovations[c], spreads[c] = np.inf, 1.0
                continue
            prior, squared = np.exp(log_weights[c] - top), innovations[c] ** 2 / spreads[c]
            weight = prior * np.exp(-squared / 2)
            total, support, misfit = total + prior, support + weight, misfit + weight * squared
            plausible = max(plausible, prior**_TEMPERING * np.exp(-squared / 2))
            crooked += weight * (bending[c] > _STRAIGHT**2 * variances[m])
            stale += prior * (second**2 > variances[m] / 4)
        if stale > _MATTERS * total or (crooked > _MATTERS * support and not (force and m == 0)):
            return m
        if not plausible > np.exp(-(wild**2) / 2):
            sigmas[m] = np.nan
            continue
        sigmas[m] = np.sqrt(misfit / support)
        for c in range(count):
            log_weights[c] -= (innovations[c] ** 2 / spreads[c] + np.log(spreads[c])) / 2
            if np.isfinite(innovations[c]):
                _kalman(
                    means,
                    covariances,
                    c,
                    slopes[c],
                    innovations[c],
                    variances[m] + bending[c],
                    leverage,
                )
    return len(variances)


@kernel
def _kalman(
    means: Array,
    covariances: Array,
    c: int,
    slope: Array,
    innovation: float,
    noise: float,
    gain: Array,
) -> float:
    """A scalar Kalman update of one component. Returns the innovation's log density.

    Joseph's form, as two rank-one steps, keeps the covariance positive definite.
    """
    size, spread = len(gain), noise
    for i in range(size):
        gain[i] = 0.0
        for j in range(size):
            gain[i] += covariances[c, i, j] * slope[j]
        spread += slope[i] * gain[i]
    for i in range(size):
        means[c, i] += gain[i] / spread * innovation
        remainder = 0.0
        for j in range(size):
            covariances[c, i, j] -= gain[i] * gain[j] / spread
            remainder += covariances[c, i, j] * slope[j]
        for j in range(size):
            covariances[c, i, j] += (noise * gain[i] / spread - remainder) * gain[j] / spread
    for i in range(size):
        for j in range(i):
            covariances[c, i, j] = covariances[c, j, i] = (
                covariances[c, i, j] + covariances[c, j, i]
            ) / 2
    return -(innovation**2 / spread + np.log(spread)) / 2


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
            along, extra = lengths[g] ** 2, widths[g] ** 2 - lengths[g] ** 2
            xx = covariances[c, 0, 0] + along + extra * normals[g, 0] ** 2
            xy = covariances[c, 0, 1] + extra * normals[g, 0] * normals[g, 1]
            yy = covariances[c, 1, 1] + along + extra * normals[g, 1] ** 2
            distance = (x * x * yy - 2 * x * y * xy + y * y * xx) / (xx * yy - xy * xy)
            if distance < _FAR:
                pairs.append((c, g))
                nearest = min(nearest, distance)
        support += np.exp(_TEMPERING * log_weights[c] - nearest / 2)
    found = np.empty((len(pairs) - 1, 2), np.int64)
    for index in range(len(found)):
        found[index, 0], found[index, 1] = pairs[index + 1]
    return found, support


@kernel
def _update_pairs(product: Mixture, tiles: Tiles, tile_of: Array) -> None:
    """A tile is two independent scalars: the position across the curve, and along it."""
    log_weights, means, covariances = product
    slope, gain = np.zeros(means.shape[1]), np.empty(means.shape[1])
    for c, g in enumerate(tile_of):
        x, y = tiles.normals[g, 0], tiles.normals[g, 1]
        for east, north, sigma in ((x, y, tiles.widths[g]), (-y, x, tiles.lengths[g])):
            slope[0], slope[1] = east, north
            apart = east * (tiles.centres[g, 0] - means[c, 0]) + north * (
                tiles.centres[g, 1] - means[c, 1]
            )
            log_weights[c] += _kalman(means, covariances, c, slope, apart, sigma**2, gain)
