"""The place and size of the sensors behind a hypothesis: the scale that all defaults come from."""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import EQUATORIAL_RADIUS
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import bare_kernel
from geoloc_core.numerics.jit_intrinsics import VECTOR, read, write

FARTHEST = 1e4
"""Array sizes from the array, at which a search with no region stops. Half way is `diverged`."""

_NO_REFERENCES = np.empty((0, 3))


class Footprint(NamedTuple):
    centre: Array
    """The middle of the sensors' bounding box, at the emitter's height if that is known."""

    size: Array
    """That box's diagonal, or 1 m if it is a point; at least a hundredth of the longest range."""

    lower: Array
    upper: Array
    """The box to search in: the region, or else as far as `FARTHEST`."""

    def take(self, chosen: Array) -> "Footprint":
        centre, size, lower, upper = self
        return Footprint(
            centre.take(chosen, 0), size.take(chosen), lower.take(chosen, 0), upper.take(chosen, 0)
        )


def footprint(problem: Problem, members: Array) -> Footprint:
    members, count = np.ascontiguousarray(members, np.int64), len(members)
    area = Footprint(np.empty((count, 3)), np.zeros(count), *np.empty((2, count, 3)))
    for column, kind in enumerate(problem.measurements):
        if kind.unit == "m" and not (problem.free[column] or kind.differential):
            # One radar has no extent, but its ranges give the scale.
            ranges = np.where(members >= 0, problem.values[members, column], np.nan)
            np.fmax(area.size, np.fmax.reduce(ranges, axis=1, initial=0) / 100, out=area.size)
    references = problem.reference_coordinates
    ends = (
        np.ascontiguousarray(problem.coordinates),
        _NO_REFERENCES if references is None else references,
    )
    furthest = math.pi * EQUATORIAL_RADIUS if problem.frame.curved else math.inf
    _measure(ends, problem.height, problem.dims, problem.bounds, furthest, members, area)
    return area


def search_box(problem: Problem, margin: float = 1.0) -> tuple[Array, Array]:
    """Corners to draw starts between: the region, or the array and `margin` sizes around it."""
    centre, size, lower, upper = (p[0] for p in footprint(problem, np.arange(len(problem))[None]))
    reach = size * (0.5 + margin)
    bounded = np.isfinite(problem.bounds[0])
    near = np.clip(
        [centre - np.array([reach, reach, 0]), centre + np.array([reach, reach, size / 2])],
        lower,
        upper,
    )
    return np.where(bounded, lower, near[0]), np.where(bounded, upper, near[1])


@bare_kernel
def _measure(
    ends: tuple[Array, Array],
    height: Array,
    dims: int,
    bounds: Array,
    furthest: float,
    members: Array,
    area: Footprint,
) -> None:
    """Fill `area`, whose sizes hold the least that each may be."""
    for i in range(len(members)):
        west = south = low = math.inf
        east = north = high = -math.inf
        last = -1
        for points in ends:
            for slot in range(members.shape[1] if len(points) else 0):
                row = members[i, slot]
                if row >= len(points):
                    raise IndexError("A member is past the problem's last row.")
                if row >= 0:
                    x, y, z = read(points, row, VECTOR)
                    # A comparison with NaN is false, so a missing reference is passed over.
                    west, east = x if x < west else west, x if x > east else east
                    south, north = y if y < south else south, y if y > north else north
                    low, high = z if z < low else low, z if z > high else high
                    last = max(last, row)
        level = (low + high) / 2 if dims == 3 else height[last]
        width, depth, rise = east - west, north - south, max(high, level) - min(low, level)
        size = math.sqrt(width * width + depth * depth + rise * rise)
        area.size[i] = size = max(size if 0 < size < math.inf else 1.0, area.size[i])
        write(area.centre, i, ((west + east) / 2, (south + north) / 2, level))
        for axis in range(3):
            lower, upper = bounds[0, axis], bounds[1, axis]
            if math.isinf(lower):
                reach = min(FARTHEST * size, furthest) if axis < dims else 0.0
                lower, upper = area.centre[i, axis] - reach, area.centre[i, axis] + reach
            area.lower[i, axis], area.upper[i, axis] = lower, upper
