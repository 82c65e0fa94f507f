"""The Sensor interface."""

from abc import ABC, abstractmethod
from typing import ClassVar

from geoloc_core.base.arrays import Array


class Sensor(ABC):
    """A kind of platform: it says where a sensor is at any time.

    Write it as a frozen attrs class. Its fields become the keys of a scenario's `[[sensors]]`
    entry whose `kind` is `name`.
    """

    name: ClassVar[str]

    @abstractmethod
    def positions(self, times: Array) -> Array:
        """Shape (len(times), 2 or 3): x, y[, z] in metres, or lat, lon[, height] on WGS84.

        geoloc differentiates this to get the velocity.
        """
