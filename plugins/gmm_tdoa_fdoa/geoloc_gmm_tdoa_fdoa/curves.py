"""The curve on which one measurement fits exactly, and the band of ±σ around it."""

import math
from typing import Any, NamedTuple

import numpy as np
from contourpy import FillType, LineType, SerialContourGenerator, ZInterp

from geoloc_core import Array
from geoloc_core.numerics import subkernel
from geoloc_gmm_tdoa_fdoa.probing import Quadratics, Scalars

_GRID = 48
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
    east, north = _grid(scalars, index, box)
    residuals = scalars.residuals(index, east.ravel(), north.ravel()).reshape(east.shape)
    period = scalars.periods[index]
    field = np.sin(2 * np.pi * residuals / period) if period else residuals
    mask: Any = None if (finite := np.isfinite(field)).all() else ~finite
    contours: Any = SerialContourGenerator(east, north, field, mask, **_CONTOURING)
    (vertices,), (starts,) = contours.lines(0.0)
    if vertices is None:
        return np.empty((0, 2)), np.empty(0, dtype=bool)
    joined = np.ones(len(vertices) - 1, dtype=bool)
    joined[starts[1:-1] - 1] = False
    if period:  # The sine is also zero on the opposite bearing.
        true = np.abs(scalars.residuals(index, *vertices.T.copy())) < period / 4
        joined &= true[1:] & true[:-1]
    return vertices, joined


def project(scalars: Scalars, index: int, variance: float, points: Array) -> tuple[Band, float]:
    """Move points onto the curve, by one step of Newton's method.

    Also gives the longest step, in widths of the band.
    """
    count, home = len(points), scalars.problem.coordinates[scalars.rows[index]]
    band = Band(points.copy(), np.empty((count, 2)), *np.empty((3, count)))
    local = scalars.expand(slice(index, index + 1), points)
    return band, _project(local, math.sqrt(variance), scalars.size, home[0], home[1], band)


def _grid(scalars: Scalars, index: int, box: Array) -> tuple[Array, Array]:
    """Finest around the sensor and its reference, where the curve turns most sharply."""
    problem, row, scale = scalars.problem, scalars.rows[index], scalars.size / 16
    home = other = problem.coordinates[row]
    if problem.measurements[scalars.kinds[index]].differential:
        assert problem.reference_coordinates is not None
        other = problem.reference_coordinates[row]
    east, north = np.empty(2 * _GRID), np.empty(2 * _GRID)
    columns = _grid_lines(box[0, 0], box[1, 0], home[0], other[0], scale, east)
    rows = _grid_lines(box[0, 1], box[1, 1], home[1], other[1], scale, north)
    grid = np.empty((2, rows, columns))
    grid[0], grid[1] = east[:columns], north[:rows, None]
    return grid[0], grid[1]


@subkernel
def _grid_lines(
    low: float, high: float, home: float, other: float, scale: float, lines: Array
) -> int:
    """Put the lines of two homes in order, those that they share only once, and count them."""
    ends = math.asinh((low - home) / scale), math.asinh((high - home) / scale)
    other_ends = math.asinh((low - other) / scale), math.asinh((high - other) / scale)
    i = j = count = 0
    while i < _GRID or j < _GRID:
        one, two = home + scale * _spread(ends, i), other + scale * _spread(other_ends, j)
        lines[count] = two if two < one else one
        i, j, count = i + (not two < one), j + (not one < two), count + 1
    return count


@subkernel
def _spread(ends: tuple[float, float], line: int) -> float:
    """Lines are evenly spaced near their home, and ever farther apart beyond."""
    share = line / (_GRID - 1)
    return math.sinh(ends[0] + share * (ends[1] - ends[0])) if line < _GRID else math.inf


@subkernel
def _project(
    local: Quadratics, sigma: float, size: float, home_x: float, home_y: float, band: Band
) -> float:
    residuals, gradients, hessians = local
    points, normals, widths, bends, changes = band
    # Near a sensor the derivatives soar, so scales far finer than the grid are not chased.
    finest, longest = size / (8 * _GRID), 0.0
    for i in range(len(points)):
        x, y = _or_zero(gradients[i, 0, 0]), _or_zero(gradients[i, 0, 1])
        slope = max(math.hypot(x, y), 1e-100)
        x, y = x / slope, y / slope
        # How the normal (x, y) turns along the tangent (y, −x).
        turn_x = _or_zero(hessians[i, 0, 0, 0] * y - hessians[i, 0, 0, 1] * x) / slope
        turn_y = _or_zero(hessians[i, 0, 1, 0] * y - hessians[i, 0, 1, 1] * x) / slope
        bends[i] = min(abs(turn_x * y - turn_y * x), 1 / finest)
        changes[i] = min(math.sqrt(turn_x * turn_x + turn_y * turn_y), 1 / finest)
        widths[i] = min(max(sigma / slope, 1e-9 * size), 100 * size)
        east, north = points[i, 0] - home_x, points[i, 1] - home_y
        cell = 16 * finest + math.sqrt(east * east + north * north) / 4
        step = min(max(_or_zero(residuals[i, 0]) / slope, -cell), cell)
        normals[i, 0], normals[i, 1] = x, y
        points[i, 0], points[i, 1] = points[i, 0] + x * step, points[i, 1] + y * step
        longest = max(longest, abs(step) / widths[i])
    return longest


@subkernel
def _or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0
