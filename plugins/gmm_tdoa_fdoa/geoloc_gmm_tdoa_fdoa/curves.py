"""The curve on which one measurement fits exactly, and the band of ±σ around it."""

import math
from typing import Any, NamedTuple

import numpy as np
from contourpy import FillType, LineType, SerialContourGenerator, ZInterp

from geoloc_core import Array
from geoloc_core.numerics import subkernel
from geoloc_gmm_tdoa_fdoa.probing import Quadratics, Scalars

_GRID = 48
_SHARES = np.linspace(0, 1, _GRID)[:, None, None]
# `contour_generator` would spend longer on its masked arrays than on the contour.
_CONTOURING: dict[str, Any] = {
    "corner_mask": True,
    "line_type": LineType.ChunkCombinedOffset,
    "fill_type": FillType.OuterOffset,
    "quad_as_tri": False,
    "z_interp": ZInterp.Linear,
}


class Band(NamedTuple):
    """At some points on the curve."""

    points: Array
    normals: Array
    widths: Array
    bends: Array
    """The curvature."""

    changes: Array
    """The share by which the width and direction change along a metre."""


def trace(scalars: Scalars, index: int, box: Array) -> tuple[Array, Array]:
    """The curve's vertices, and for each pair of successive ones, whether the curve joins them."""
    east, north = _grid_lines(scalars, index, box)
    grid = np.empty((3, len(north), len(east)))
    grid[0], grid[1], grid[2] = east, north[:, None], scalars.problem.height[0]
    residuals = scalars.residuals(index, grid.reshape(3, -1).T).reshape(grid.shape[1:])
    period = scalars.periods[index]
    field = np.sin(2 * np.pi * residuals / period) if period else residuals
    mask: Any = None if (finite := np.isfinite(field)).all() else ~finite
    contours: Any = SerialContourGenerator(grid[0], grid[1], field, mask, **_CONTOURING)
    (vertices,), (starts,) = contours.lines(0.0)
    if vertices is None:
        return np.empty((0, 2)), np.empty(0, dtype=bool)
    joined = np.ones(len(vertices) - 1, dtype=bool)
    joined[starts[1:-1] - 1] = False
    if period:  # The sine is also zero on the opposite bearing.
        true = np.abs(scalars.residuals(index, scalars.coordinates(vertices))) < period / 4
        joined &= true[1:] & true[:-1]
    return vertices, joined


def project(scalars: Scalars, index: int, variance: float, points: Array) -> Band:
    """Move points onto the curve, by one step of Newton's method."""
    count, home = len(points), scalars.problem.coordinates[scalars.rows[index]]
    band = Band(points.copy(), np.empty((count, 2)), *np.empty((3, count)))
    local = scalars.expand(slice(index, index + 1), points)
    _project(local, math.sqrt(variance), scalars.size, home[0], home[1], band)
    return band


def _grid_lines(scalars: Scalars, index: int, box: Array) -> list[Array]:
    """Finest around the sensor and its reference, where the curve turns most sharply."""
    problem, row, scale = scalars.problem, scalars.rows[index], scalars.size / 16
    homes = problem.coordinates[row : row + 1, :2]
    if problem.measurements[scalars.kinds[index]].differential:
        assert problem.reference_coordinates is not None
        homes = np.concatenate([homes, problem.reference_coordinates[row : row + 1, :2]])
    ends = np.arcsinh((box[:, None] - homes) / scale)
    lines = homes + scale * np.sinh(ends[0] + _SHARES * (ends[1] - ends[0]))
    lines = np.sort(lines.reshape(-1, 2).T)
    distinct = np.ones(lines.shape, dtype=bool)
    distinct[:, 1:] = lines[:, 1:] != lines[:, :-1]
    return [lines[0][distinct[0]], lines[1][distinct[1]]]


@subkernel
def _project(
    local: Quadratics, sigma: float, size: float, home_x: float, home_y: float, band: Band
) -> None:
    residuals, gradients, hessians = local
    points, normals, widths, bends, changes = band
    # Near a sensor the derivatives soar, so scales far finer than the grid are not chased.
    finest = size / (8 * _GRID)
    for i in range(len(points)):
        x, y = _or_zero(gradients[i, 0, 0]), _or_zero(gradients[i, 0, 1])
        slope = max(math.hypot(x, y), 1e-100)
        x, y = x / slope, y / slope
        # How the normal (x, y) turns along the tangent (y, −x).
        turn_x = _or_zero(hessians[i, 0, 0, 0] * y - hessians[i, 0, 0, 1] * x) / slope
        turn_y = _or_zero(hessians[i, 0, 1, 0] * y - hessians[i, 0, 1, 1] * x) / slope
        bends[i] = min(abs(turn_x * y - turn_y * x), 1 / finest)
        changes[i] = min(math.hypot(turn_x, turn_y), 1 / finest)
        widths[i] = min(max(sigma / slope, 1e-9 * size), 100 * size)
        cell = 16 * finest + math.hypot(points[i, 0] - home_x, points[i, 1] - home_y) / 4
        step = min(max(_or_zero(residuals[i, 0]) / slope, -cell), cell)
        normals[i, 0], normals[i, 1] = x, y
        points[i, 0], points[i, 1] = points[i, 0] + x * step, points[i, 1] + y * step


@subkernel
def _or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0
