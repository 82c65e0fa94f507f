"""Whether the stated uncertainty matches the errors."""

import numpy as np

from geoloc_core.arrays import Array
from geoloc_core.fixes import ELLIPSE_SCALE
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
        dims = outcome.errors.shape[1]
        return _normalised_squares(outcome, dims) / dims


def _normalised_squares(outcome: Outcome, dims: int) -> Array:
    covariances = outcome.covariances[:, :dims, :dims]
    stated = np.isfinite(covariances).all(axis=(1, 2))
    variances, axes = np.linalg.eigh(covariances[stated])
    along = np.einsum("nij,ni->nj", axes, outcome.errors[stated, :dims])
    return (along**2 / np.maximum(variances, 1e-100)).sum(axis=1)
