"""The sensor table: fixed positions, or tracks."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.columns import PLACE_UNITS, VELOCITY_UNITS, value_columns, vocabulary
from geoloc_core.io.positions import Projection, read_places, read_velocities
from geoloc_core.io.tabular.table import Dialect, TableSource, read_table
from geoloc_core.io.tabular.times import read_times
from geoloc_core.models.platforms import Track, velocities


def sensor_units(kinds: Iterable[Measurement]) -> dict[str, str]:
    """The columns that may describe a sensor, in either table, with their units."""
    units = {"sensor": "", "time": "seconds"} | PLACE_UNITS | VELOCITY_UNITS
    for kind in kinds:
        units |= {f"sigma_{name}": unit for name, unit in value_columns(kind).items()}
        units |= dict.fromkeys(kind.parameters, "")
    return units | {"speed": "m/s", "carrier": "hertz"}


class SensorTable:
    def __init__(
        self,
        source: TableSource | Array,
        kinds: Iterable[Measurement] = (),
        dialect: Dialect | None = None,
        projection: Projection | None = None,
        notes: list[str] | None = None,
    ) -> None:
        dialect = dialect or Dialect()
        aliases = {"elevation": "z", "name": "sensor", "id": "sensor"}
        headers = vocabulary(sensor_units(kinds), dialect.columns, aliases)
        if isinstance(source, np.ndarray) and source.ndim == 2:
            source = {"sensor": np.arange(len(source)), **dict(zip("xyz", source.T, strict=False))}
        notes = [] if notes is None else notes
        self.table = table = read_table(source, headers, dialect, notes, "the sensor table")
        table.need("sensor")
        self._sensor, self.names = table.identifiers("sensor")
        table.require(self._sensor >= 0, "sensor", "is empty. Name the sensor, or delete the row.")
        limits.enforce(len(self.names), limits.SENSORS, "sensors", "List only those in use.")
        if not len(table):
            raise InputError(f"{table.source}: lists no sensors. Add a row for each.")
        places = read_places(table, projection=projection)
        if places is None:
            raise InputError(f"{table.source}: has no positions. Add the columns x, y or lat, lon.")
        self._positions, self.geodetic = places
        self._velocities = read_velocities(table)
        self._times = read_times(table, "time").instants
        self._first = np.unique(self._sensor, return_index=True)[1]

        home = self._positions[self._first][self._sensor]
        same = ((self._positions == home) | (np.isnan(home) & np.isnan(self._positions))).all(
            axis=1
        )
        self.moving = np.bincount(self._sensor, ~same) > 0
        table.require(
            ~self.moving[self._sensor] | self._times.known | same,
            "sensor",
            lambda cell: (
                f"{cell!r} is listed twice, in different places. "
                "Remove one, or add a time column to make it a track."
            ),
        )

    def find(self, names: Array) -> Array:
        """Each name's index here, or -1."""
        return pd.Index(self.names).get_indexer(names)

    def column(self, name: str, positive: bool = False) -> Array:
        """One number a sensor, followed by a NaN for index -1."""
        return np.append(self.table.numbers(name, positive)[self._first], np.nan)

    def states(self, sensors: Array, times: Instants) -> tuple[Array, Array]:
        """Positions and velocities, each (rows, 3). NaN for index -1 and outside a track."""
        listed = (sensors >= 0)[:, None]
        position = np.where(listed, self._positions[self._first][sensors], np.nan)
        velocity = np.where(listed, self._velocities[self._first][sensors], np.nan)
        for sensor in np.intersect1d(np.flatnonzero(self.moving), sensors):
            rows = np.flatnonzero(sensors == sensor)
            position[rows], velocity[rows] = self._follow(sensor, times.take(rows))
        return position, velocity

    def _follow(self, sensor: int, times: Instants) -> tuple[Array, Array]:
        rows = np.flatnonzero(self._sensor == sensor)
        own = self.table.take(rows)
        own.require(self._times.known[rows], "time", "is empty, but this sensor moves. Fill it in.")
        axis = "lat" if "lat" in own else "x"
        own.require(~np.isnan(self._positions[rows, 0]), axis, "is empty. Fill it in.")
        origin = self._times.whole[rows].min()
        knots, first, same = np.unique(
            self._times.take(rows).since(origin), return_index=True, return_inverse=True
        )
        own.require(
            (self._positions[rows, :2] == self._positions[rows[first[same]], :2]).all(axis=1),
            "time",
            "this sensor is in two places at this time. Remove one row.",
        )
        points, stated = self._positions[rows[first]], self._velocities[rows[first]]
        has_height = not np.isnan(points[:, 2]).all()
        if self.geodetic:
            points[:, 1] = np.unwrap(points[:, 1], period=360)
        track = Track(tuple(knots), tuple(points[:, : 2 + has_height]))
        when = times.since(origin)
        # One more leg at each end is allowed, since logs seldom start and stop together.
        when[(when < 2 * knots[0] - knots[1]) | (when > 2 * knots[-1] - knots[-2])] = np.nan
        position = np.full((len(when), 3), np.nan)
        position[:, : 2 + has_height] = track.positions(when)
        if np.isnan(stated[:, :2]).any():
            return position, velocities(track, when, self.geodetic)
        return position, np.column_stack([np.interp(when, knots, part) for part in stated.T])
