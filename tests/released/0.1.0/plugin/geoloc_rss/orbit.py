"""A kind of sensor platform."""

import numpy as np
from attrs import frozen

from geoloc_core import Array, Sensor


@frozen
class Orbit(Sensor):
    """A drone that circles `centre` once in every `period` seconds."""

    name = "orbit"
    centre: tuple[float, float]
    radius: float
    period: float = 60.0

    def positions(self, times: Array) -> Array:
        angles = 2 * np.pi * times / self.period
        return np.array(self.centre) + self.radius * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
