"""Whether a type's noise needs more than a Gaussian: late arrivals, or wide tails on both sides."""

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.evidence import DECISIVE
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.calibration.from_events.noise import (
    Noise,
    components_of,
    posterior_of,
)
from geoloc_core.interfaces.fixes import ELLIPSE_SCALE

_STEPS = 5
# Enough to know a 95th percentile within about a tenth.
_SIMULATED_EVENTS, _MOST_SIMULATIONS = 750, 20
# Standard errors of kurtosis above a Gaussian's at which tails are worth the time to fit.
_WORTH_TRYING = 2.0
# A tail has two parameters, each of which Akaike's criterion charges 1.
_PARAMETERS = 2


def with_best_tails(
    model: LinearModel, noises: list[Noise], finest: Array, extra: Array
) -> list[Noise]:
    """Each type's noise with the tails that the evidence decides for, if any."""
    components = components_of(model, noises, extra)
    posterior = posterior_of(model, components)
    best = posterior.log_evidence.sum()
    residuals = posterior.moments[1].sum(axis=1)
    spare = 1 - posterior.moments[3].sum(axis=1) / components.variances[:, 0]
    scores = residuals / np.sqrt(components.variances[:, 0] * np.clip(spare, 1e-9, 1))
    for column in range(len(noises)):
        own = model.column == column
        if not _heavy(scores[own & (spare > 0.05)], spare[own].clip(0).sum()):
            continue
        gaussian, needed = noises[column], best + DECISIVE + _PARAMETERS
        for late in (True, False):
            start = gaussian.with_tails(not late, late, float(np.median(model.sigma[own])))
            trial = [
                *noises[:column],
                evolve(start, factors=np.ones(len(start.factors))),
                *noises[column + 1 :],
            ]
            if (evidence := _fit(model, trial, column, finest[column], extra)) > needed:
                noises, best, needed = trial, evidence, evidence
    return noises


def ellipse_inflation(model: LinearModel, noises: list[Noise]) -> float:
    """The factor on each covariance that makes its 95% ellipse hold 95% under noise with tails.

    A lopsided posterior has more than 5% of its mass outside the ellipse of its moments. So noise
    is drawn from the mixture, the same events are fitted to it, and the errors are counted.
    """
    if not any(noise.has_tails for noise in noises):
        return 1.0
    rng, components, squares = np.random.default_rng(0), components_of(model, noises), []
    log_weights, means, variances = (part[:, :-1] for part in components)
    for _ in range(min(-(-_SIMULATED_EVENTS // len(model.first)), _MOST_SIMULATIONS)):
        drawn = np.arange(len(means)), (log_weights + rng.gumbel(size=means.shape)).argmax(axis=1)
        noise = rng.normal(means[drawn], np.sqrt(variances[drawn]))
        errors, covariances = posterior_of(model._replace(residual=noise), components)[:2]
        whitened = np.linalg.solve(covariances[:, :2, :2], errors[:, :2, None])[..., 0]
        squares.append((whitened * errors[:, :2]).sum(axis=1))
    return max(float(np.quantile(squares, 0.95)) / ELLIPSE_SCALE**2, 1.0)


def _heavy(scores: Array, freedom: float) -> bool:
    squares = np.minimum(scores**2, 100)
    if not squares.sum() > 0 < freedom:
        return False
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    return bool(kurtosis - 3 > _WORTH_TRYING * np.sqrt(24 / freedom))


def _fit(
    model: LinearModel, noises: list[Noise], column: int, finest: float, extra: Array
) -> float:
    """Improve one type's noise in place, and return the log evidence."""
    own = model.column == column
    for step in range(_STEPS + 1):
        posterior = posterior_of(model, components_of(model, noises, extra))
        if step < _STEPS:
            seen = posterior.moments[:, own], model.sigma[own], model.station[own]
            noises[column] = noises[column].updated(*seen, 0.0, finest)
    return float(posterior.log_evidence.sum())
