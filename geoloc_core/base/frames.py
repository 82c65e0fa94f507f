"""Flat and WGS84 frames.

A point has three forms. Users give a *position*: x, y, z or lat, lon, height. Estimators search
in *coordinates*: metres east, north and up, in which a known height is a fixed third coordinate
and a region is a box, on the ellipsoid too. Measurement types see *Cartesian* points.
In a flat frame the three are the same.
"""

from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array, in_three_dimensions, wrapped

EQUATORIAL_RADIUS = 6_378_137.0
ECCENTRICITY_SQUARED = 6.694379990141316e-3


@frozen
class Flat:
    """x east, y north, z up, in metres."""

    curved: ClassVar[bool] = False
    columns: ClassVar[tuple[str, str, str]] = ("x", "y", "z")

    def coordinates(self, positions: Any) -> Array:
        return in_three_dimensions(positions)

    def positions(self, coordinates: Array) -> Array:
        return coordinates

    def cartesian(self, coordinates: Array) -> Array:
        return coordinates

    def from_cartesian(self, points: Array) -> Array:
        return points

    def axes(self, coordinates: Array) -> Array:
        return np.broadcast_to(np.eye(3), (*coordinates.shape, 3))

    def stretch(self, coordinates: Array) -> Array:
        return np.ones_like(coordinates)

    @property
    def constants(self) -> Array:
        return np.empty(0)


@frozen
class Ellipsoid:
    """WGS84, with Cartesian axes that point east, north and up at (`lat`, `lon`)."""

    lat: float
    lon: float
    curved: ClassVar[bool] = True
    columns: ClassVar[tuple[str, str, str]] = ("lat", "lon", "height")

    @classmethod
    def around(cls, positions: Array) -> "Ellipsoid":
        known = positions[np.isfinite(positions[:, :2]).all(axis=1)]
        if not len(known):
            return cls(0.0, 0.0)
        lon = np.angle(np.exp(1j * np.radians(known[:, 1])).sum(), deg=True)
        return cls(float(known[:, 0].min() + known[:, 0].max()) / 2, float(lon))

    def coordinates(self, positions: Any) -> Array:
        lat, lon, height = np.moveaxis(in_three_dimensions(positions), -1, 0)
        east = np.radians(wrapped(lon - self.lon, 360)) * self._parallel_radius
        return np.stack([east, np.radians(lat - self.lat) * EQUATORIAL_RADIUS, height], axis=-1)

    def positions(self, coordinates: Array) -> Array:
        lat, lon = np.degrees(self._angles(coordinates))
        lat = wrapped(lat, 360)
        over_pole = np.abs(lat) > 90
        lat = np.where(over_pole, np.copysign(180, lat) - lat, lat)
        lon = wrapped(lon + 180 * over_pole, 360)
        return np.stack([lat, lon, coordinates[..., 2]], axis=-1)

    def cartesian(self, coordinates: Array) -> Array:
        earth_fixed = _earth_fixed(*self._angles(coordinates), coordinates[..., 2])
        return (earth_fixed - self._origin) @ self._rotation.T

    def from_cartesian(self, points: Array) -> Array:
        earth_fixed = np.moveaxis(points @ self._rotation + self._origin, -1, 0)
        positions = np.stack(_to_geodetic().transform(*earth_fixed), axis=-1)
        return self.coordinates(np.where(np.isfinite(positions), positions, np.nan))

    def axes(self, coordinates: Array) -> Array:
        """The local east, north and up, as rows of Cartesian unit vectors."""
        axes = _earth_fixed_axes(*self._angles(coordinates))
        return (axes.reshape(-1, 3) @ self._rotation.T).reshape(axes.shape)

    def below_zenith(self, directions: Array) -> Array:
        """The Cartesian points on the ellipsoid at which these Cartesian directions are up."""
        x, y, z = np.moveaxis(directions @ self._rotation, -1, 0)
        earth_fixed = _earth_fixed(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), 0.0)
        return (earth_fixed - self._origin) @ self._rotation.T

    def stretch(self, coordinates: Array) -> Array:
        """True metres for each unit of the three coordinates."""
        lat, _ = self._angles(coordinates)
        height = coordinates[..., 2]
        prime = _prime_vertical_radius(lat)
        meridian = prime**3 * (1 - ECCENTRICITY_SQUARED) / EQUATORIAL_RADIUS**2
        east = (prime + height) * np.cos(lat) / self._parallel_radius
        return np.stack([east, (meridian + height) / EQUATORIAL_RADIUS, np.ones_like(east)], -1)

    @property
    def constants(self) -> Array:
        """For compiled code: the origin's angles and parallel radius, its place, and its axes."""
        angles = np.radians([self.lat, self.lon])
        return np.hstack([angles, self._parallel_radius, self._origin, self._rotation.ravel()])

    def _angles(self, coordinates: Array) -> tuple[Array, Array]:
        return (
            np.radians(self.lat) + coordinates[..., 1] / EQUATORIAL_RADIUS,
            np.radians(self.lon) + coordinates[..., 0] / self._parallel_radius,
        )

    @cached_property
    def _parallel_radius(self) -> float:
        return EQUATORIAL_RADIUS * max(float(np.cos(np.radians(self.lat))), 1e-6)

    @cached_property
    def _origin(self) -> Array:
        return _earth_fixed(np.radians(self.lat), np.radians(self.lon), 0.0)

    @cached_property
    def _rotation(self) -> Array:
        return _earth_fixed_axes(np.radians(self.lat), np.radians(self.lon))


Frame = Flat | Ellipsoid


def frame_for(positions: Array, geodetic: bool) -> Frame:
    return Ellipsoid.around(positions) if geodetic else Flat()


def local_offsets(origins: Array, positions: Array, geodetic: bool) -> Array:
    """Metres east, north and up from each origin to its position. The two broadcast."""
    frame = frame_for(origins.reshape(-1, origins.shape[-1]), geodetic)
    start, end = frame.coordinates(origins), frame.coordinates(positions)
    chord = frame.cartesian(end) - frame.cartesian(start)
    return np.einsum("...ij,...j->...i", frame.axes(start), chord) if geodetic else chord


def _prime_vertical_radius(lat: Array) -> Array:
    return EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)


def _earth_fixed(lat: Any, lon: Any, height: Any) -> Array:
    prime = _prime_vertical_radius(lat)
    from_axis = (prime + height) * np.cos(lat)
    along_axis = (prime * (1 - ECCENTRICITY_SQUARED) + height) * np.sin(lat)
    return np.stack([from_axis * np.cos(lon), from_axis * np.sin(lon), along_axis], axis=-1)


def _earth_fixed_axes(lat: Any, lon: Any) -> Array:
    sin_lat, cos_lat, sin_lon, cos_lon = np.sin(lat), np.cos(lat), np.sin(lon), np.cos(lon)
    east = [-sin_lon, cos_lon, np.zeros_like(lon)]
    north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
    up = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    return np.stack([*east, *north, *up], axis=-1).reshape(*np.shape(lat), 3, 3)


@cache
def _to_geodetic() -> Any:
    from pyproj import Transformer

    return Transformer.from_crs("EPSG:4978", "EPSG:4979")
