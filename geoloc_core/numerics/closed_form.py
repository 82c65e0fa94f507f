"""Closed-form positions, from arrival times and from bearings."""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import bare_kernel, subkernel
from geoloc_core.numerics.jit_intrinsics import write

_Four = tuple[float, float, float, float]
_NOWHERE = (math.nan, math.nan, math.nan)
_SEED_2D = (math.sqrt(2), math.sqrt(3), 0.0, math.sqrt(6))
_SEED_3D = (math.sqrt(2), math.sqrt(3), math.sqrt(6), math.sqrt(11))


def intersect_hyperbolas(positions: Array, ranges: Array, level: Array, dims: int) -> Array:
    """Up to two points for each event whose distances to the sensors are `ranges` + a constant.

    With the first sensor as origin and r as the distance to it, each other sensor s, at range
    difference d, gives the linear equation s·x + d·r = (|s|² − d²) / 2. These fix (x, r) well
    along all directions but the weakest, and |x| = r is a quadratic along that one. So one formula
    serves minimal sets, flat arrays and sensors in a line, whose two roots are mirror images.

    `positions` has shape (3, events, rows) and `ranges` (events, rows), NaN where unmeasured.
    If `dims` is 2, the emitter's z is `level`.
    """
    points = np.empty((len(ranges), 2, 3))
    _intersect_hyperbolas(positions, ranges, level, dims, points.reshape(-1, 3))
    return points


def intersect_lines(positions: Array, directions: Array) -> Array:
    """For each event, the x and y nearest to all its lines, unless that is behind most of them.

    Both arrays have shape (2 or more, events, rows), with NaN directions where unmeasured. Lines
    are held by their normals, so no direction is special, as ±90° is for tangents.
    """
    points = np.empty((positions.shape[1], 3))
    _intersect_lines(positions, directions, points)
    return points


@bare_kernel
def _intersect_hyperbolas(
    positions: Array, ranges: Array, level: Array, dims: int, points: Array
) -> None:
    for event in range(len(ranges)):
        # The normal equations in (x, y, z, r). In 2D, the z of every equation is zero.
        xx = xy = xz = xr = yy = yz = yr = zz = zr = rr = xt = yt = zt = rt = 0.0
        x0 = y0 = z0 = r0 = below = nearest = 0.0
        equations, height = -1, level[event]
        for row in range(ranges.shape[1]):
            r = ranges[event, row]
            if math.isnan(r):
                continue
            x, y, z = positions[0, event, row], positions[1, event, row], positions[2, event, row]
            drop, z = ((z - height) * (z - height), height) if dims == 2 else (0.0, z)
            equations += 1
            if equations == 0:
                x0, y0, z0, r0, below = x, y, z, r, drop
                continue
            x, y, z, r = x - x0, y - y0, z - z0, r - r0
            t, nearest = (drop - below - r * r + x * x + y * y + z * z) / 2, min(nearest, r)
            xx, xy, xz, xr, xt = xx + x * x, xy + x * y, xz + x * z, xr + x * r, xt + x * t
            yy, yz, yr, yt = yy + y * y, yz + y * z, yr + y * r, yt + y * t
            zz, zr, zt, rr, rt = zz + z * z, zr + z * r, zt + z * t, rr + r * r, rt + r * t
        trace = xx + yy + zz + rr

        ridge = 1e-13 * trace
        factors = _factorise(
            (xx + ridge, xy, xz, xr, yy + ridge, yz, yr, zz + ridge, zr, rr + ridge)
        )
        x, y, z, r = _substitute(factors, (xt, yt, zt, rt), 1.0)
        # Inverse iteration, from a vector that is irrational and so not normal to any neat layout.
        weakest = _SEED_2D if dims == 2 else _SEED_3D
        for _ in range(3):
            weakest = _substitute(factors, weakest, trace)
        u, v, w, s = weakest
        a, b = u * u + v * v + w * w - s * s, x * u + y * v + z * w - r * s
        c = below + x * x + y * y + z * z - r * r
        # Noise can make the roots complex; points as far to either side still make good starts.
        q = -(b + math.copysign(math.sqrt(abs(b * b - a * c)), b))
        # Squaring let in solutions at negative distances. Noise earns them a little slack.
        least = -0.1 * math.sqrt(trace / equations) if equations >= dims else math.inf
        for root in range(2):
            along = c / q if root == 0 else q / a
            point = x0 + (x + along * u), y0 + (y + along * v), z0 + (z + along * w)
            write(points, 2 * event + root, point if r + along * s + nearest > least else _NOWHERE)


@subkernel
def _factorise(upper: tuple[float, ...]) -> tuple[float, ...]:
    """L·D·Lᵀ of a 4×4 matrix, given by its upper triangle: 1/D, then L by rows."""
    xx, xy, xz, xr, yy, yz, yr, zz, zr, rr = upper
    over_x = 1 / xx
    yx, zx, rx = xy * over_x, xz * over_x, xr * over_x
    over_y, yz, yr = 1 / (yy - yx * xy), yz - zx * xy, yr - rx * xy
    zy, ry = yz * over_y, yr * over_y
    over_z, zr = 1 / (zz - zx * xz - zy * yz), zr - rx * xz - ry * yz
    rz = zr * over_z
    return over_x, over_y, over_z, 1 / (rr - rx * xr - ry * yr - rz * zr), yx, zx, zy, rx, ry, rz


@subkernel
def _substitute(factors: tuple[float, ...], vector: _Four, scale: float) -> _Four:
    (over_x, over_y, over_z, over_r, yx, zx, zy, rx, ry, rz), (x, y, z, r) = factors, vector
    y = y - yx * x
    z = z - zx * x - zy * y
    r = (r - rx * x - ry * y - rz * z) * (over_r * scale)
    z = z * (over_z * scale) - rz * r
    y = y * (over_y * scale) - ry * r - zy * z
    return x * (over_x * scale) - rx * r - zx * z - yx * y, y, z, r


@bare_kernel
def _intersect_lines(positions: Array, directions: Array, points: Array) -> None:
    for event in range(len(points)):
        x0, y0 = positions[0, event, 0], positions[1, event, 0]
        nn = ne = ee = by_north = by_east = 0.0
        for row in range(positions.shape[2]):
            east, north = directions[0, event, row], directions[1, event, row]
            if not math.isnan(east):
                x, y = positions[0, event, row] - x0, positions[1, event, row] - y0
                across = north * x - east * y
                nn, ne, ee = nn + north * north, ne + north * east, ee + east * east
                by_north, by_east = by_north + north * across, by_east + east * across
        determinant = nn * ee - ne * ne
        x = x0 + (ee * by_north - ne * by_east) / determinant
        y = y0 + (ne * by_north - nn * by_east) / determinant
        votes = 0
        for row in range(positions.shape[2]):
            east, north = directions[0, event, row], directions[1, event, row]
            along = (x - positions[0, event, row]) * east + (y - positions[1, event, row]) * north
            votes += int(along > 0) - int(along <= 0)
        write(points, event, (x, y, 0.0) if votes > 0 and determinant >= 1e-14 else _NOWHERE)
