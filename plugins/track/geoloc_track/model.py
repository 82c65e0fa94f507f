"""The measurement model of an emitter that moves."""

import numpy as np

from geoloc_core import Array, Problem
from geoloc_core.numerics import linearise


def model_at(
    problem: Problem, rows: Array, points: Array, velocities: Array
) -> tuple[Array, Array]:
    """What `rows` (emitters, slots) would measure, shape (types, emitters, slots), and its slopes.

    Those have shape (types, axes, emitters, slots): along the position, and then along the velocity
    if any type feels it.
    """
    dims, sites = problem.dims, problem.sites.take(rows)
    if not any(kind.uses_velocity for kind in problem.measurements):
        predicted, slopes = linearise(problem, sites, points)
        return predicted, slopes[:, :dims]
    tangents = (problem.frame.axes(points) * problem.frame.stretch(points)[..., None])[:, :dims]
    velocity = np.einsum("ni,nij->nj", velocities, tangents)[:, None]
    predicted, slopes = linearise(problem, sites.seen_from(velocity), points)
    # Doppler shifts are linear in the velocity, so a step of any size gives the slope.
    faster = [
        linearise(problem, sites.seen_from(velocity + tangents[:, None, axis]), points)[0]
        for axis in range(dims)
    ]
    changes = np.stack(faster, axis=1) - predicted[:, None]
    return predicted, np.concatenate([slopes[:, :dims], changes], axis=1)


def free_clock(problem: Problem) -> int | None:
    """The column of arrival times, if the emission time is to be estimated."""
    return problem.clock if problem.clock is not None and problem.free[problem.clock] else None


def moments(problem: Problem) -> Array:
    """When each row arrived, or else was measured; NaN if neither is known."""
    clock = free_clock(problem)
    arrivals = problem.time if clock is None else problem.values[:, clock]
    return np.where(np.isnan(arrivals), problem.time, arrivals)
