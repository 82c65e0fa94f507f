"""Stations: the things that have a bias and a surveyed position of their own.

A station is a sensor in one place. A sensor that was moved is several, and one that keeps moving
is a single station without a place.
"""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.interfaces.problem import Problem

# The shared unknowns are solved for together, in time that grows with the cube of their number.
MOST_STATIONS = 200
# In array sizes. A sensor that reports its own position wanders by far less.
_SAME_PLACE = 0.02
# With fewer rows for each of its places than this, a sensor counts as moving.
ROWS_IN_A_PLACE = 5


@frozen(eq=False)
class Stations:
    sensor: Array
    """Each one's sensor; or -1 for all, where every row has a number of its own."""
    homes: Array
    """Cartesian, and NaN for those that move."""
    radius: float

    @classmethod
    def of(cls, problem: Problem, size: float) -> "Stations":
        """The busiest stations of a problem whose array is `size` across."""
        named = len(np.unique(problem.sensor)) < len(problem)
        sensors, places = _sightings(problem, named)
        present = ~np.isnan(places[:, 0])
        sensors, places = sensors[present], places[present]
        order, first, sizes = group_by(sensors + 1)
        found = []
        for index in np.argsort(-sizes, kind="stable")[:MOST_STATIONS]:
            rows = order[first[index] : first[index] + sizes[index]]
            for count, home in _places(places[rows], _SAME_PLACE * size):
                found.append((count, sensors[rows[0]], *home))
        table = np.array(sorted(found, key=lambda entry: -entry[0])[:MOST_STATIONS])
        table = table[np.argsort(table[:, 1], kind="stable")]
        return cls(table[:, 1].astype(int), table[:, 2:], _SAME_PLACE * size)

    def __len__(self) -> int:
        return len(self.sensor)

    @property
    def fixed(self) -> Array:
        return ~np.isnan(self.homes[:, 0])

    def of_rows(self, problem: Problem) -> Array:
        """Shape (2, rows): the station of each row's sensor and of its reference, or -1."""
        sensors, places = _sightings(problem, named=bool((self.sensor != -1).any()))
        result = np.full(2 * len(problem), -1)
        order, first, sizes = group_by(sensors + 1, max(self.sensor.max(), 0) + 2)
        homes, radii = np.nan_to_num(self.homes), np.where(self.fixed, self.radius, np.inf)
        east, north = places[order, 0], places[order, 1]
        # Backwards, so that a row between two stations goes to the first.
        for station in np.flatnonzero(self.sensor >= -1)[::-1]:
            sensor, (x, y, _) = self.sensor[station] + 1, homes[station]
            own = slice(first[sensor], first[sensor] + sizes[sensor])
            result[order[own][np.hypot(east[own] - x, north[own] - y) <= radii[station]]] = station
        return result.reshape(2, -1)


def _sightings(problem: Problem, named: bool) -> tuple[Array, Array]:
    """The number and place of every row's sensor, and then of its reference if there are any."""
    sensors, places = problem.sensor, problem.sites.position
    if "reference_position" in problem.sites:
        references = np.where(
            problem.reference[:, None] >= 0, problem.sites.reference.position, np.nan
        )
        sensors, places = np.append(sensors, problem.reference), np.vstack([places, references])
    return sensors if named else np.full(len(sensors), -1), places


def _places(points: Array, radius: float) -> list[tuple[int, Array]]:
    """Where one sensor stood, and for how many rows."""
    places: list[tuple[int, Array]] = []
    left, most = points, min(max(len(points) // ROWS_IN_A_PLACE, 1), MOST_STATIONS)
    while len(left):
        if len(places) == most:
            return [(len(points), np.full(3, np.nan))]
        near = np.hypot(*(left[:, :2] - left[0, :2]).T) <= radius
        places.append((int(near.sum()), left[0]))
        left = left[~near]
    return places
