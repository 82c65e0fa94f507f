"""Covariances that stay honest where the linear model says too little."""

import numpy as np

from geoloc_core.arrays import Array
from geoloc_core.numerics.cholesky import factorise, substitute
from geoloc_core.numerics.compiling import kernel
from geoloc_core.numerics.footprints import FARTHEST, Footprint
from geoloc_core.numerics.likelihood import Fit, evaluate, linearise
from geoloc_core.problem import Problem

_SINGULAR, _LOPSIDED = 1e-13, 1e5
_LADDER = np.geomspace(1e-4, 4, 16)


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


def covariances(problem: Problem, members: Array, fit: Fit, area: Footprint) -> Array:
    """The inverse information in search coordinates; NaN where the position is not determined.

    In the plane of a flat array, the first-order information across it is zero, although
    chi-square does rise. Along such a direction the distance at which it has risen by 9 on both
    sides serves as the standard deviation.
    """
    dims = problem.dims
    fit = _without_singular_values(problem, members, fit, area)
    covariance = invert(fit.information, dims)
    weak = ~(np.einsum("nii->n", covariance) < area.size**2) & np.isfinite(fit.cost)
    if not weak.any():
        return covariance
    members, fit, size = members[weak], fit.take(weak), area.size[weak]
    strengths, directions = np.linalg.eigh(fit.information[:, :dims, :dims])
    sigmas = 1 / np.sqrt(np.maximum(strengths, 1e-200))
    sigmas[strengths < _SINGULAR * strengths[:, -1:]] = np.inf

    steps = np.zeros((len(size), dims, len(_LADDER), 2, 3))
    reach = size[:, None, None, None] * np.outer(_LADDER, [-1, 1])
    steps[..., :dims] = reach[..., None] * directions.swapaxes(1, 2)[:, :, None, None]
    probes = (fit.coordinates[:, None, None, None] + steps).reshape(-1, 3)
    cost = evaluate(problem, members.repeat(steps[0, ..., 0].size, axis=0), probes).cost
    risen = cost.reshape(steps.shape[:-1]).min(axis=-1) > fit.cost[:, None, None] + 9
    probed = np.where(risen, _LADDER, np.inf).min(axis=-1) * size[:, None]
    sigmas = np.where(sigmas > size[:, None], np.minimum(sigmas, probed), sigmas)

    # A straight probe also leaves a curve of exact solutions, but there no point has full rank.
    elsewhere = area.centre[weak] + size[:, None] * np.array([0.31, 0.23, 0.19 * (dims == 3)])
    full_rank = ~np.isnan(invert(evaluate(problem, members, elsewhere).information, dims)[:, 0, 0])
    sigmas[~full_rank | (sigmas.max(axis=1) > FARTHEST * size)] = np.nan
    covariance[weak] = (directions * sigmas[:, None] ** 2) @ directions.swapaxes(1, 2)
    return covariance


def _without_singular_values(problem: Problem, members: Array, fit: Fit, area: Footprint) -> Fit:
    """On a sensor, any direction from it fits, with a slope that claims endless information."""
    xx, xy, yy = (fit.information[:, i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
    lopsided = np.flatnonzero((xx + yy) ** 2 > _LOPSIDED * (xx * yy - xy * xy))
    if not len(lopsided):
        return fit
    members, points = members[lopsided], fit.coordinates[lopsided]
    aside = points + area.size[lopsided, None] * np.array([0.08, 0.06, 0])
    here, nearby = (
        np.linalg.norm(linearise(problem, problem.sites.take(members), at)[1], axis=1)
        for at in (points, aside)
    )
    information = fit.information.copy()
    scales = np.ascontiguousarray(~(here > 1e3 * nearby).transpose(1, 2, 0), dtype=float)
    information[lopsided] = evaluate(
        problem, members, points, np.maximum(scales, 1e-60)
    ).information
    return fit._replace(information=information)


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
