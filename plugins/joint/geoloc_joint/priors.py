"""How many events to expect, and where: both learned from the events themselves.

Their rate has a Gamma prior of shape α, the `false_rate`. Integrating it out gives a set of N
events the weight Γ(N + α) / Γ(α). So the first costs −log α, which holds clutter alone to α false
events, and each further one is as much likelier as there are others.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window, kernel

LOG_TAU = float(np.log(2 * np.pi))
# The share of events that come from just where another did.
_SAME_PLACE = 0.2
# The rest follow a kernel estimate of this bandwidth, in array sizes, which is about Scott's rule
# for a hundred events spread over the array. The fixed prior counts as this many events.
_BANDWIDTH, _FIXED_WEIGHT = 0.125, 6.0
# Squared sigmas at which a kernel has fallen to 1e-8.
_FAR = 36.0


class Expectation(NamedTuple):
    """What is expected of a window before its own rows are seen."""

    events: float
    """α: the `false_rate`, plus the mean number of events in other windows."""
    places: Array = np.empty((0, 3))
    """Where those were."""


def log_odds_of_another(others: float, expected: Expectation) -> float:
    return float(np.log(max(others, 0) + expected.events))


def fixed_position_prior(window: Window, points: Array) -> tuple[Array, Array]:
    """The log density at each point, and its width along each axis.

    Uniform in the region. Without one it falls off from the array with a Cauchy tail, which has no
    scale but the array's own.
    """
    problem = window.problem
    centre, size, lower, upper = (part[0] for part in window.area())
    offsets, extent = points - centre, upper - lower
    reach = np.sqrt(size**2 / 4 + offsets[:, 0] ** 2 + offsets[:, 1] ** 2)
    density = size / 2 / (2 * np.pi * reach**3)
    if problem.has_region:
        density[:] = 1 / (extent[0] * extent[1])
    bounded = np.isfinite(problem.bounds[0])
    if problem.dims == 3:
        cauchy = reach / 2 / (np.pi * (reach**2 / 4 + offsets[:, 2] ** 2))
        density *= 1 / extent[2] if bounded[2] else cauchy
    return np.log(density), np.where(bounded, extent / np.sqrt(2 * np.pi), reach[:, None])


def log_position_shares(window: Window, fit: Fit, others: Array, given: Array) -> Array:
    """The log of the prior probability within each event's error bars, by Laplace's method.

    `others` are the positions of other events. `given`, of shape (..., events, others), says which
    of them each event's prior may learn from.
    """
    problem, dims = window.problem, window.problem.dims
    log_prior, widths = fixed_position_prior(window, fit.coordinates)
    information = fit.information[:, :dims, :dims] + np.eye(dims) / widths[:, None, :dims] ** 2
    volume = (dims * LOG_TAU - np.linalg.slogdet(information)[1]) / 2
    count = given.sum(axis=-1)
    if problem.clock is None or not count.any():
        return np.broadcast_to(log_prior + volume, count.shape)

    size = window.area().size[0]
    variance = 0.0 if problem.has_region else (_BANDWIDTH * size) ** 2
    cases = given.reshape(-1, *given.shape[-2:])
    sums = _kernel_sums(fit.coordinates, information, others, cases, variance, size)
    nearby, overlap = sums.reshape(2, *count.shape)
    if variance:
        learned = nearby / (2 * np.pi * variance) ** (dims / 2)
        log_prior = np.log((_FIXED_WEIGHT * np.exp(log_prior) + learned) / (_FIXED_WEIGHT + count))
    again = np.log(_SAME_PLACE * overlap / 2 ** (dims / 2) / np.maximum(count, 1) + 1e-300)
    return np.logaddexp(log_prior + volume + np.log1p(-_SAME_PLACE) * (count > 0), again)


@kernel
def _kernel_sums(
    points: Array, information: Array, others: Array, given: Array, variance: float, size: float
) -> Array:
    """Over the given others: Gaussian kernels of that variance, and of twice each fit's own."""
    sums, dims = np.zeros((2, len(given), len(points))), information.shape[1]
    for event in range(len(points)):
        for other in range(len(others)):
            plain = scaled = 0.0
            for i in range(dims):
                apart = others[other, i] - points[event, i]
                plain += apart**2
                for j in range(dims):
                    scaled += (
                        apart * information[event, i, j] * (others[other, j] - points[event, j])
                    )
            nearby = np.exp(-plain / (2 * variance)) if plain < _FAR * variance else 0.0
            # A distant fit's ellipse reaches back over the array, where its rows could never fit.
            overlap = np.exp(-scaled / 4) if scaled < 2 * _FAR and plain < size**2 else 0.0
            for case in range(len(given)):
                if given[case, event, other]:
                    sums[0, case, event] += nearby
                    sums[1, case, event] += overlap
    return sums
