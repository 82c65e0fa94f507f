"""A track that is drawn out into a ridge: a stretch of curve, or a peak with a long tail.

A few rough bearings fit best near the sensors, but still fit faintly at any distance. That tail
covers so much ground that it holds most of the weight, and the track's mean then says only how far
the search reached. The fix is the top of the ridge instead, if it has one.
"""

import numpy as np

from geoloc_core import Array
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture, modes

# Shares of the greatest density. The ripple between tiles stays above the first, so a flat ridge is
# all top. A Gaussian falls to the second at the edge of its 95% ellipse.
_TOP, _FOOT = 0.4, 0.05


def is_curve(track: Mixture, found: Mixture, size: float) -> bool:
    """Whether the first of the modes `found` is long, and made of many components."""
    spread = found.covariances[0, 0, 0] + found.covariances[0, 1, 1]
    if spread <= (size / 5) ** 2:
        return False
    return bool(spread > 9 * np.exp(track.log_weights) @ (track.deviations() ** 2).sum(axis=1))


def summit(track: Mixture, size: float, whole: bool) -> Mixture | None:
    """The modes of the ridge's top, or None if that is a curve too.

    The first one's covariance spans the ridge down to its foot, or with `whole` to its end.
    """
    heights = _densities(track)
    heights /= heights.max()
    top = track.take(heights > _TOP).normalised()
    found = modes(top)
    if is_curve(top, found, size):
        return None
    ridge = track if whole else track.take(heights > _FOOT).normalised()
    apart = ridge.means - found.means[0]
    moments = ridge.covariances + apart[:, :, None] * apart[:, None]
    found.covariances[0] = np.tensordot(np.exp(ridge.log_weights), moments, 1)
    return found


def _densities(track: Mixture) -> Array:
    """The density of the position at each component's mean, but for a constant factor."""
    xx, xy, yy = (track.covariances[:, i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
    x, y = (axis[:, None] - axis for axis in track.means.T[:2])
    determinants = np.maximum(xx * yy - xy * xy, 1e-15 * xx * yy)
    squares = np.maximum(x * x * yy - 2 * x * y * xy + y * y * xx, 0) / determinants
    return np.exp(-squares / 2) @ (np.exp(track.log_weights) / np.sqrt(determinants))
