"""Covariances that hold the doubt in the association.

Unlabelled fixes are a set: an emitter belongs to whichever fix is paired with it by least total
distance. So sets of positions are drawn from the posterior, each is paired with the fixes in that
way, and a fix's covariance is the second moment of what it was paired with.
"""

import numpy as np

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import in_metres, subkernel

_DRAWS = 256
# The posterior is no Gaussian: errors in range are skewed, and the sampler misses associations.
# The rare exchanges that those cause are the largest errors, so draws have Student's tails.
_FREEDOM = 5
# Sigmas along the major axes, within which two fixes could be taken for one another.
_REACH = 5.0


def widen(
    problem: Problem,
    fixes: Fixes,
    shifts: Array | None,
    elsewhere: Array | None,
    rng: np.random.Generator,
) -> None:
    """In place. `shifts` are from `sampled_shifts`, and `elsewhere` from `spread_of`."""
    dims, located = problem.dims, np.flatnonzero(np.isfinite(fixes.covariance).all(axis=(1, 2)))
    points = problem.frame.coordinates(fixes.position[located])
    covariance, extra = fixes.covariance[located], np.zeros((len(located), dims, dims))
    if problem.frame.curved:
        stretch = problem.frame.stretch(points)[:, :dims]
        covariance /= stretch[:, :, None] * stretch[:, None]
    if elsewhere is not None:
        extra += elsewhere[located, :dims, :dims]
    single = covariance + extra
    if shifts is None:
        shifts = np.zeros((1, len(located), dims))
    else:
        moved = np.where(np.isfinite(shifts), shifts, 0)[:, located] + points
        shifts = (moved.clip(*problem.bounds) - points)[..., :dims]
        extra += shifts.transpose(1, 2, 0) @ shifts.transpose(1, 0, 2) / len(shifts)

    reach = _REACH * np.sqrt((covariance + extra).trace(axis1=1, axis2=2))
    reach, apart = reach + reach[:, None], (points - points[:, None])[..., :dims]
    close = np.einsum("abi,abi->ab", apart, apart) < reach**2
    if problem.clock is not None and problem.free[problem.clock] and "speed" in problem.sites:
        times, slowest = fixes.time[located], np.fmin.reduce(problem.sites["speed"], axis=None)
        close &= ~(np.abs(times - times[:, None]) * slowest > reach)
    if len(some := (close.sum(axis=1) > 1).nonzero()[0]):
        pairs = np.argwhere(np.triu(close[some][:, some], 1))
        sets = points[some, :dims] + shifts[np.arange(_DRAWS) % len(shifts)][:, some]
        sets += _errors(single[some], rng)
        extra[some] += _exchanged_moments(points[some, :dims], sets, pairs)
    fixes.covariance[located] += in_metres(problem, extra, points)


def _errors(covariances: Array, rng: np.random.Generator) -> Array:
    """Shape (draws, fixes, dims)."""
    variances, axes = np.linalg.eigh(covariances)
    noise = rng.standard_normal((*variances.shape, _DRAWS))
    noise *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (len(noise), 1, _DRAWS)))
    return ((axes * np.sqrt(variances.clip(0))[:, None]) @ noise).transpose(2, 0, 1)


def _exchanged_moments(points: Array, sets: Array, pairs: Array) -> Array:
    """The mean outer product of each fix's error, counting only draws in which it is another's."""
    own = np.arange(len(points))
    partners = np.tile(own, (len(sets), 1))
    points, sets, pairs = map(np.ascontiguousarray, (points, sets, pairs))
    _exchange(points, sets, pairs, partners, np.empty(len(points)))
    errors = (sets[np.arange(len(sets))[:, None], partners] - points) * (partners != own)[..., None]
    return errors.transpose(1, 2, 0) @ errors.transpose(1, 0, 2) / len(sets)


@subkernel
def _exchange(points: Array, sets: Array, pairs: Array, partners: Array, lengths: Array) -> None:
    """In each draw, let `pairs` of fixes exchange their partners where that is shorter."""
    for draw in range(len(sets)):
        for fix in range(len(points)):
            lengths[fix] = _distance(points, sets, fix, draw, fix)
        for pair in range(-len(pairs), len(pairs)):  # Twice over.
            a, b = pairs[pair, 0], pairs[pair, 1]
            first = _distance(points, sets, a, draw, partners[draw, b])
            if first < lengths[a] + lengths[b]:
                second = _distance(points, sets, b, draw, partners[draw, a])
                if first + second < lengths[a] + lengths[b]:
                    partners[draw, a], partners[draw, b] = partners[draw, b], partners[draw, a]
                    lengths[a], lengths[b] = first, second


@subkernel
def _distance(points: Array, sets: Array, fix: int, draw: int, emitter: int) -> float:
    total = 0.0
    for i in range(points.shape[1]):
        total += (sets[draw, emitter, i] - points[fix, i]) ** 2
    return np.sqrt(total)
