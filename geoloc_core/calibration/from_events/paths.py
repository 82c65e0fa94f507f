"""Path errors: what repeats for one station whenever an emitter sounds from the same place.

Buildings and terrain bend each path in their own way. Repeats from one place would show that as
tiny noise, and as overwhelming evidence for whatever shared terms can mimic it. So each such path
gets a term of its own. It corrects nothing, and to an event from anywhere else it is noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.interfaces.problem import Problem

# In array sizes. Paths from places this close are taken to be alike.
_SAME_PLACE = 0.01
_LEAST_REPEATS, _MOST_PATHS = 4, 240


class Paths(NamedTuple):
    slopes: sparse.csr_array
    """Shape (values, paths)."""
    slices: dict[str, slice]
    """Each type's paths, in a vector that has the shared terms first."""

    @classmethod
    def of(cls, problem: Problem, model: LinearModel, points: Array, size: float) -> "Paths":
        place = _places(points[:, :2], _SAME_PLACE * size)[model.event]
        sensor = np.where(model.of_reference, -1, problem.sensor[model.row])
        link = number_rows(place, sensor, problem.reference[model.row], model.column)
        # Places are numbered from the busiest, so it is the quiet ones that go without.
        values = np.flatnonzero(
            (place >= 0) & (link - link[place < 0].max(initial=-1) <= _MOST_PATHS)
        )
        path = number_rows(model.column[values], link[values])
        slices, first = {}, model.shared_slopes.shape[1]
        for column, kind in enumerate(problem.measurements):
            if len(own := path[model.column[values] == column]):
                slices[f"path:{kind.name}"] = slice(first + own.min(), first + own.max() + 1)
        shape = len(model.row), path.max(initial=-1) + 1
        return cls(sparse.csr_array((np.ones(len(path)), (values, path)), shape), slices)

    @property
    def covered(self) -> Array:
        """Which values have a path."""
        return np.diff(self.slopes.indptr) > 0

    def extended(self, model: LinearModel, vector: Array) -> LinearModel:
        """The model with the paths as further shared terms, at their values in `vector`."""
        if not self.slices:
            return model
        return model._replace(
            residual=model.residual - self.slopes @ vector[-self.slopes.shape[1] :],
            shared_slopes=sparse.hstack([model.shared_slopes, self.slopes], format="csr"),
        )


def _places(points: Array, radius: float) -> Array:
    """Each event's place, or -1 if few others are there."""
    from scipy.spatial import KDTree

    tree, place, count = KDTree(points), np.full(len(points), -1), 0
    crowds = tree.query_ball_point(points, radius, return_length=True)
    for centre in np.argsort(-crowds, kind="stable")[: (crowds >= _LEAST_REPEATS).sum()]:
        if place[centre] < 0:
            near = np.array(tree.query_ball_point(points[centre], radius))
            if len(near := near[place[near] < 0]) >= _LEAST_REPEATS:
                place[near], count = count, count + 1
    return place
