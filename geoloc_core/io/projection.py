"""Projected coordinate systems, with their own units."""

from collections.abc import Sequence

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import Flat
from geoloc_core.base.regions import region_bounds


class Projection:
    """A projected coordinate system. Work is done on WGS84, so its scale errors do not matter."""

    def __init__(self, crs: str, grid_north: bool = False) -> None:
        import pyproj

        try:
            system = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f"{crs!r} is not a coordinate system. Give one like EPSG:32622."
            ) from None
        if not system.is_projected:
            raise InputError(
                f"{crs} is not projected. For degrees, leave out --crs and use the columns lat "
                "and lon, or give --column lon=x --column lat=y."
            )
        try:
            self._transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"{crs} ({system.name}) cannot be converted to WGS84. "
                "Give the code of one zone on the Earth, like EPSG:32622."
            ) from None
        self.crs, self.grid_north = crs, grid_north
        self._geod = pyproj.Geod(ellps="WGS84")
        self.unit: float = system.axis_info[0].unit_conversion_factor
        """The metres in one unit of x and y."""
        self.vertical_unit: float | None = None
        """The metres upward in one unit of z, if the system has a third axis."""
        for axis in system.axis_info[2:]:
            self.vertical_unit = axis.unit_conversion_factor * (
                -1 if axis.direction == "down" else 1
            )

    def to_geodetic(self, positions: Array) -> Array:
        lon, lat = self._transformer.transform(positions[:, 0], positions[:, 1])
        return np.column_stack([lat, lon, positions[:, 2:]])

    def from_geodetic(self, positions: Array) -> Array:
        x, y = self._transformer.transform(positions[:, 1], positions[:, 0], direction="INVERSE")
        return np.where(np.isnan(positions), np.nan, np.column_stack([x, y, positions[:, 2:]]))

    def region(self, region: Sequence[float]) -> list[float]:
        """The smallest lat/lon region around a projected one, with its heights in metres."""
        region_bounds(region, Flat(), dims=2)  # A box that is inside out would not show later.
        west, south, east, north, *heights = region
        if self.vertical_unit is not None:
            heights = [height * self.vertical_unit for height in heights]
            heights = heights[::-1] if self.vertical_unit < 0 else heights
        return [*self._transformer.transform_bounds(west, south, east, north), *heights]

    def declination(self, positions: Array) -> Array:
        """The true bearing, in degrees, of the user's north at WGS84 positions."""
        if not self.grid_north:
            return np.zeros(len(positions))
        ahead = self.to_geodetic(self.from_geodetic(positions[:, :2]) + np.array([0.0, 1.0]))
        return self._geod.inv(positions[:, 1], positions[:, 0], ahead[:, 1], ahead[:, 0])[0]
