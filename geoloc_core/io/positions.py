"""Positions in tables: metres, WGS84, or a projection of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.table import Table


class Projection:
    """A projected coordinate system. Work is done on WGS84, so its scale errors do not matter."""

    def __init__(self, crs: str, north: str = "true") -> None:
        import pyproj

        if north not in ("true", "grid"):
            raise InputError(f"North is true or grid, not {north!r}.")
        try:
            system = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f"{crs!r} is not a coordinate system. Give one like EPSG:32622."
            ) from None
        if not system.is_projected:
            raise InputError(f"{crs} is not projected. For degrees, use the columns lat and lon.")
        self.crs, self.grid_north = crs, north == "grid"
        self._transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
        self._geod = pyproj.Geod(ellps="WGS84")

    def to_geodetic(self, positions: Array) -> Array:
        lon, lat = self._transformer.transform(positions[:, 0], positions[:, 1])
        return np.column_stack([lat, lon, positions[:, 2:]])

    def from_geodetic(self, positions: Array) -> Array:
        x, y = self._transformer.transform(positions[:, 1], positions[:, 0], direction="INVERSE")
        return np.where(np.isnan(positions), np.nan, np.column_stack([x, y, positions[:, 2:]]))

    def region(self, region: Sequence[float]) -> list[float]:
        """The smallest lat/lon region around a projected one."""
        west, south, east, north, *heights = region
        return [*self._transformer.transform_bounds(west, south, east, north), *heights]

    def declination(self, positions: Array) -> Array:
        """The true bearing, in degrees, of the user's north at WGS84 positions."""
        if not self.grid_north:
            return np.zeros(len(positions))
        ahead = self.to_geodetic(self.from_geodetic(positions[:, :2]) + np.array([0.0, 1.0]))
        return self._geod.inv(positions[:, 1], positions[:, 0], ahead[:, 1], ahead[:, 0])[0]


class Places(NamedTuple):
    positions: Array
    """Shape (rows, 3), NaN where not given."""

    geodetic: bool


def read_places(
    table: Table, prefix: str = "", projection: Projection | None = None
) -> Places | None:
    """The positions in a table, if it has any. Where it has both pairs, lat and lon count."""
    for pair in (("x", "y"), ("lat", "lon"))[:: 1 if projection else -1]:
        first, second = (prefix + name for name in pair)
        if first in table or second in table:
            break
    else:
        return None
    table.need(first, second)
    positions = np.column_stack([table.numbers(name) for name in (first, second, prefix + "z")])
    for axis, name in enumerate((first, second)):
        complete = ~np.isnan(positions[:, axis]) | np.isnan(positions[:, 1 - axis])
        table.require(complete, name, "is empty, but the other coordinate is not. Fill it in.")
    if pair[0] == "lat":
        for axis, (name, low, high) in enumerate(((first, -90, 90), (second, -180, 360))):
            table.require(
                ~((positions[:, axis] < low) | (positions[:, axis] > high)),
                name,
                f"the {('latitude', 'longitude')[axis]} is outside {low} to {high} degrees. Check "
                "whether lat and lon are swapped; for metres, use the columns x and y.",
            )
        return Places(positions, True)
    for axis, name in enumerate((first, second, prefix + "z")):
        table.require(
            ~(np.abs(positions[:, axis]) > 1e15), name, "is too large to be metres. Correct it."
        )
    if projection is None:
        return Places(positions, False)
    given = ~np.isnan(positions[:, 0])
    positions[given] = projection.to_geodetic(positions[given])
    complaint = f"this point lies outside {projection.crs}. Check --crs."
    table.require(np.isfinite(positions[:, 0]) | ~given, first, complaint)
    return Places(positions, True)


def read_velocities(table: Table, prefix: str = "") -> Array:
    """Shape (rows, 3), east, north and up; NaN where not given."""
    return np.column_stack([table.numbers(prefix + name) for name in ("vx", "vy", "vz")])
