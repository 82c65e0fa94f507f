"""Arrival times and their differences."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.sites import Sites


class Toa(Measurement):
    """Time of arrival: emission time + distance / speed."""

    name = "toa"
    unit = "seconds"
    offset = "emission_time"
    is_arrival_time = True
    parameters: ClassVar[Mapping[str, float | None]] = {"speed": None}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return sites.distance(emitter) / sites["speed"]

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        return sites.direction(emitter) / sites["speed"][..., None]

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        earliest = np.fmin.reduce(values, axis=1, keepdims=True)
        return _intersect(sites.position, (values - earliest) * sites["speed"], level)


class Tdoa(Measurement):
    """Time difference of arrival: (distance to sensor − distance to reference) / speed."""

    name = "tdoa"
    unit = "seconds"
    differential = True
    parameters: ClassVar[Mapping[str, float | None]] = {"speed": None}

    def predict(self, emitter: Array, sites: Sites) -> Array:
        return (sites.distance(emitter) - sites.reference.distance(emitter)) / sites["speed"]

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        difference = sites.direction(emitter) - sites.reference.direction(emitter)
        return difference / sites["speed"][..., None]

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        """Differences against the first reference are arrival times, with zero at the reference."""
        references = sites.reference.position
        first = references[np.arange(len(values)), np.argmax(~np.isnan(values), axis=1)][:, None]
        ranges = np.where((references == first).all(axis=-1), values * sites["speed"], np.nan)
        return _intersect(
            np.concatenate([first, sites.position], axis=1), np.pad(ranges, ((0, 0), (1, 0))), level
        )


def _intersect(positions: Array, ranges: Array, level: Array | None) -> Array:
    from geoloc_core.numerics.closed_form import intersect_hyperbolas

    return intersect_hyperbolas(
        np.ascontiguousarray(positions.transpose(2, 0, 1)),
        np.ascontiguousarray(ranges),
        np.zeros(len(ranges)) if level is None else np.ascontiguousarray(level),
        3 if level is None else 2,
    )
