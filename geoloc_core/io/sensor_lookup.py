"""Where each row's sensor and reference stood."""

import numpy as np
import pandas as pd

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.positions import Projection, read_places, read_velocities
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.table import Table


class SensorLookup:
    """Takes each position from its row, or else from the sensor table."""

    def __init__(
        self,
        table: Table,
        sensors: SensorTable | None,
        projection: Projection | None,
        when: Instants,
    ) -> None:
        self.table, self.sensors, self.projection, self.when = table, sensors, projection, when
        self.names: list[str] = [] if sensors is None else list(sensors.names)
        self._frames = set() if sensors is None else {sensors.geodetic}
        self._seen: tuple[Array, Array] | None = None

    @property
    def geodetic(self) -> bool:
        return True in self._frames

    def listed(self, sensor: Array) -> Array:
        return np.where(sensor < (len(self.sensors.names) if self.sensors else 0), sensor, -1)

    def place(self, prefix: str, needed: Array) -> dict[str, Array]:
        table, column = self.table, prefix.rstrip("_") or "sensor"
        places = read_places(table, prefix, self.projection)
        position = np.full((len(table), 3), np.nan) if places is None else places.positions
        velocity = read_velocities(table, prefix)
        if places is not None and not np.isnan(position).all():
            self._frames.add(places.geodetic)
        if len(self._frames) > 1:
            raise InputError(
                f"{table.source}: some positions are x, y and others lat, lon. "
                "Use one kind throughout, or name the projection with --crs."
            )
        if not self._frames:
            raise InputError(
                f"{table.source}: has no sensor positions. "
                "Give --sensors FILE, or add the columns x, y or lat, lon."
            )
        sensor = self._identify(column, position)
        lacking = np.isnan(position[:, 0])
        if self.sensors is not None:
            listed, moving = self.sensors.states(self.listed(sensor), self.when)
            position = np.where(lacking[:, None], listed, position)
            position[:, 2] = np.where(np.isnan(position[:, 2]), listed[:, 2], position[:, 2])
            velocity = np.where(np.isnan(velocity[:, :1]), moving, velocity)
        elif prefix and places is None:
            position, velocity = self._from_own_rows(sensor)
        self._seen = sensor, np.hstack([position, velocity])
        for index in np.flatnonzero((np.isnan(position[:, 0]) | (sensor < 0)) & needed)[:1]:
            self._explain(int(index), column, sensor[index])
        return {column: sensor, prefix + "position": position, prefix + "velocity": velocity}

    def _identify(self, column: str, position: Array) -> Array:
        """Each row's index in `names`. Sensors without a name are called after their position."""
        if column in self.table:
            codes, names = self.table.identifiers(column)
        else:
            if np.isnan(position).all():
                self.table.need(column)
            _, first, codes = np.unique(
                number_rows(*position.T), return_index=True, return_inverse=True
            )
            names = np.array(
                [f"at {x:.10g} {y:.10g} {z:.10g}" for x, y, z in position[first]], object
            )
        known = set(self.names)
        self.names += [name for name in names if name not in known]
        limits.enforce(len(self.names), limits.SENSORS, "sensors", "Check the sensor column.")
        return np.append(pd.Index(self.names).get_indexer(names), -1)[codes]

    def _from_own_rows(self, reference: Array) -> tuple[Array, Array]:
        """Without a sensor table, a reference is where its own row of that time puts it."""
        assert self._seen is not None
        sensor, states = self._seen
        both = np.concatenate([sensor, reference])
        key = number_rows(both, *(np.tile(part, 2) for part in self.when))
        table = np.full((len(key), 6), np.nan)
        table[key[: len(sensor)]] = states
        found = table[key[len(sensor) :]]
        return found[:, :3], found[:, 3:]

    def _explain(self, index: int, column: str, sensor: int) -> None:
        if sensor < 0:
            self.table.fail(index, column, "is empty. Name the sensor.")
        name, sensors = self.names[sensor], self.sensors
        if sensors is None:
            cure = "Fill in its coordinates, or give --sensors FILE."
            self.table.fail(index, column, f"{name!r} has no position. {cure}")
        source = sensors.table.source
        if sensor >= len(sensors.names):
            hint = suggest(name, sensors.names)
            self.table.fail(index, column, f"{name!r} is not a sensor in {source}. {hint}")
        if sensors.moving[sensor] and not self.when.known[index]:
            self.table.fail(index, "time", f"is missing, but {name!r} moves in {source}. Add it.")
        if sensors.moving[sensor]:
            cure = "Give the row a time within the track, or extend the track."
            self.table.fail(
                index, "time", f"the track of {name!r} in {source} does not cover it. {cure}"
            )
        self.table.fail(index, column, f"{name!r} has no position in {source}. Fill it in there.")
