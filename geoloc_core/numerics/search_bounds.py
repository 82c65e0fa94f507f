"""The place and size of the sensors behind a hypothesis: the scale that all defaults come from."""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array, length
from geoloc_core.base.frames import EQUATORIAL_RADIUS
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import kernel

FARTHEST = 1e4
"""Array sizes from the array, past which a search has diverged."""


class Footprint(NamedTuple):
    centre: Array
    """The middle of the sensors' bounding box, at the emitter's height if that is known."""

    size: Array
    """The length of that box's diagonal."""

    lower: Array
    upper: Array
    """The box to search in: the region, or else as far as `FARTHEST`."""

    def take(self, chosen: Array) -> "Footprint":
        return Footprint(*(part.take(chosen, axis=0) for part in self))


def footprint(problem: Problem, members: Array) -> Footprint:
    members = np.ascontiguousarray(members)
    least, most = _extremes(problem.coordinates, members)
    if "reference_position" in problem.sites:
        references = problem.frame.from_cartesian(problem.sites.reference.position)
        others = _extremes(np.array(references, order="C"), members)
        least, most = np.fmin(least, others[0]), np.fmax(most, others[1])
    centre = (least + most) / 2
    if problem.dims == 2:
        centre[:, 2] = problem.height[members.max(axis=1, initial=-1)]
        least, most = np.minimum(least, centre), np.maximum(most, centre)
    size = length(most - least)
    size[~(size > 0)] = 1.0
    for column, kind in enumerate(problem.measurements):
        if kind.unit == "m" and not (problem.free[column] or kind.differential):
            # One radar has no extent, but its ranges give the scale.
            ranges = np.where(members >= 0, problem.values[members, column], np.nan)
            size = np.fmax(size, np.fmax.reduce(ranges, axis=1, initial=0) / 100)
    reach = FARTHEST * size[:, None]
    if problem.frame.curved:
        reach = np.minimum(reach, np.pi * EQUATORIAL_RADIUS)
    reach = reach * (1, 1, problem.dims == 3)
    bounded = np.isfinite(problem.bounds[0])
    lower = np.where(bounded, problem.bounds[0], centre - reach)
    return Footprint(centre, size, lower, np.where(bounded, problem.bounds[1], centre + reach))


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


@kernel
def _extremes(points: Array, members: Array) -> tuple[Array, Array]:
    least, most = np.empty((len(members), 3)), np.empty((len(members), 3))
    for hypothesis in range(len(members)):
        for axis in range(3):
            low, high = np.inf, -np.inf
            for slot in range(members.shape[1]):
                row = members[hypothesis, slot]
                if row >= 0 and not np.isnan(points[row, axis]):
                    low, high = min(low, points[row, axis]), max(high, points[row, axis])
            least[hypothesis, axis] = low if low <= high else np.nan
            most[hypothesis, axis] = high if low <= high else np.nan
    return least, most
