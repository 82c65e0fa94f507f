"""Each event's posterior, when every value's noise is a mixture of Gaussians.

Given which component each value came from, the posterior is Gaussian. A Kalman filter takes the
values in turn, and keeps the likeliest labellings so far: a Gaussian-sum filter. The unknowns are
scaled so that a plain least-squares fit would have unit covariance.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel, subkernel
from geoloc_core.numerics.kalman import kalman_update

# As good as flat, and yet float64 keeps ten digits when the first values collapse it.
_PRIOR_VARIANCE = 1e6
# A labelling is dropped once it is this much less likely than the best: log(1e-4).
_PRUNED = -9.2
# Labellings with an outlier more than the best has, and under this share, are beyond what a 95%
# ellipse claims. Their spread, which is a linear model's guess, would swamp the covariance.
_FAINT = 0.02


class Components(NamedTuple):
    """Shapes are (values, components). The last component is for outliers."""

    log_weights: Array
    means: Array
    variances: Array


class Posterior(NamedTuple):
    mean: Array
    covariance: Array
    log_evidence: Array
    """These three have one entry an event."""
    moments: Array
    """Shape (4, values, components): the probability of each component; and with that weight, the
    residual, its square, and the variance of the fitted value."""


@kernel
def mixture_posterior(
    edges: Array, residuals: Array, slopes: Array, noise: Components, beam: int
) -> Posterior:
    """Event e has the values from `edges[e]` up to `edges[e + 1]`, the best behaved first."""
    events, size = len(edges) - 1, slopes.shape[1]
    result = Posterior(
        np.zeros((events, size)),
        np.zeros((events, size, size)),
        np.zeros(events),
        np.zeros((4, len(residuals), noise.means.shape[1])),
    )
    means, covariances = np.empty((2, beam, size)), np.empty((2, beam, size, size))
    scores, crosses = np.empty((2, beam)), np.empty((beam, size + 2))
    # For each value and labelling: the labelling before it, and its component.
    history = np.empty((len(residuals), beam, 2), np.int8)
    for event in range(events):
        count, now = 1, 0
        scores[0, 0] = size * np.log(_PRIOR_VARIANCE) / 2
        for i in range(size):
            means[0, 0, i] = 0.0
            for j in range(size):
                covariances[0, 0, i, j] = _PRIOR_VARIANCE * (i == j)
        for value in range(edges[event], edges[event + 1]):
            for h in range(count):
                _project(means[now, h], covariances[now, h], slopes[value], crosses[h])
            count = _best_labellings(
                scores[now, :count],
                crosses,
                residuals[value],
                noise,
                value,
                scores[1 - now],
                history[value],
            )
            for h in range(count):
                parent, c = history[value, h, 0], history[value, h, 1]
                for i in range(size):
                    means[1 - now, h, i] = means[now, parent, i]
                    for j in range(size):
                        covariances[1 - now, h, i, j] = covariances[now, parent, i, j]
                kalman_update(
                    means[1 - now, h],
                    covariances[1 - now, h],
                    crosses[parent, :size],
                    residuals[value] - noise.means[value, c] - crosses[parent, size],
                    noise.variances[value, c] + crosses[parent, size + 1],
                )
            now = 1 - now
        own = edges[event], edges[event + 1]
        state = means[now], covariances[now], scores[now, :count]
        _summarise(state, history, own, residuals, slopes, crosses[0], result, event)
    return result


@subkernel
def _project(mean: Array, covariance: Array, slope: Array, cross: Array) -> None:
    """Fill `cross` with P·Hᵀ, then H·x, then H·P·Hᵀ."""
    size, expected, variance = len(mean), 0.0, 0.0
    for i in range(size):
        cross[i] = 0.0
        for j in range(size):
            cross[i] += covariance[i, j] * slope[j]
        expected += slope[i] * mean[i]
        variance += slope[i] * cross[i]
    cross[size], cross[size + 1] = expected, max(variance, 0.0)


@subkernel
def _best_labellings(
    scores: Array,
    crosses: Array,
    residual: float,
    noise: Components,
    value: int,
    following: Array,
    origins: Array,
) -> int:
    """Extend each labelling by each component, and keep the best in order. Returns how many."""
    count = 0
    for h in range(len(scores)):
        for c in range(noise.means.shape[1]):
            if noise.log_weights[value, c] == -np.inf:
                continue
            # w ← w · π · N(innovation; 0, S)
            innovation = residual - noise.means[value, c] - crosses[h, -2]
            variance = noise.variances[value, c] + crosses[h, -1]
            score = scores[h] + noise.log_weights[value, c]
            score -= (innovation**2 / variance + np.log(variance)) / 2
            full = count == len(following)
            if count and (score < following[0] + _PRUNED or (full and score <= following[-1])):
                continue
            count += not full
            place = count - 1
            while place > 0 and following[place - 1] < score:
                following[place] = following[place - 1]
                origins[place, 0], origins[place, 1] = origins[place - 1, 0], origins[place - 1, 1]
                place -= 1
            following[place], origins[place, 0], origins[place, 1] = score, h, c
    while following[count - 1] < following[0] + _PRUNED:
        count -= 1
    return count


@subkernel
def _summarise(
    state: tuple[Array, Array, Array],
    history: Array,
    values: tuple[int, int],
    residuals: Array,
    slopes: Array,
    cross: Array,
    result: Posterior,
    event: int,
) -> None:
    """Pool one event's labellings into `result`."""
    means, covariances, scores = state
    size, outlier = means.shape[1], result.moments.shape[2] - 1
    total = kept = 0.0
    for score in scores:
        total += np.exp(score - scores[0])
    result.log_evidence[event] = scores[0] + np.log(total)
    fewest = 0
    for h in range(len(scores)):
        weight, link, outliers = np.exp(scores[h] - scores[0]) / total, h, 0
        for value in range(values[1] - 1, values[0] - 1, -1):
            link, c = history[value, link, 0], history[value, link, 1]
            _project(means[h], covariances[h], slopes[value], cross)
            error = residuals[value] - cross[size]
            result.moments[0, value, c] += weight
            result.moments[1, value, c] += weight * error
            result.moments[2, value, c] += weight * error**2
            result.moments[3, value, c] += weight * cross[size + 1]
            outliers += c == outlier
        fewest = outliers if h == 0 else fewest
        if outliers <= fewest or weight > _FAINT:
            kept += weight
            for i in range(size):
                result.mean[event, i] += weight * means[h, i]
                for j in range(size):
                    second = covariances[h, i, j] + means[h, i] * means[h, j]
                    result.covariance[event, i, j] += weight * second
    for i in range(size):
        result.mean[event, i] /= kept
    for i in range(size):
        for j in range(size):
            result.covariance[event, i, j] /= kept
            result.covariance[event, i, j] -= result.mean[event, i] * result.mean[event, j]
