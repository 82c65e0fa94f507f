"""Updating one Gaussian component with one scalar measurement."""

import math

from geoloc_core import Array
from geoloc_core.numerics import kalman_update, subkernel

TEMPERING = 0.25
"""A young track's far end holds nearly all its mass. So that a value which fits only the near end
is not called an outlier, that test takes the weights to this power."""


@subkernel
def update_component(
    mean: Array, covariance: Array, slope: Array, innovation: float, noise: float, cross: Array
) -> float:
    """Returns the innovation's log density. `cross` is scratch space."""
    size, innovation_variance = len(cross), noise
    # S = H·P·Hᵀ + R
    for i in range(size):
        cross[i] = 0.0
        for j in range(size):
            cross[i] += covariance[i, j] * slope[j]
        innovation_variance += slope[i] * cross[i]
    kalman_update(mean, covariance, cross, innovation, innovation_variance)

    # Joseph's form adds (K·R − P⁺·Hᵀ)·Kᵀ, which is zero but for rounding, and keeps P⁺ positive.
    for i in range(size):
        rounding = noise * cross[i] / innovation_variance
        for j in range(size):
            rounding -= covariance[i, j] * slope[j]
        for j in range(size):
            covariance[i, j] += rounding * cross[j] / innovation_variance
    for i in range(size):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2
    return -(innovation * innovation / innovation_variance + math.log(innovation_variance)) / 2
