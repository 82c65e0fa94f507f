"""Whether speed and wind differ from one event to the next, as they do hours apart.

Once the noise has grown to cover such changes, they no longer stand out from it. So the two are
weighed together. Let an epoch's conditions have the information λ and the gradient q along each of
their axes, and a prior variance of k times the noise's. With the best noise for each k, the run's
F degrees of freedom and its squared residuals S give the log-likelihood

    −F/2 · log(S − Σ q²k / (1 + λk)) − Σ log(1 + λk) / 2

Noise that grows along each path on its own looks much the same, but moves no fix unseen. It is the
rival to beat.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.evidence import DECISIVE
from geoloc_core.calibration.from_events.normal_equations import NormalEquations

# The conditions' share of the residuals, and the paths', as multiples of the noise's variance.
_SHARES, _PATH_SHARES = np.geomspace(0.1, 1000, 17), (0.3, 3.0, 30.0)
# Standard errors of the gain over all epochs, which a few wild ones cannot make (Vuong's test).
_SIGMAS = 3.0


class Gusts(NamedTuple):
    variation: Array
    """As in `ArrayModel`."""
    noise: float
    """What is left of the noise's sigma."""


def gusts_in(equations: NormalEquations, speed: float) -> Gusts | None:
    """If it is decisive that conditions differ between the epochs of these equations."""
    linear, epochs = equations.model, equations.epochs
    units = np.array([1 / speed, 1, 1])  # Speed and wind vary by as many m/s.
    information, gradient = equations.local_alone
    strengths, axes = np.linalg.eigh(information * np.outer(units, units))
    strengths, pulls = strengths.clip(0), np.einsum("eij,ei->ej", axes, gradient * units) ** 2
    squares = np.bincount(epochs[linear.event], equations.residuals**2)
    freedom = np.bincount(epochs, np.maximum(linear.freedom, 0))
    if not (strengths.sum() > 0 and squares.sum() > 0):
        return None

    ratios = _SHARES * freedom.sum() / strengths.sum()
    shrinkage = 1 + strengths * ratios[:, None, None]
    left = squares - (pulls * ratios[:, None, None] / shrinkage).sum(axis=2)
    fits = _log_likelihoods(left.clip(1e-12), freedom) - np.log(shrinkage).sum(axis=2) / 2
    best = fits.sum(axis=1).argmax()
    if not _beats(fits[best], _log_likelihoods(squares, freedom), _SIGMAS):
        return None
    rivals = (_with_path_noise(equations, share, freedom) for share in _PATH_SHARES)
    if not all(_beats(fits[best], rival, 0) for rival in rivals):
        return None
    noise = left[best].sum() / freedom.sum()
    return Gusts(ratios[best] * noise * units**2, float(np.sqrt(noise)))


def _with_path_noise(equations: NormalEquations, share: float, freedom: Array) -> Array:
    linear, epochs = equations.model, equations.epochs
    travel = linear.condition_slopes[:, 0] ** 2 * equations.weights
    growth = 1 + share * travel / travel.mean()
    residuals = equations.residuals / np.sqrt(equations.weights)
    other = NormalEquations(linear, equations.weights / growth, residuals, epochs)
    # Each event's own unknowns are integrated out, which leaves the size of their covariance.
    roots = np.einsum("eii->ei", other.root) / np.einsum("eii->ei", equations.root)
    sizes = np.log(np.abs(roots)).sum(axis=1) - linear.by_event(np.log(growth)) / 2
    squares = np.bincount(epochs[linear.event], other.residuals**2)
    return _log_likelihoods(squares, freedom) + np.bincount(epochs, sizes)


def _log_likelihoods(squares: Array, freedom: Array) -> Array:
    """Each epoch's, under the noise that suits them all."""
    variance = squares.sum(axis=-1, keepdims=True) / freedom.sum()
    return -(squares / variance + freedom * np.log(variance)) / 2


def _beats(ours: Array, theirs: Array, sigmas: float) -> bool:
    gains = ours - theirs
    return bool(gains.sum() > max(DECISIVE, sigmas * gains.std() * np.sqrt(len(gains))))
