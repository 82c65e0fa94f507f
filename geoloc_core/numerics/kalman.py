"""The Kalman update for one scalar measurement, inside kernels."""

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import subkernel


@subkernel
def kalman_update(
    mean: Array, covariance: Array, cross: Array, innovation: float, innovation_variance: float
) -> None:
    """Update `mean` and `covariance` in place, given `cross` = P·Hᵀ and S = H·P·Hᵀ + R.

    The caller forms those two, since it knows which entries of H are zero.
    """
    for i in range(len(cross)):
        # K = P·Hᵀ / S
        gain = cross[i] / innovation_variance
        # x ← x + K·innovation
        mean[i] += gain * innovation
        for j in range(len(cross)):
            # P ← P − K·H·P
            covariance[i, j] -= gain * cross[j]
