"""Covariances that stay honest where the linear model says too little."""

import math

import numpy as np

from geoloc_core.base.arrays import Array, length
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import bare_kernel, kernel
from geoloc_core.numerics.jit_intrinsics import VECTOR, read
from geoloc_core.numerics.likelihood import Fit, evaluate, evaluate_owned
from geoloc_core.numerics.predictions import linearise
from geoloc_core.numerics.search_bounds import FARTHEST, Footprint

# Condition numbers: what float64 can still invert, and what merits a look for singular slopes.
_SINGULAR, _LOPSIDED = 1e-13, 1e5
# In array sizes: how near counts as on a sensor, and the steps along a valley.
_ON_SENSOR, _LADDER = 3e-3, np.geomspace(1e-4, 4, 20)
_BOTH_WAYS = np.outer([-1, 1], _LADDER)[..., None]
# The rise in chi-square at the edge of a 95% ellipse.
_RISE = 6.0
_SETTLING_STEPS = 3


@kernel
def invert(information: Array, dims: int) -> Array:
    """The inverse of each matrix's leading block; NaN where it is singular."""
    inverse = np.empty((len(information), dims, dims))
    for index in range(len(information)):
        # Axes past `dims` get the first one's information and no coupling, which changes nothing.
        xx = yy = zz = trace = information[index, 0, 0]
        xy = xz = yz = 0.0
        if dims > 1:
            xy, yy = information[index, 1, 0], information[index, 1, 1]
            trace += yy
        if dims > 2:
            xz, yz, zz = (
                information[index, 2, 0],
                information[index, 2, 1],
                information[index, 2, 2],
            )
            trace += zz
        # L·D·Lᵀ, and then L⁻ᵀ·D⁻¹·L⁻¹
        over_x = 1 / xx
        yx, zx = xy * over_x, xz * over_x
        over_y, coupling = 1 / (yy - yx * xy), yz - zx * xy
        zy = coupling * over_y
        over_z, corner = 1 / (zz - zx * xz - zy * coupling), yx * zy - zx
        for pivot in (over_x, over_y, over_z):
            if not 0 < pivot * trace < 1 / _SINGULAR:
                over_z = math.nan
        inverse[index, 0, 0] = over_x + yx * yx * over_y + corner * corner * over_z
        if dims > 1:
            inverse[index, 1, 1] = over_y + zy * zy * over_z
            inverse[index, 0, 1] = inverse[index, 1, 0] = -yx * over_y - corner * zy * over_z
        if dims > 2:
            inverse[index, 2, 2] = over_z
            inverse[index, 0, 2] = inverse[index, 2, 0] = corner * over_z
            inverse[index, 1, 2] = inverse[index, 2, 1] = -zy * over_z
    return inverse


def covariances(problem: Problem, members: Array, fit: Fit, area: Footprint) -> tuple[Array, Array]:
    """The inverse information in search coordinates, NaN where the position is not determined;
    and which types, shape (hypotheses, types), have a sensor that the position lies on.
    """
    information, on_sensor = _without_singular_values(problem, members, fit, area)
    covariance = invert(information, problem.dims)
    variance = _trace(covariance)
    weak = (~(variance < area.size**2)).nonzero()[0]
    # Far from a small array, an error of its size is usual, and the linear model still holds.
    distances = length(fit.coordinates[weak] - area.centre[weak])
    weak = weak[~(variance[weak] < (distances / 3) ** 2)]
    if len(weak) and len(weak := weak[np.isfinite(fit.cost[weak]) & ~on_sensor[weak].any(axis=1)]):
        covariance[weak] = _along_valleys(
            problem, members[weak], fit.take(weak), area.take(weak), covariance[weak]
        )
        variance = _trace(covariance)
    covariance[variance > (FARTHEST * area.size) ** 2] = np.nan
    return covariance, on_sensor


def _trace(matrices: Array) -> Array:
    return sum((matrices[:, i, i] for i in range(1, matrices.shape[1])), matrices[:, 0, 0])


def _along_valleys(
    problem: Problem, members: Array, fit: Fit, area: Footprint, linear: Array
) -> Array:
    """Replace the weakest direction's variance by how far chi-square stays low along it.

    In the plane of a flat array the first-order information across it is zero, although
    chi-square does rise, along a valley that bends sideways as it leaves the plane.
    """
    dims, count = problem.dims, len(members)
    strengths, directions = np.linalg.eigh(fit.information[:, :dims, :dims])
    axes = np.zeros((count, 3, dims))
    axes[:, :dims] = directions
    across, outward = axes[..., 1:], axes[..., 0] * area.size[:, None]
    probes = fit.coordinates[:, None, None] + _BOTH_WAYS * outward[:, None, None]
    owner = np.arange(count).repeat(2 * len(_LADDER))
    points, each_across = probes.reshape(-1, 3), across[owner]
    for _ in range(_SETTLING_STEPS):
        there = evaluate_owned(problem, members, owner, points)
        step = np.einsum("nij,nj->ni", _across_covariance(there, each_across), there.pull)
        points = points + np.where(np.isfinite(step), step, 0.0)
    costs = evaluate_owned(problem, members, owner, points).cost.reshape(count, 2, -1)
    risen = costs > fit.cost[:, None, None] + _RISE
    ends = points.reshape(probes.shape)[np.arange(count)[:, None], (0, 1), risen.argmax(axis=2)]
    reach = (ends - fit.coordinates[:, None])[..., :dims]
    valley = _across_covariance(fit, across)[:, :dims, :dims]
    valley = valley + reach.swapaxes(1, 2) @ reach / (2 * _RISE)

    # A curve of exact solutions also seems to end where it turns, but no point has full rank.
    elsewhere = area.centre + area.size[:, None] * np.array([0.31, 0.23, 0.19 * (dims == 3)])
    full_rank = ~np.isnan(invert(evaluate(problem, members, elsewhere).information, dims)[:, 0, 0])
    closed = np.all(risen.any(axis=2), axis=1) & (strengths[:, 1] > _SINGULAR * strengths[:, -1])
    tighter = closed & ~(_trace(linear) < _trace(valley))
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
    suspect, sensors = np.empty(len(members), bool), np.ascontiguousarray(problem.coordinates)
    _find_suspects(sensors, members, fit.coordinates, fit.information, area.size, suspect)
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


@bare_kernel
def _find_suspects(
    sensors: Array, members: Array, points: Array, information: Array, size: Array, suspect: Array
) -> None:
    for i in range(len(members)):
        x, y, nearest = points[i, 0], points[i, 1], _ON_SENSOR * size[i]
        xx, xy, yy = information[i, 0, 0], information[i, 0, 1], information[i, 1, 1]
        found = (xx + yy) * (xx + yy) > _LOPSIDED * (xx * yy - xy * xy)
        for slot in range(members.shape[1]):
            if members[i, slot] >= 0:
                east, north, _ = read(sensors, members[i, slot], VECTOR)
                found |= (east - x) * (east - x) + (north - y) * (north - y) < nearest * nearest
        suspect[i] = found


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
