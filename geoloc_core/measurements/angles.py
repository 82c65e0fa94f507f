"""Angles of arrival, measured against each sensor's own north and horizon."""

import math

import numpy as np

from geoloc_core.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.sites import Sites

# Square metres. Keeps the gradient finite for an emitter on the sensor.
_NEAREST_SQUARED = 1e-12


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
        squared = east * east + north * north + _NEAREST_SQUARED
        return sites.from_local(north / squared, -east / squared, np.zeros_like(east))

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array:
        """The point nearest to all lines of bearing, unless it lies behind most of the sensors.

        Lines are held by their normals, so no direction is special, as ±90° is for tangents.
        """
        measured = ~np.isnan(values)
        along = np.nan_to_num(sites.from_local(np.sin(values), np.cos(values), 0 * values))
        east, north = along[..., 0], along[..., 1]
        anchor = sites.position[:, :1]
        x, y, _ = np.moveaxis(sites.position - anchor, -1, 0)
        across = north * x - east * y
        nn, ne, ee = (north * north).sum(1), (north * east).sum(1), (east * east).sum(1)
        by_north, by_east = (north * across).sum(1), (east * across).sum(1)
        determinant = nn * ee - ne * ne
        determinant[determinant < 1e-14] = np.nan
        px = (ee * by_north - ne * by_east) / determinant
        py = (ne * by_north - nn * by_east) / determinant
        ahead = (px[:, None] - x) * east + (py[:, None] - y) * north > 0
        points = anchor[:, 0] + np.stack([px, py, np.zeros_like(px)], axis=-1)
        if level is not None:
            points[:, 2] = level
        points[2 * ahead.sum(1) <= measured.sum(1)] = np.nan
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
        ground = np.sqrt(east * east + north * north + _NEAREST_SQUARED)
        squared = ground * ground + up * up
        outward = -up / (ground * squared)
        return sites.from_local(east * outward, north * outward, ground / squared)
