"""Whether the stated uncertainty matches the errors."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.fixes import ELLIPSE_SCALE
from geoloc_core.interfaces.scorer import Outcome, Scorer


class Coverage(Scorer):
    """The share of emitters inside their fix's horizontal 95% ellipse."""

    name = "coverage"
    unit = "share"
    better = None

    def samples(self, outcome: Outcome) -> Array:
        return _normalised_squares(outcome, 2) <= ELLIPSE_SCALE**2


class Nees(Scorer):
    """Normalised estimation error squared, for each dimension: 1 if the covariance is right."""

    name = "nees"
    better = None

    def samples(self, outcome: Outcome) -> Array:
        dims = outcome.offsets.shape[-1]
        return _normalised_squares(outcome, dims) / dims


def _normalised_squares(outcome: Outcome, dims: int) -> Array:
    """The squared Mahalanobis distance of each emitter found, from the fix that fits it.

    Pairing by plain distance swaps neighbours whose ellipses are long and thin, which says
    nothing about the ellipses. So the same emitters and fixes are paired again by this distance.
    """
    from scipy.optimize import linear_sum_assignment

    covariances = outcome.covariances[outcome.fix_index, :dims, :dims]
    stated = np.isfinite(covariances).all(axis=(1, 2))
    found = np.ix_(outcome.truth_index[stated], outcome.fix_index[stated])
    variances, axes = np.linalg.eigh(covariances[stated])
    along = np.einsum("fij,tfi->tfj", axes, outcome.offsets[found][..., :dims])
    squares = (along**2 / np.maximum(variances, 1e-100)).sum(axis=-1)
    squares[np.isinf(outcome.distances[found])] = np.inf
    return squares[linear_sum_assignment(squares)]
