"""The limit of tiling ever more finely where the track has mass: a second-order Kalman update.

Each component gets one tile of its own, the curve's tangent. The model was expanded about the
mean x₀ that the component had before a run of measurements, with gradient g and Hessian A. Once
that mean has moved by d, and has the covariance P:

    H          = g + A·d
    innovation = z − h(x₀) − gᵀd − dᵀA·d / 2 − tr(A·P) / 2
    S          = H·P·Hᵀ + tr(A·P·A·P) / 2 + R
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import kernel, subkernel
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


@kernel
def update_by_tangents(
    track: Mixture, local: Quadratics, variances: Array, gate: float, force: bool, sigmas: Array
) -> int:
    """Take in measurements in turn, and return how many.

    It goes on while the curves are straight across the components (unless forced) and the
    expansions hold. `sigmas` receives each normalised innovation, or NaN for an outlier.
    """
    log_weights, means, covariances = track
    count, size = means.shape
    slopes, innovations, totals = np.empty((count, size)), np.empty(count), np.empty(count)
    seen = Predictions(slopes, innovations, totals, np.empty(count), np.empty(count))
    anchors, product, cross = means.copy(), np.empty((size, size)), np.empty(size)
    for m in range(len(variances)):
        _predict(track, local, m, variances[m], anchors, product, seen)
        extrapolated, curved, likeliest, rms = _assess(log_weights, seen, variances[m])
        if extrapolated or (curved and not (force and m == 0)):
            return m
        if not likeliest > np.exp(-(gate**2) / 2):
            sigmas[m] = np.nan
            continue
        sigmas[m] = rms
        for c in range(count):
            # w ← w · N(innovation; 0, S)
            log_weights[c] -= (innovations[c] ** 2 / totals[c] + np.log(totals[c])) / 2
            if np.isfinite(innovations[c]):
                noise = variances[m] + seen.curvature_variances[c]
                update_component(means[c], covariances[c], slopes[c], innovations[c], noise, cross)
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
        if not np.isfinite(innovations[c] + totals[c]):
            innovations[c], totals[c] = np.inf, 1.0


@subkernel
def _assess(log_weights: Array, seen: Predictions, noise: float) -> tuple[bool, bool, float, float]:
    """Whether the expansion is stretched too far; whether the curve bends too much; the best
    tempered likelihood of any component; and the root mean square normalised innovation.
    """
    prior_total = total = likeliest = curved = extrapolated = squares = 0.0
    top = -np.inf
    for log_weight in log_weights:
        top = max(top, log_weight)
    for c in range(len(log_weights)):
        if np.isfinite(seen.innovations[c]):
            prior = np.exp(log_weights[c] - top)
            squared = seen.innovations[c] ** 2 / seen.innovation_variances[c]
            weight = prior * np.exp(-squared / 2)
            prior_total, total = prior_total + prior, total + weight
            squares += weight * squared
            likeliest = max(likeliest, prior**TEMPERING * np.exp(-squared / 2))
            curved += weight * (seen.curvature_variances[c] > _STRAIGHT**2 * noise)
            extrapolated += prior * (seen.extrapolations[c] ** 2 > noise / 4)
    return (
        extrapolated > _NEGLIGIBLE * prior_total,
        curved > _NEGLIGIBLE * total,
        likeliest,
        np.sqrt(squares / total),
    )
