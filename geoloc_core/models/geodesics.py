"""Paths that follow the Earth's surface, as ground waves and sound in the ocean do.

A problem with such paths has the origin of its frame among its sites' fields, which turns
Cartesian points back into latitudes and longitudes.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.frames import Ellipsoid
from geoloc_core.interfaces.sites import Sites

MEAN_RADIUS = 6_371_008.8
"""(2a + b) / 3 of WGS84, in metres."""


def surface_fields(frame: Ellipsoid) -> dict[str, float]:
    return {"surface_origin_lat": frame.lat, "surface_origin_lon": frame.lon}


def follows_surface(sites: Sites) -> bool:
    return "surface_origin_lat" in sites


def surface_distance(emitter: Array, sites: Sites) -> Array:
    """√(geodesic² + rise²), which over a short way is the straight distance."""
    geodesic, _, rise, _ = _inverse(emitter, sites)
    return np.hypot(geodesic, rise)


def surface_gradient(emitter: Array, sites: Sites) -> Array:
    geodesic, azimuth, rise, coordinates = _inverse(emitter, sites)
    # A step at the height h moves the point below it by R / (R + h) as much.
    outward = -geodesic * MEAN_RADIUS / (MEAN_RADIUS + coordinates[..., 2])
    local = np.stack([outward * np.sin(azimuth), outward * np.cos(azimuth), rise], axis=-1)
    local /= np.maximum(np.hypot(geodesic, rise), 1e-150)[..., None]
    return np.einsum("...ij,...i->...j", _frame_of(sites).axes(coordinates), local)


def intersect_on_sphere(positions: Array, ranges: Array, sites: Sites) -> Array:
    """Two points for each event whose arcs to the sensors are `ranges` + a constant, on a sphere.

    With unit vectors u to the emitter and s to a sensor, and arcs d + θ in radians,
    s·u = cos d cos θ − sin d sin θ. So u = a cos θ + b sin θ by least squares, and |u| = 1 is
    a quadratic in tan θ. Shapes are (events, rows, 3) and (events, rows), with NaN ranges.
    """
    frame = _frame_of(sites)
    measured = ~np.isnan(ranges)[..., None]
    up = np.where(measured, frame.axes(frame.from_cartesian(positions))[..., 2, :], 0)
    arcs = np.nan_to_num(ranges) / MEAN_RADIUS
    sides = np.stack([np.cos(arcs), -np.sin(arcs)], axis=-1)
    a, b = np.moveaxis(np.linalg.pinv(np.nan_to_num(up)) @ sides, -1, 0)
    aa, ab, bb = ((p * q).sum(axis=-1, keepdims=True) for p, q in ((a, a), (a, b), (b, b)))
    # (aa − bb) / 2 · cos 2θ + ab · sin 2θ = 1 − (aa + bb) / 2
    opening = np.arccos(np.clip((2 - aa - bb) / np.hypot(aa - bb, 2 * ab), -1, 1))
    theta = ((np.arctan2(2 * ab, aa - bb) + opening * np.array([1, -1])) / 2 % np.pi)[..., None]
    return frame.below_zenith(a[:, None] * np.cos(theta) + b[:, None] * np.sin(theta))


def _inverse(emitter: Array, sites: Sites) -> tuple[Array, Array, Array, Array]:
    """The geodesic's length and azimuth at the emitter; the emitter's rise and coordinates."""
    frame = _frame_of(sites)
    coordinates = frame.from_cartesian(emitter)
    start, end = np.broadcast_arrays(
        frame.positions(coordinates), frame.positions(frame.from_cartesian(sites.position))
    )
    azimuth, _, length = _wgs84().inv(start[..., 1], start[..., 0], end[..., 1], end[..., 0])
    return np.asarray(length), np.radians(azimuth), start[..., 2] - end[..., 2], coordinates


def _frame_of(sites: Sites) -> Ellipsoid:
    return _ellipsoid(float(sites["surface_origin_lat"]), float(sites["surface_origin_lon"]))


_ellipsoid = lru_cache(maxsize=8)(Ellipsoid)


@cache
def _wgs84() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")
