"""How many events to expect, and where: both learned from the events themselves.

Their rate has a Gamma prior of shape α, the `false_rate`. Integrating it out gives a set of N
events the weight Γ(N + α) / Γ(α). So the first costs −log α, which holds clutter alone to α false
events, and each further one is as much likelier as there are others.

Once other windows have been solved, the prior is the Gamma(α, β) that fits their counts, and the
odds of one more event beside N are (N + α) / (1 + β). Where all windows are alike that is their
mean, whatever N is. Where they differ widely, a window's own events count the most.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window, subkernel

LOG_TAU = float(np.log(2 * np.pi))
_ROOT_TAU = math.sqrt(math.tau)
# The share of events that come from just where another did.
_SAME_PLACE = 0.2
# The rest follow a kernel estimate of this bandwidth, in array sizes, which is about Scott's rule
# for a hundred events spread over the array. The fixed prior counts as this many events.
_BANDWIDTH, _FIXED_WEIGHT = 0.125, 6.0
# Until the counts show otherwise, rates vary as much as their mean, as if seen in so many windows.
_UNEVEN_WINDOWS = 2.0
# Squared sigmas at which a kernel has fallen to 1e-8.
_FAR = 36.0


class Expectation(NamedTuple):
    """What is expected of a window before its own rows are seen."""

    events: float
    """α, the shape of the rate's prior."""
    places: Array = np.empty((0, 3))
    """Where the events of other windows were."""
    windows: float = 0.0
    """β: how many windows' worth of evidence the prior is."""

    @classmethod
    def from_windows(cls, false_rate: float, counts: Array, places: Array) -> "Expectation":
        """Match the mean of the other windows' counts, and their variance beyond Poisson's."""
        mean = (false_rate + counts.sum()) / len(counts)
        excess = max(((counts - mean) ** 2 - mean).sum() / mean**2, 0.0)
        shape = (len(counts) + _UNEVEN_WINDOWS) / (excess + _UNEVEN_WINDOWS)
        return cls(float(shape), places, float(shape / mean))


def log_odds_of_another(others: Any, expected: Expectation) -> Any:
    return np.log((np.maximum(others, 0) + expected.events) / (1 + expected.windows))


def fixed_position_prior(window: Window, points: Array) -> tuple[Array, Array]:
    """The log density at each point, and its width along each axis.

    Uniform in the region. Without one it falls off from the array with a Cauchy tail, which has no
    scale but the array's own.
    """
    problem = window.problem
    centre, size, lower, upper = (part[0] for part in window.area())
    extent, bounded = upper - lower, np.isfinite(problem.bounds[0])
    if bounded[: problem.dims].all():
        density, widths = np.empty(len(points)), np.empty((len(points), 3))
        density[:], widths[:] = -math.log(extent[: problem.dims].prod()), extent / _ROOT_TAU
        return density, widths
    offsets = points - centre
    reach = np.sqrt(size**2 / 4 + offsets[:, 0] ** 2 + offsets[:, 1] ** 2)
    density = size / 2 / (2 * np.pi * reach * reach * reach)
    if problem.has_region:
        density[:] = 1 / (extent[0] * extent[1])
    if problem.dims == 3:
        cauchy = reach / 2 / (np.pi * (reach**2 / 4 + offsets[:, 2] ** 2))
        density *= 1 / extent[2] if bounded[2] else cauchy
    return np.log(density), np.where(bounded, extent / _ROOT_TAU, reach[:, None])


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

    size = float(window.area().size[0])
    variance = 0.0 if problem.has_region else (_BANDWIDTH * size) ** 2
    cases = given.reshape(-1, *given.shape[-2:])
    sums = np.zeros((2, *cases.shape[:2]))
    _kernel_sums(fit.coordinates, information, others, cases, (variance, size), sums)
    nearby, overlap = sums.reshape(2, *count.shape)
    if variance:
        learned = nearby / (2 * np.pi * variance) ** (dims / 2)
        log_prior = np.log((_FIXED_WEIGHT * np.exp(log_prior) + learned) / (_FIXED_WEIGHT + count))
    again = np.log(_SAME_PLACE * overlap / 2 ** (dims / 2) / np.maximum(count, 1) + 1e-300)
    return np.logaddexp(log_prior + volume + np.log1p(-_SAME_PLACE) * (count > 0), again)


@subkernel
def _kernel_sums(
    points: Array,
    information: Array,
    others: Array,
    given: Array,
    scales: tuple[float, float],
    sums: Array,
) -> None:
    """Over the given others: Gaussian kernels of that variance, and of twice each fit's own."""
    (variance, size), dims = scales, information.shape[1]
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
