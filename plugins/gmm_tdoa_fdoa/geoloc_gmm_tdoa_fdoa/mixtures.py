"""Gaussian mixtures over (east, north) or (east, north, their rates), and their upkeep."""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import subkernel

_NEGLIGIBLE = float(np.log(1e-9))
# Squared Mahalanobis distances: components this close are one; this close, they are one mode.
_SAME_COMPONENT = 0.5
_SAME_MODE = 9.0


class Mixture(NamedTuple):
    log_weights: Array
    means: Array
    covariances: Array

    def take(self, chosen: Array) -> "Mixture":
        return Mixture(self.log_weights[chosen], self.means[chosen], self.covariances[chosen])

    def deviations(self) -> Array:
        """Each component's standard deviations, east and north."""
        return np.sqrt(self.covariances.diagonal(0, 1, 2)[:, :2])

    def normalised(self) -> "Mixture":
        total = np.logaddexp.reduce(self.log_weights)
        return Mixture(self.log_weights - total, self.means, self.covariances)


def predict(track: Mixture, seconds: float, acceleration: float) -> Mixture:
    """Equations 22 and 23, for nearly constant velocity. `acceleration` is in m/s per √s."""
    transition = np.kron([[1, seconds], [0, 1]], np.eye(2))
    noise = np.kron([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]], np.eye(2))
    covariances = transition @ track.covariances @ transition.T + acceleration**2 * noise
    return Mixture(track.log_weights, track.means @ transition.T, covariances)


def reduce(track: Mixture, most: int) -> Mixture:
    """Prune negligible components, then merge near ones, ever more freely until `most` remain."""
    track = track.normalised()
    if len(track.means) == 1:
        return track
    order, nearness = (-track.log_weights).argsort(kind="stable"), _SAME_COMPONENT
    order = order[: np.count_nonzero(track.log_weights > _NEGLIGIBLE)]
    while len((track := _merged(track, order, nearness, False)).means) > most:
        order, nearness = np.arange(len(track.means)), 2 * nearness
    return track


def modes(track: Mixture) -> Mixture:
    """One Gaussian (equation 30) for each chain of overlapping components, heaviest first."""
    if len(track.means) == 1:
        return Mixture(np.zeros(1), track.means.copy(), track.covariances.copy())
    pooled = _merged(track, np.arange(len(track.means)), _SAME_MODE, True).normalised()
    return pooled.take((-pooled.log_weights).argsort(kind="stable"))


def _merged(track: Mixture, order: Array, nearness: float, chain: bool) -> Mixture:
    """Of the components in `order`, each cluster as one Gaussian."""
    most, size = len(order), track.means.shape[1]
    pooled = Mixture(np.empty(most), np.zeros((most, size)), np.zeros((most, size, size)))
    count = _cluster(track, order.copy(), nearness, chain, pooled)
    return Mixture(pooled.log_weights[:count], pooled.means[:count], pooled.covariances[:count])


@subkernel
def _cluster(track: Mixture, order: Array, nearness: float, chain: bool, pooled: Mixture) -> int:
    """Pool each leader with those near it, and count the clusters. `order` is used up.

    With `chain`, followers recruit too.
    """
    _, means, covariances = track
    start = clusters = 0
    while start < len(order):
        # The cluster is `order[start:stop]`. Those who have not joined keep their order after it.
        recruiter, stop = start, start + 1
        while recruiter < (stop if chain else start + 1):
            for place in range(stop, len(order)):
                other = order[place]
                if _near(means, covariances, order[recruiter], other, nearness, chain):
                    for later in range(place, stop, -1):
                        order[later] = order[later - 1]
                    order[stop], stop = other, stop + 1
            recruiter += 1
        _pool(track, order, start, stop, pooled, clusters)
        start, clusters = stop, clusters + 1
    return clusters


@subkernel
def _near(means: Array, covariances: Array, a: int, b: int, nearness: float, loosely: bool) -> bool:
    """Compare position, then velocity: by the summed covariances if `loosely`, else by each."""
    for i in range(0, means.shape[1], 2):
        x, y = means[a, i] - means[b, i], means[a, i + 1] - means[b, i + 1]
        for own, other in ((a, b), (b, a)):
            xx = covariances[own, i, i] + loosely * covariances[other, i, i]
            xy = covariances[own, i, i + 1] + loosely * covariances[other, i, i + 1]
            yy = covariances[own, i + 1, i + 1] + loosely * covariances[other, i + 1, i + 1]
            if x * x * yy - 2 * x * y * xy + y * y * xx > nearness * (xx * yy - xy * xy):
                return False
    return True


@subkernel
def _pool(track: Mixture, order: Array, start: int, stop: int, pooled: Mixture, into: int) -> None:
    """Give one of `pooled`, which is zero, the weight, mean and covariance of a cluster."""
    log_weights, means, covariances = track
    totals, centres, spreads = pooled
    size, top, total = means.shape[1], -1e300, 0.0
    for place in range(start, stop):
        top = max(top, log_weights[order[place]])
    for place in range(start, stop):
        c = order[place]
        weight = math.exp(log_weights[c] - top) + 1e-300
        total += weight
        # Welford's update, with `share` as this component's part of the weight so far.
        share = weight / total
        for i in range(size):
            for j in range(size):
                apart = (means[c, i] - centres[into, i]) * (means[c, j] - centres[into, j])
                joining = covariances[c, i, j] + (1 - share) * apart
                spreads[into, i, j] = (1 - share) * spreads[into, i, j] + share * joining
        for i in range(size):
            centres[into, i] += share * (means[c, i] - centres[into, i])
    totals[into] = math.log(total) + top
