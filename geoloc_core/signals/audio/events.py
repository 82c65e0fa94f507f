"""An event: one sound, and its arrival at each sensor that heard it."""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry


@frozen(eq=False, kw_only=True)
class Event:
    """The arrays have an entry for each of a block's sensors, NaN where it did not hear."""

    toa: Array
    sigma: Array
    """What the signal alone leaves open, without the path's error."""

    strength: Array
    """Decibels over the sensor's background."""

    place: Array
    timing: str
    """`onset` or `correlation`."""

    duration: float
    band: tuple[float, float]
    name: str = ""
    label: str = ""
    """Those of the box that it was found in."""

    @property
    def heard(self) -> Array:
        return ~np.isnan(self.toa)

    @property
    def first(self) -> float:
        return float(np.nanmin(self.toa))

    def arrivals(self, geometry: Geometry) -> Array:
        """When its place has it reach every sensor."""
        travel = geometry.travel(self.place)
        return travel + np.nanmedian(self.toa - travel)


def same_place(geometry: Geometry, one: Array, other: Array) -> Array:
    """Whether the array cannot tell places apart. The two broadcast."""
    apart = geometry.travel(one) - geometry.travel(other)
    apart -= apart.mean(axis=-1, keepdims=True)
    return np.mean((apart / (PATH_ERROR * geometry.paths(one))) ** 2, axis=-1) < 2**2
