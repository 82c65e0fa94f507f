"""Covariances that stay honest where the linear model says too little."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.cholesky import factorise, substitute
from geoloc_core.numerics.jit import kernel
from geoloc_core.numerics.likelihood import Fit, evaluate, linearise
from geoloc_core.numerics.search_bounds import FARTHEST, Footprint

# Condition numbers: what float64 can still invert, and what merits a look for singular slopes.
_SINGULAR, _LOPSIDED = 1e-13, 1e5
# In array sizes: how near counts as on a sensor, and the steps along a valley.
_ON_SENSOR, _LADDER = 3e-3, np.geomspace(1e-4, 4, 20)
# The rise in chi-square at the edge of a 95% ellipse.
_RISE = 6.0
_SETTLING_STEPS = 3


@kernel
def invert(information: Array, dims: int) -> Array:
    """The inverse of each matrix's leading block; NaN where it is singular."""
    inverse = np.full((len(information), dims, dims), np.nan)
    factors, column = np.empty((3, 3)), np.empty(3)
    for index in range(len(information)):
        trace, regular = 0.0, True
        for i in range(dims):
            trace += information[index, i, i]
            for j in range(dims):
                factors[i, j] = information[index, i, j]
        factorise(factors, dims)
        for i in range(dims):
            regular &= 0 < factors[i, i] * trace < 1 / _SINGULAR
        for i in range(dims if regular else 0):
            for j in range(dims):
                column[j] = i == j
            substitute(factors, column, dims)
            for j in range(i + 1):
                inverse[index, i, j] = inverse[index, j, i] = column[j]
    return inverse


def covariances(problem: Problem, members: Array, fit: Fit, area: Footprint) -> tuple[Array, Array]:
    """The inverse information in search coordinates, NaN where the position is not determined;
    and which types, shape (hypotheses, types), have a sensor that the position lies on.
    """
    information, on_sensor = _without_singular_values(problem, members, fit, area)
    covariance = invert(information, problem.dims)
    weak = (
        ~(np.einsum("nii->n", covariance) < area.size**2)
        & np.isfinite(fit.cost)
        & ~on_sensor.any(axis=1)
    )
    if weak.any():
        covariance[weak] = _along_valleys(
            problem,
            members[weak],
            fit.take(weak),
            area.take(np.flatnonzero(weak)),
            covariance[weak],
        )
    covariance[np.einsum("nii->n", covariance) > (FARTHEST * area.size) ** 2] = np.nan
    return covariance, on_sensor


def _along_valleys(
    problem: Problem, members: Array, fit: Fit, area: Footprint, linear: Array
) -> Array:
    """Replace the weakest direction's variance by how far chi-square stays low along it.

    In the plane of a flat array the first-order information across it is zero, although
    chi-square does rise, along a valley that bends sideways as it leaves the plane.
    """
    dims, count = problem.dims, len(members)
    strengths, directions = np.linalg.eigh(fit.information[:, :dims, :dims])
    across = np.pad(directions[..., 1:], ((0, 0), (0, 3 - dims), (0, 0)))
    outward = np.pad(directions[..., 0], ((0, 0), (0, 3 - dims))) * area.size[:, None]
    probes = (
        fit.coordinates[:, None, None]
        + np.outer([-1, 1], _LADDER)[..., None] * outward[:, None, None]
    )
    rungs = 2 * len(_LADDER)
    points, across, repeated = (
        probes.reshape(-1, 3),
        across.repeat(rungs, axis=0),
        members.repeat(rungs, axis=0),
    )
    for _ in range(_SETTLING_STEPS):
        there = evaluate(problem, repeated, points)
        points = (
            points
            + np.nan_to_num(_across_covariance(there, across) @ there.pull[..., None])[..., 0]
        )
    risen = (
        evaluate(problem, repeated, points).cost.reshape(count, 2, -1)
        > fit.cost[:, None, None] + _RISE
    )
    ends = np.take_along_axis(
        points.reshape(probes.shape), risen.argmax(axis=2)[..., None, None], axis=2
    )
    reach = (ends[:, :, 0] - fit.coordinates[:, None])[..., :dims]
    valley = _across_covariance(fit, across[::rungs])[:, :dims, :dims] + reach.swapaxes(
        1, 2
    ) @ reach / (2 * _RISE)

    # A curve of exact solutions also seems to end where it turns, but no point has full rank.
    elsewhere = area.centre + area.size[:, None] * np.array([0.31, 0.23, 0.19 * (dims == 3)])
    full_rank = ~np.isnan(invert(evaluate(problem, members, elsewhere).information, dims)[:, 0, 0])
    closed = np.all(risen.any(axis=2), axis=1) & (strengths[:, 1] > _SINGULAR * strengths[:, -1])
    tighter = closed & ~(np.einsum("nii->n", linear) < np.einsum("nii->n", valley))
    return np.where(
        full_rank[:, None, None], np.where(tighter[:, None, None], valley, linear), np.nan
    )


def _across_covariance(fit: Fit, across: Array) -> Array:
    """Shape (hypotheses, 3, 3): the covariance if each may move only along its columns `across`."""
    reduced = np.ascontiguousarray(across.swapaxes(1, 2) @ fit.information @ across)
    return across @ invert(reduced, across.shape[-1]) @ across.swapaxes(1, 2)


def _without_singular_values(
    problem: Problem, members: Array, fit: Fit, area: Footprint
) -> tuple[Array, Array]:
    """The information without values whose slope is singular here, and which types had any.

    On a sensor, any direction from it fits, with a slope that claims endless information.
    """
    on_sensor = np.zeros((len(members), len(problem.free)), dtype=bool)
    xx, xy, yy = (fit.information[:, i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
    suspect = (xx + yy) ** 2 > _LOPSIDED * (xx * yy - xy * xy)
    east, north = (problem.coordinates[:, i][members] - fit.coordinates[:, i, None] for i in (0, 1))
    suspect |= (east * east + north * north < (_ON_SENSOR * area.size[:, None]) ** 2) @ np.ones(
        members.shape[1], bool
    )
    if not suspect.any():
        return fit.information, on_sensor
    members, points = members[suspect], fit.coordinates[suspect]
    aside = area.size[suspect, None] * np.array([0.08, 0.06, 0])
    here, nearby = (
        np.linalg.norm(linearise(problem, problem.sites.take(members), at)[1], axis=1)
        for at in (points + 1e-5 * aside, points + aside)
    )
    singular = (here > 0.1 / _ON_SENSOR * nearby).transpose(1, 2, 0) & (members >= 0)[..., None]
    singular &= ~np.isnan(problem.values[members])
    information, on_sensor[suspect] = fit.information.copy(), singular.any(axis=1)
    scales = np.ascontiguousarray(np.where(singular, 1e-60, 1.0))
    information[suspect] = evaluate(problem, members, points, scales).information
    return information, on_sensor


def cramer_rao(problem: Problem, members: Array, coordinates: Array) -> Array:
    """The Cramér-Rao bound on the covariance at each point, in m²; NaN where there is none."""
    bound = invert(evaluate(problem, members, coordinates).information, problem.dims)
    return in_metres(problem, bound, coordinates)


def in_metres(problem: Problem, covariance: Array, coordinates: Array) -> Array:
    """Covariances in search coordinates, as square metres along the local east, north and up."""
    if not problem.frame.curved:
        return covariance
    stretch = problem.frame.stretch(coordinates)[:, : covariance.shape[-1]]
    return covariance * stretch[:, :, None] * stretch[:, None]
