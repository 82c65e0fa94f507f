"""Gaussian mixtures over (east, north) or (east, north, their rates), and their upkeep."""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import kernel

_NEGLIGIBLE = float(np.log(1e-9))
# Squared Mahalanobis distances: components this close are one; this close, they are one mode.
_SAME_COMPONENT = 0.5
_SAME_MODE = 9.0


class Mixture(NamedTuple):
    log_weights: Array
    means: Array
    covariances: Array

    def take(self, chosen: Array) -> "Mixture":
        return Mixture(*(part[chosen] for part in self))

    def normalised(self) -> "Mixture":
        return self._replace(log_weights=self.log_weights - np.logaddexp.reduce(self.log_weights))


def predict(track: Mixture, seconds: float, acceleration: float) -> Mixture:
    """Equations 22 and 23, for nearly constant velocity. `acceleration` is in m/s per √s."""
    transition = np.kron([[1, seconds], [0, 1]], np.eye(2))
    noise = np.kron([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]], np.eye(2))
    covariances = transition @ track.covariances @ transition.T + acceleration**2 * noise
    return Mixture(track.log_weights, track.means @ transition.T, covariances)


def reduce(track: Mixture, most: int) -> Mixture:
    """Prune negligible components, then merge near ones, ever more freely until `most` remain."""
    track = track.normalised()
    order = np.argsort(-track.log_weights, kind="stable")
    track, nearness = track.take(order[track.log_weights[order] > _NEGLIGIBLE]), _SAME_COMPONENT
    while len(track.means) > 1:
        track = Mixture(*_pool(track, _cluster(track, nearness, False)))
        if len(track.means) <= most:
            break
        nearness *= 2
    return track


def modes(track: Mixture) -> Mixture:
    """One Gaussian (equation 30) for each chain of overlapping components, heaviest first."""
    pooled = Mixture(*_pool(track, _cluster(track, _SAME_MODE, True))).normalised()
    return pooled.take(np.argsort(-pooled.log_weights, kind="stable"))


@kernel
def _cluster(track: Mixture, nearness: float, chain: bool) -> Array:
    """Label each component with its leader's number. With `chain`, followers recruit too."""
    _, means, covariances = track
    labels, queue, clusters = np.full(len(means), -1), np.empty(len(means), np.int64), 0
    for leader in range(len(means)):
        if labels[leader] >= 0:
            continue
        labels[leader], queue[0], waiting = clusters, leader, 1
        while waiting:
            waiting -= 1
            one = queue[waiting]
            for other in range(leader + 1, len(means)):
                if labels[other] < 0 and _near(means, covariances, one, other, nearness, chain):
                    labels[other], queue[waiting] = clusters, other
                    waiting += chain
        clusters += 1
    return labels


@kernel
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


@kernel
def _pool(track: Mixture, labels: Array) -> tuple[Array, Array, Array]:
    """Replace each cluster by one Gaussian with the same weight, mean and covariance."""
    log_weights, means, covariances = track
    count, size, top = labels.max() + 1, means.shape[1], log_weights.max()
    weights = np.exp(log_weights - top) + 1e-300
    totals, centres, spreads = (
        np.zeros(count),
        np.zeros((count, size)),
        np.zeros((count, size, size)),
    )
    for index, label in enumerate(labels):
        totals[label] += weights[index]
    for index, label in enumerate(labels):
        for i in range(size):
            centres[label, i] += weights[index] / totals[label] * means[index, i]
    for index, label in enumerate(labels):
        for i in range(size):
            for j in range(size):
                apart = (means[index, i] - centres[label, i]) * (
                    means[index, j] - centres[label, j]
                )
                spreads[label, i, j] += (
                    weights[index] / totals[label] * (covariances[index, i, j] + apart)
                )
    return np.log(totals) + top, centres, spreads
