"""Covariances that hold the doubt in the association.

Unlabelled fixes are a set: an emitter belongs to whichever fix is paired with it by least total
distance. So sets of positions are drawn from the posterior, each is paired with the fixes in that
way, and a fix's covariance is the second moment of what it was paired with.
"""

import numpy as np

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import in_metres, kernel, subkernel

_DRAWS = 256
# Sigmas along the major axes, within which two fixes could be taken for one another.
_REACH = 4.0


def widen(problem: Problem, fixes: Fixes, shifts: Array | None, rng: np.random.Generator) -> None:
    """In place. `shifts` are from `sampled_shifts`."""
    dims, located = problem.dims, np.flatnonzero(np.isfinite(fixes.covariance).all(axis=(1, 2)))
    points = problem.frame.coordinates(fixes.position[located])
    stretch = problem.frame.stretch(points)[:, :dims]
    covariance = fixes.covariance[located] / stretch[:, :, None] / stretch[:, None]
    shifts = np.zeros((1, *points.shape)) if shifts is None else shifts[:, located]
    shifts = (np.clip(points + np.nan_to_num(shifts), *problem.bounds) - points)[..., :dims]
    extra = np.einsum("sei,sej->eij", shifts, shifts) / len(shifts)

    reach = _REACH * np.sqrt(np.einsum("eii->e", covariance + extra))
    reach, points = reach + reach[:, None], points[:, :dims]
    close = np.linalg.norm(points - points[:, None], axis=-1) < reach
    if problem.clock is not None and problem.free[problem.clock] and "speed" in problem.sites:
        times = fixes.time[located]
        close &= ~(np.abs(times - times[:, None]) * np.nanmin(problem.sites["speed"]) > reach)
    pairs = np.argwhere(np.triu(close, 1))
    if len(pairs):
        some, pairs = np.unique(pairs, return_inverse=True)
        variances, axes = np.linalg.eigh(covariance[some])
        roots = axes * np.sqrt(variances.clip(0))[:, None]
        noise = rng.standard_normal((_DRAWS, len(some), dims))
        parts = np.ascontiguousarray(points[some]), np.ascontiguousarray(shifts[:, some]), roots
        extra[some] += _exchanged_moments(*parts, noise, pairs.reshape(-1, 2))
    fixes.covariance[located] += in_metres(
        problem, extra, problem.frame.coordinates(fixes.position[located])
    )


@kernel
def _exchanged_moments(
    points: Array, shifts: Array, roots: Array, noise: Array, pairs: Array
) -> Array:
    """The mean outer product of each fix's error, counting only draws in which it is another's."""
    count, dims = points.shape
    moments, drawn = np.zeros((count, dims, dims)), np.empty((count, dims))
    partner, lengths = np.empty(count, np.int64), np.empty(count)
    for draw in range(len(noise)):
        for e in range(count):
            for i in range(dims):
                drawn[e, i] = points[e, i] + shifts[draw % len(shifts), e, i]
                for j in range(dims):
                    drawn[e, i] += roots[e, i, j] * noise[draw, e, j]
            partner[e], lengths[e] = e, _distance(points, drawn, e, e)
        for _ in range(2):
            for a, b in pairs:
                first = _distance(points, drawn, a, partner[b])
                if first < lengths[a] + lengths[b]:
                    second = _distance(points, drawn, b, partner[a])
                    if first + second < lengths[a] + lengths[b]:
                        partner[a], partner[b], lengths[a], lengths[b] = (
                            partner[b],
                            partner[a],
                            first,
                            second,
                        )
        for e in range(count):
            for i in range(dims if partner[e] != e else 0):
                for j in range(dims):
                    along, across = (
                        drawn[partner[e], i] - points[e, i],
                        drawn[partner[e], j] - points[e, j],
                    )
                    moments[e, i, j] += along * across / len(noise)
    return moments


@subkernel
def _distance(points: Array, drawn: Array, fix: int, emitter: int) -> float:
    total = 0.0
    for i in range(points.shape[1]):
        total += (drawn[emitter, i] - points[fix, i]) ** 2
    return np.sqrt(total)
