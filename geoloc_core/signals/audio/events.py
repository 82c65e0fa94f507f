"""An event: one sound, and its arrival at each sensor that heard it."""

from functools import cached_property

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.geometry import PATH_ERROR, Fit, Geometry


@frozen(eq=False, kw_only=True, slots=False)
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

    @cached_property
    def heard(self) -> Array:
        return ~np.isnan(self.toa)

    @cached_property
    def first(self) -> float:
        return float(np.nanmin(self.toa))

    def arrivals(self, geometry: Geometry) -> Array:
        """When its place has it reach every sensor."""
        travel = geometry.travel(self.place)
        return travel + np.median((self.toa - travel)[self.heard])

    def fit(self, geometry: Geometry) -> Fit:
        """Its least-squares fit, as the only hypothesis."""
        sigmas = np.hypot(np.nan_to_num(self.sigma), PATH_ERROR * geometry.paths(self.place))
        return geometry.fit(self.place[None], self.toa[None], sigmas[None], 2)


def same_place(geometry: Geometry, one: Array, other: Array) -> Array:
    """Whether the array cannot tell places apart. The two broadcast."""
    apart = geometry.travel(one) - geometry.travel(other)
    apart -= apart.mean(axis=-1, keepdims=True)
    return np.mean((apart / (PATH_ERROR * geometry.paths(one))) ** 2, axis=-1) < 2**2


def is_checked(heard: Array, missed: Array, geometry: Geometry) -> Array:
    """Whether enough sensors heard a sound, beside the number that should have and did not.

    Any few arrivals fit some place, and the more sensors there are to choose from, the more do. So
    there must be one to spare, and another for every two that missed it.
    """
    return 2 * (heard - geometry.dims - 1) > missed
