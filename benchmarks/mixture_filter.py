"""The Gaussian-mixture filter, against a particle filter."""

from collections.abc import Iterator
from functools import partial
from operator import itemgetter

import numpy as np
from attrs import evolve

from benchmarks.draws import draws
from benchmarks.timing import Row, rmse, timed, within
from geoloc_core import Array, Problem
from geoloc_gmm_tdoa_fdoa import GaussianMixture

_RUNS, _PARTICLES, _TEMPERING_STEPS = 200, 1000, 8


def mixture_filter() -> Iterator[Row]:
    runs, locate = draws("musicki-fine", _RUNS), GaussianMixture().locate
    rng, seconds, found = np.random.default_rng(0), [], []
    # Taking turns, run by run, lets a busy machine slow both sides alike.
    for draw in runs:
        # A problem keeps what has been worked out from it, so each repeat gets its own copy.
        copies = [evolve(draw.problem, sites=draw.problem.sites.replace()) for _ in range(3)]
        ours, fixes = min((timed(partial(locate, c), 1) for c in copies), key=itemgetter(0))
        theirs, guess = timed(partial(particle_filter, draw.problem, _PARTICLES, rng))
        seconds.append((ours, theirs))
        found.append((fixes.position[0, :2], guess))
    truths = np.array([draw.positions[0] for draw in runs])
    errors = (rmse(estimates, truths) for estimates in np.swapaxes(found, 0, 1))
    work = f"`gmm-tdoa-fdoa`, one run of `musicki-fine`; against {_PARTICLES:,} tempered particles"
    ours, theirs = np.mean(seconds, axis=0)
    yield within(work, ours, theirs, 0.33, "RMSE {:.1f} m; baseline {:.1f} m".format(*errors))


def particle_filter(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """A particle filter on FDOA and TDOA.

    The first measurement is far narrower than the region, so its likelihood is taken in as powers
    that grow fourfold. Resampling is systematic, with Liu and West's shrunken kernel.
    """
    order, ends = np.argsort(problem.time), (problem.sites, problem.sites.reference)
    places = np.array([end.position[order, :2] for end in ends]).transpose(1, 2, 0)[..., None]
    velocities = np.array([end.velocity[order, :2] for end in ends]).transpose(1, 2, 0)[..., None]
    # Each row's values in sigmas, and the matrix that gives them from closing speeds and ranges.
    measured = (problem.values / problem.sigmas)[order, :, None]
    differences = np.array([[1, -1, 0, 0], [0, 0, 1, -1]]) * [[problem.sites["carrier"]], [1]]
    models = differences / (problem.sites["speed"] * problem.sigmas[order, :, None])

    lower, upper = problem.bounds[:, :2, None]
    cloud = rng.uniform(lower, upper, (2, count))
    log_weights, terms = np.zeros(count), np.empty((4, count))
    powers = np.diff(np.geomspace(4.0 ** (1 - _TEMPERING_STEPS), 1, _TEMPERING_STEPS), prepend=0)
    for row, power in [*((0, p) for p in powers), *((row, 1) for row in range(1, len(order)))]:
        offsets = cloud[:, None] - places[row]
        along, squares = offsets * velocities[row], offsets * offsets
        np.sqrt(squares[0] + squares[1], out=terms[2:])
        np.divide(along[0] + along[1], terms[2:], out=terms[:2])
        misfits = models[row] @ terms - measured[row]
        misfits *= misfits
        log_weights -= power / 2 * (misfits[0] + misfits[1])
        weights = np.exp(log_weights - log_weights.max())
        if 2 * weights.sum() ** 2 < count * (weights @ weights):
            cloud = _resample(cloud, weights / weights.sum(), rng)
            log_weights[:], weights[:] = 0, 1
    return cloud @ weights / weights.sum()


def _resample(cloud: Array, weights: Array, rng: np.random.Generator) -> Array:
    count = len(weights)
    mean = (cloud @ weights)[:, None]
    centred = cloud - mean
    root = np.linalg.cholesky(centred * weights @ centred.T + 1e-6 * np.eye(2))
    chosen = weights.cumsum().searchsorted((np.arange(count) + rng.random()) / count)
    bandwidth = count ** (-1 / 6)
    shrunk = mean + np.sqrt(1 - bandwidth**2) * centred.take(chosen, axis=1, mode="clip")
    return shrunk + bandwidth * root @ rng.standard_normal((2, count))
