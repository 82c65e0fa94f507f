"""Where each row's sensor and reference stood, and what else the sensor table says of them."""

import numpy as np
import pandas as pd

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, absent, number_rows
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.frames import local_offsets
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.position_checks import FAR, disagreement, metres
from geoloc_core.io.positions import Places, read_places, read_velocities
from geoloc_core.io.projection import Projection
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.table import Table


class SensorLookup:
    """Takes each position and number from its row, or else from the sensor table."""

    def __init__(
        self,
        table: Table,
        sensors: SensorTable | None,
        projection: Projection | None,
        when: Instants,
        notes: list[str],
        rows_preferred: bool = False,
    ) -> None:
        self.table, self.sensors, self.projection, self.when = table, sensors, projection, when
        self.names: list[str] = [] if sensors is None else list(sensors.names)
        self.unplaced, self.undeployed = np.zeros((2, len(table)), dtype=bool)
        """The rows whose sensor has only a placeholder position, or was not deployed then."""
        self._notes, self._rows_preferred = notes, rows_preferred
        self._frames = set() if sensors is None else {sensors.geodetic}
        self._seen: tuple[Array, Array, Array] | None = None
        self._listing = np.full(len(table), -1)
        by_window = sensors is not None and "window" in sensors.table and "window" in table
        self._windows = table.names("window") if by_window else None

    @property
    def geodetic(self) -> bool:
        return True in self._frames

    def has(self, column: str) -> bool:
        """Whether either table has one of our optional columns."""
        return any(table.has_optional(column) for table in self.tables)

    @property
    def tables(self) -> list[Table]:
        return [self.table] if self.sensors is None else [self.table, self.sensors.table]

    def drop(self, column: str) -> None:
        """Count one of our optional columns as unused, in both tables."""
        for table in self.tables:
            if table.has_optional(column):
                table.drop(column)

    def note_overruled(self, flag: str, value: float | None, column: str, own: Array) -> None:
        """Note a flag that no row used, since each has another number of its own."""
        if value is not None and not np.isnan(own).any() and not np.allclose(own, value, 1e-3, 0):
            self._notes.append(
                f"{flag} was not used: the column {column} has a value for every row, and "
                "comes first. Remove or rename the column to use the flag."
            )

    def numbers(self, column: str, positive: bool = False) -> Array:
        """Each row's own number, or else its sensor's, or else NaN."""
        if not any(column in table for table in self.tables):
            return absent(len(self.table))
        own = self.table.numbers(column, positive)
        if self.sensors is None or column not in self.sensors.table:
            return own
        return np.where(
            np.isnan(own), self.sensors.numbers_at(column, self._listing, positive), own
        )

    def angles(self, column: str) -> Array:
        """The same for a direction, which turns smoothly along a sensor's track."""
        own = self.table.numbers(column)
        if self.sensors is None or column not in self.sensors.table:
            return own
        return np.where(
            np.isnan(own), self.sensors.angles_at(column, self._listing, self.when), own
        )

    def listening(self, sensor: Array) -> Array | None:
        """For each row, how many listed sensors were listening; None if the tables do not say."""
        if (sensors := self.sensors) is None:
            return None
        if self._windows is not None and np.isin(sensors.windows, pd.unique(self._windows)).any():
            return self._listening_by_window(sensors, sensor)
        sensors.table.drop("window")
        if not sensors.deployments.stated:
            return None
        counts = sensors.deployments.count_at(self.when.since(0))
        if not counts.any():
            self._notes.append(
                f"{sensors.table.source}: no row of {self.table.source} has a time within these "
                "deployments, so they were not used. Check that both tables have dates."
            )
            return None
        return np.where(self.when.known, np.maximum(counts, 1), len(sensors.names))

    def place(self, prefix: str, needed: Array) -> dict[str, Array]:
        table, column = self.table, prefix.rstrip("_") or "sensor"
        places = read_places(table, self._notes, prefix, self.projection)
        position = absent(len(table), 3) if places is None else places.positions
        velocity = read_velocities(table, prefix)
        if places is not None and not np.isnan(position).all():
            self._frames.add(places.geodetic)
        self._check_frames()
        sensor = self._identify(column, position)
        unplaced = np.zeros(len(table), dtype=bool) if places is None else places.placeholder
        undeployed = np.zeros(len(table), dtype=bool)
        if (sensors := self.sensors) is not None:
            index = np.where(sensor < len(sensors.names), sensor, -1)
            rows = sensors.rows_at(index, self.when, self._windows)
            self._listing = self._listing if prefix else rows
            listed, moving = sensors.states(index, self.when, rows)
            position = listed if places is None else self._merge(places, listed, sensors)
            unsaid = np.isnan(velocity[:, :1])
            velocity = moving if unsaid.all() else np.where(unsaid, moving, velocity)
            unplaced = unplaced | np.append(sensors.unplaced, False)[index]
            if sensors.deployments.stated:
                undeployed = (index >= 0) & (rows < 0) & self.when.known
        elif prefix and places is None:
            position, velocity = self._from_own_rows(sensor)
            unplaced = np.isin(sensor, self._seen[0][self.unplaced]) if self._seen else unplaced
        self._seen = sensor, position, velocity
        lacking = np.isnan(position[:, 0]) & needed
        excused = lacking & (unplaced | undeployed)
        if excused.sum() == needed.sum():
            excused[:] = False
        self.unplaced |= excused & unplaced
        self.undeployed |= excused & ~unplaced
        for row in np.flatnonzero((lacking | (sensor < 0) & needed) & ~excused)[:1]:
            self._explain(int(row), column, sensor[row])
        return {column: sensor, prefix + "position": position, prefix + "velocity": velocity}

    def _check_frames(self) -> None:
        table = self.table
        if len(self._frames) > 1:
            raise InputError(
                f"{table.source}: some positions are x, y and others lat, lon. Use one kind "
                "throughout, name the projection with --crs, or give --positions sensors."
            )
        if not self._frames:
            workbook = ", which may be this workbook" if len(table.grid.sheets) > 1 else ""
            raise InputError(
                f"{table.source}: has no sensor positions. Give --sensors FILE{workbook}; or add "
                f"the columns x, y or lat, lon, or name yours with --column.{table.grid.caveat}"
            )

    def _merge(self, places: Places, listed: Array, sensors: SensorTable) -> Array:
        """The rows' own positions, with their gaps filled from the sensor table."""
        own = places.positions.copy()
        if len(zero := np.flatnonzero(places.zero & ~np.isnan(listed[:, 0] + own[:, 0]))):
            offsets = local_offsets(own[zero, :2], listed[zero, :2], self.geodetic)
            own[zero[np.linalg.norm(offsets, axis=1) > FAR]] = np.nan
        if (replaced := places.zero & np.isnan(own[:, 0]) & ~np.isnan(listed[:, 0])).any():
            self._notes.append(
                f"{self.table.source}: {replaced.sum()} rows have 0, 0 for a position, and took "
                f"theirs from {sensors.table.source}."
            )
        if not self._rows_preferred and (apart := disagreement(own, listed, self.geodetic)):
            self._notes.append(
                f"{self.table.source}: the rows' own positions were used, but they disagree with "
                f"{sensors.table.source} by up to {metres(apart)}. Give --positions sensors to "
                "use those instead, or --positions rows to confirm."
            )
        position = np.where(np.isnan(own[:, :1]), listed, own)
        position[:, 2] = np.where(np.isnan(position[:, 2]), listed[:, 2], position[:, 2])
        return position

    def _listening_by_window(self, sensors: SensorTable, sensor: Array) -> Array:
        """Those listed for the window or for none, and any other listed one that reports in it."""
        listed = sensors.find(sensors.table.names("sensor"))
        always = np.unique(listed[sensors.windows == ""])
        pairs = pd.DataFrame({"sensor": np.append(listed, sensor)})
        pairs["window"] = np.append(sensors.windows, np.asarray(self._windows))
        pairs = pairs[pairs.sensor.between(0, len(sensors.names) - 1) & ~pairs.sensor.isin(always)]
        counts = pairs.groupby("window").sensor.nunique().reindex(self._windows, fill_value=0)
        return counts.to_numpy() + len(always)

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
        sensor, *states = self._seen
        both = np.concatenate([sensor, reference])
        key = number_rows(both, *(np.tile(part, 2) for part in self.when))
        table = np.full((len(key), 6), np.nan)
        table[key[: len(sensor)]] = np.hstack(states)
        found = table[key[len(sensor) :]]
        return found[:, :3], found[:, 3:]

    def _explain(self, index: int, column: str, sensor: int) -> None:
        if sensor < 0:
            self.table.fail(index, column, "is empty. Name the sensor.")
        name, sensors = self.names[sensor], self.sensors
        if column not in self.table:
            prefix = "" if column == "sensor" else "reference_"
            axis = prefix + ("lat" if prefix + "lat" in self.table else "x")
            self.table.fail(index, axis, "is empty. Fill in the position, or delete the row.")
        if sensors is None:
            cure = "Fill in its coordinates, or give --sensors FILE."
            self.table.fail(index, column, f"{name!r} has no position. {cure}")
        source = sensors.table.source
        if sensor >= len(sensors.names):
            hint = suggest(name, sensors.names)
            self.table.fail(index, column, f"{name!r} is not a sensor in {source}. {hint}")
        if sensors.relocated[sensor] and not sensors.deployments.stated:
            self.table.fail(index, "window", f"{source} does not place {name!r} in it. Add a row.")
        if (sensors.moving | sensors.relocated)[sensor] and not self.when.known[index]:
            self.table.fail(index, "time", f"is missing, but {name!r} moves in {source}. Add it.")
        if sensors.relocated[sensor]:
            cure = "Check the dates in both tables."
            self.table.fail(index, column, f"{name!r} is not deployed then in {source}. {cure}")
        if sensors.moving[sensor]:
            cure = "Give the row a time within the track, or extend the track."
            self.table.fail(
                index, "time", f"the track of {name!r} in {source} does not cover it. {cure}"
            )
        self.table.fail(index, column, f"{name!r} has no position in {source}. Fill it in there.")
