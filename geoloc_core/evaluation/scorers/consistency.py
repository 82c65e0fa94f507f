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
    """The squared Mahalanobis distance of each emitter found, from the fix that found it."""
    covariances = outcome.covariances[outcome.fix_index, :dims, :dims]
    stated = np.isfinite(covariances).all(axis=(1, 2))
    errors = outcome.offsets[outcome.truth_index[stated], outcome.fix_index[stated], :dims]
    variances, axes = np.linalg.eigh(covariances[stated])
    along = np.einsum("fij,fi->fj", axes, errors)
    return (along**2 / np.maximum(variances, 1e-100)).sum(axis=-1)
