"""Angles of arrival, measured against each sensor's own north and horizon."""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import CompiledModel, Measurement
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.propagation import NEAREST_SQUARED


class Bearing(Measurement):
    """The direction from the sensor to the emitter, clockwise from north: atan2(east, north)."""

    name = "bearing"
    unit = "degrees"
    scale = math.pi / 180
    period = math.tau
    uses_height = False

    def predict(self, emitter: Array, sites: Sites) -> Array:
        local = sites.local(emitter)
        return np.arctan2(local[..., 0], local[..., 1])

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        local = sites.local(emitter)
        east, north = local[..., 0], local[..., 1]
        squared = east * east + north * north + NEAREST_SQUARED
        return sites.from_local(north / squared, -east / squared, np.zeros_like(east))

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        if "axes" in sites:
            return compiled.tilted_bearing, sites.position, sites["axes"]
        return compiled.bearing, sites.position

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        """The point nearest to all lines of bearing."""
        from geoloc_core.numerics.closed_form import intersect_lines

        along = sites.from_local(np.sin(values), np.cos(values), np.zeros_like(values))
        points = intersect_lines(
            *(np.ascontiguousarray(part.transpose(2, 0, 1)) for part in (sites.position, along))
        )
        points[:, 2] += sites.position[:, 0, 2] if level is None else level
        return points[:, None]


class Elevation(Measurement):
    """The angle of the emitter above the sensor's horizon: atan2(up, horizontal distance)."""

    name = "elevation"
    unit = "degrees"
    scale = math.pi / 180

    def predict(self, emitter: Array, sites: Sites) -> Array:
        local = sites.local(emitter)
        return np.arctan2(local[..., 2], np.hypot(local[..., 0], local[..., 1]))

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        east, north, up = np.moveaxis(sites.local(emitter), -1, 0)
        ground = np.sqrt(east * east + north * north + NEAREST_SQUARED)
        squared = ground * ground + up * up
        outward = -up / (ground * squared)
        return sites.from_local(east * outward, north * outward, ground / squared)

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        from geoloc_core.models import compiled

        if "axes" in sites:
            return compiled.tilted_elevation, sites.position, sites["axes"]
        return compiled.elevation, sites.position
