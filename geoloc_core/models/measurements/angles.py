"""Angles of arrival, measured against each sensor's own north and horizon."""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.sites import Sites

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
        # Rows come first here: NumPy is slow to sum along a short last axis.
        measured = ~np.isnan(values.T)
        angles = np.where(measured, values.T, 0).T
        along = sites.from_local(np.sin(angles), np.cos(angles), np.zeros_like(angles))
        east, north = (np.multiply(along[..., axis].T, measured, order="C") for axis in (0, 1))
        anchor = sites.position[:, 0]
        x, y = (
            np.subtract(sites.position[..., axis].T, anchor[:, axis], order="C") for axis in (0, 1)
        )
        across = north * x - east * y
        nn, ne, ee = (north * north).sum(0), (north * east).sum(0), (east * east).sum(0)
        by_north, by_east = (north * across).sum(0), (east * across).sum(0)
        determinant = nn * ee - ne * ne
        determinant[determinant < 1e-14] = np.nan
        px = (ee * by_north - ne * by_east) / determinant
        py = (ne * by_north - nn * by_east) / determinant
        ahead = (px - x) * east + (py - y) * north > 0
        height = anchor[:, 2] if level is None else level
        points = np.stack([anchor[:, 0] + px, anchor[:, 1] + py, height], axis=-1)
        points[2 * ahead.sum(0) <= measured.sum(0)] = np.nan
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
