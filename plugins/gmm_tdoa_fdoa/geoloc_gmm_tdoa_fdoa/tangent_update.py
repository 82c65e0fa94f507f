"""The limit of tiling ever more finely where the track has mass: a second-order Kalman update.

Each component gets one tile of its own, the curve's tangent. The model was expanded about the
mean x₀ that the component had before a run of measurements, with gradient g and Hessian A. Once
that mean has moved by d, and has the covariance P:

    H          = g + A·d
    innovation = z − h(x₀) − gᵀd − dᵀA·d / 2 − tr(A·P) / 2
    S          = H·P·Hᵀ + tr(A·P·A·P) / 2 + R
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import subkernel
from geoloc_gmm_tdoa_fdoa.component_update import TEMPERING, update_component
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture
from geoloc_gmm_tdoa_fdoa.probing import Quadratics

# Sigmas by which the curve may leave its tangent within a component: a tenth more variance.
_STRAIGHT = 0.3
# The share of the track's weight in which the expansion may fail. A ghost needs as much to count.
_NEGLIGIBLE = 1e-2


class Predictions(NamedTuple):
    """One measurement as each component sees it."""

    slopes: Array
    innovations: Array
    innovation_variances: Array
    curvature_variances: Array
    """tr(A·P·A·P) / 2: what the curve's bend across the component adds to the noise."""
    extrapolations: Array
    """dᵀA·d / 2: how far the expansion is being stretched."""


def update_by_tangents(
    track: Mixture, local: Quadratics, variances: Array, gate: float, force: bool, sigmas: Array
) -> int:
    """Take in measurements in turn, and return how many.

    It goes on while the curves are straight across the components (unless forced) and the
    expansions hold. `sigmas` receives each normalised innovation, or NaN for an outlier.
    """
    count, size = track.means.shape
    seen = Predictions(np.empty((count, size)), *np.empty((4, count)))
    room = track.means.copy(), np.empty((size, size)), np.empty(size)
    least = math.exp(-(gate**2) / 2)
    return _update(track, local, variances, least, force, sigmas, seen, room)


@subkernel
def _update(
    track: Mixture,
    local: Quadratics,
    variances: Array,
    least_likelihood: float,
    force: bool,
    sigmas: Array,
    seen: Predictions,
    room: tuple[Array, Array, Array],
) -> int:
    log_weights, means, covariances = track
    (slopes, innovations, totals, curvature_variances, _), (anchors, product, cross) = seen, room
    for m in range(len(variances)):
        _predict(track, local, m, variances[m], anchors, product, seen)
        extrapolated, curved, likeliest, rms = _assess(log_weights, seen, variances[m])
        if extrapolated or (curved and not (force and m == 0)):
            return m
        if not likeliest > least_likelihood:
            sigmas[m] = np.nan
            continue
        sigmas[m] = rms
        for c in range(len(means)):
            if math.isfinite(innovations[c]):
                # w ← w · N(innovation; 0, S)
                squared = innovations[c] * innovations[c] / totals[c]
                log_weights[c] -= (squared + math.log(totals[c])) / 2
                noise = variances[m] + curvature_variances[c]
                update_component(means[c], covariances[c], slopes[c], innovations[c], noise, cross)
            else:
                log_weights[c] = -np.inf
    return len(variances)


@subkernel
def _predict(
    track: Mixture,
    local: Quadratics,
    m: int,
    noise: float,
    anchors: Array,
    product: Array,
    seen: Predictions,
) -> None:
    """Fill in `seen` for measurement `m`. `product` is scratch space for A·P."""
    _, means, covariances = track
    residuals, gradients, hessians = local
    slopes, innovations, totals, curvature_variances, extrapolations = seen
    count, size = means.shape
    for c in range(count):
        innovation, extrapolation, curvature, projected = residuals[c, m], 0.0, 0.0, 0.0
        for i in range(size):
            shift, turn = means[c, i] - anchors[c, i], 0.0
            for j in range(size):
                turn += hessians[c, m, i, j] * (means[c, j] - anchors[c, j])
                product[i, j] = 0.0
                for k in range(size):
                    product[i, j] += hessians[c, m, i, k] * covariances[c, k, j]
            # H = g + A·d
            slopes[c, i] = gradients[c, m, i] + turn
            extrapolation += shift * turn / 2
            # − gᵀd − tr(A·P) / 2
            innovation -= gradients[c, m, i] * shift + product[i, i] / 2
        for i in range(size):
            for j in range(size):
                curvature += product[i, j] * product[j, i] / 2
                projected += slopes[c, i] * covariances[c, i, j] * slopes[c, j]
        innovations[c], extrapolations[c] = innovation - extrapolation, extrapolation
        # S = H·P·Hᵀ + tr(A·P·A·P) / 2 + R
        curvature_variances[c], totals[c] = abs(curvature), projected + abs(curvature) + noise
        if not math.isfinite(innovations[c] + totals[c]):
            innovations[c], totals[c] = np.inf, 1.0


@subkernel
def _assess(log_weights: Array, seen: Predictions, noise: float) -> tuple[bool, bool, float, float]:
    """Whether the expansion is stretched too far; whether the curve bends too much; the best
    tempered likelihood of any component; and the root mean square normalised innovation.
    """
    prior_total = total = likeliest = curved = extrapolated = squares = 0.0
    _, innovations, totals, curvature_variances, extrapolations = seen
    top = -np.inf
    for c in range(len(log_weights)):
        top = max(top, log_weights[c])
    for c in range(len(log_weights)):
        if math.isfinite(innovations[c]):
            log_prior, squared = log_weights[c] - top, innovations[c] * innovations[c] / totals[c]
            prior, weight = math.exp(log_prior), math.exp(log_prior - squared / 2)
            prior_total, total = prior_total + prior, total + weight
            squares += weight * squared
            likeliest = max(likeliest, math.exp(TEMPERING * log_prior - squared / 2))
            if curvature_variances[c] > _STRAIGHT * _STRAIGHT * noise:
                curved += weight
            if extrapolations[c] * extrapolations[c] > noise / 4:
                extrapolated += prior
    stretched, bent = extrapolated > _NEGLIGIBLE * prior_total, curved > _NEGLIGIBLE * total
    return stretched, bent, likeliest, math.sqrt(squares / total)
