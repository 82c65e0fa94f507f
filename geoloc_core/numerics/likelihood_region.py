"""Ellipses for rough angles, which the linear model makes too small.

Bearings that are 10° or more off leave a likelihood that is no Gaussian: it fans out with range.
The region where χ² is within its 95% rise of the minimum still holds the truth about that often. So
rays are walked out to its edge, in a space where the linear ellipse is a circle, and the ellipse is
stretched to the region's second moments about the fix. It never shrinks.
"""

from functools import cache

import numpy as np
from scipy.special import chdtri

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.likelihood import Fit, evaluate

# The standard error, over the distance to the nearest sensor, up to which the linear model holds.
_BENT = 0.05
# In the linear ellipse's radii. A region that is open on one side is cut at the last.
_RUNGS = 1.35 ** np.arange(7)
_FIXES_AT_ONCE = 500


def stretched(problem: Problem, members: Array, fit: Fit, covariance: Array) -> Array:
    """`covariance`, in search coordinates, widened where only angles were measured."""
    if any(kind.unit != "degrees" for kind in problem.measurements):
        return covariance
    apart = np.linalg.norm(problem.coordinates[members] - fit.coordinates[:, None], axis=2)
    nearest = np.where(members >= 0, apart, np.inf).min(axis=1)
    bent = np.flatnonzero(np.einsum("nii->n", covariance) > (_BENT * nearest) ** 2)
    covariance = covariance.copy()
    for start in range(0, len(bent), _FIXES_AT_ONCE):
        some = bent[start : start + _FIXES_AT_ONCE]
        covariance[some] = _to_the_edge(problem, members[some], fit.take(some), covariance[some])
    return covariance


def _to_the_edge(problem: Problem, members: Array, fit: Fit, covariance: Array) -> Array:
    dims, rays = problem.dims, _rays(problem.dims)
    rise = chdtri(dims, 0.05)
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(0))[:, None]
    points = np.tile(fit.coordinates[:, None, None], (1, len(rays), len(_RUNGS), 1))
    points[..., :dims] += np.sqrt(rise) * (rays @ root.swapaxes(1, 2))[:, :, None] * _RUNGS[:, None]
    repeated = members.repeat(len(rays) * len(_RUNGS), axis=0)
    costs = evaluate(problem, repeated, points.reshape(-1, 3)).cost.reshape(points.shape[:3])
    costs[((points < problem.bounds[0]) | (points > problem.bounds[1])).any(axis=-1)] = np.inf
    # √χ² is linear along a ray if the model is, so it is interpolated between the rungs.
    heights = np.sqrt(((costs - fit.cost[:, None, None]) / rise).clip(0, 1e6))
    heights = np.maximum.accumulate(heights, axis=2)
    shares = ((1 - heights[..., :-1]) / (np.diff(heights, axis=2) + 1e-12)).clip(0, 1)
    radii = 1 + shares @ np.diff(_RUNGS)
    # Each ray counts by the volume of its sector, so a long side is not averaged with a short one.
    volumes = radii**dims / (radii**dims).sum(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(
        np.einsum("nr,ri,rj->nij", dims * volumes * radii**2, rays, rays)
    )
    root = root @ (axes * np.sqrt(variances.clip(1))[:, None])
    return root @ root.swapaxes(1, 2)


@cache
def _rays(dims: int) -> Array:
    """Unit vectors whose outer products sum to a multiple of the identity."""
    if dims == 2:
        angles = np.pi * np.arange(16) / 8
        return np.column_stack([np.cos(angles), np.sin(angles)])
    cube = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)
    return cube / np.linalg.norm(cube, axis=1, keepdims=True)
