"""The built-in kinds of sensor platform."""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array, in_three_dimensions
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import local_offsets
from geoloc_core.interfaces.sensor import Sensor

_TIME_STEP = 1e-3


@frozen
class Fixed(Sensor):
    """A sensor that stands still."""

    name = "fixed"
    position: tuple[float, ...]

    def positions(self, times: Array) -> Array:
        return np.tile(self.position, (len(times), 1))


@frozen
class Linear(Sensor):
    """A sensor at `position` at time zero, whose coordinates change by `velocity` each second."""

    name = "linear"
    position: tuple[float, ...]
    velocity: tuple[float, ...]

    def positions(self, times: Array) -> Array:
        velocity = in_three_dimensions(self.velocity)[: len(self.position)]
        return np.array(self.position) + np.outer(times, velocity)


@frozen
class Track(Sensor):
    """A sensor that moves straight from each of its `points` to the next, at their `times`."""

    name = "track"
    times: tuple[float, ...]
    points: tuple[tuple[float, ...], ...]

    def __attrs_post_init__(self) -> None:
        if not len(self.times) == len(self.points) > 1 or (np.diff(self.times) <= 0).any():
            raise InputError("A track needs two or more points, each with a later time.")

    def positions(self, times: Array) -> Array:
        knots, points = np.asarray(self.times), np.asarray(self.points)
        leg = np.clip(np.searchsorted(knots, times) - 1, 0, len(knots) - 2)
        progress = (times - knots[leg]) / (knots[leg + 1] - knots[leg])
        return points[leg] + progress[:, None] * (points[leg + 1] - points[leg])


def velocities(sensor: Sensor, times: Array, geodetic: bool) -> Array:
    """Metres a second east, north and up, by central differences."""
    before, after = sensor.positions(times - _TIME_STEP), sensor.positions(times + _TIME_STEP)
    return local_offsets(before, after, geodetic) / (2 * _TIME_STEP)
