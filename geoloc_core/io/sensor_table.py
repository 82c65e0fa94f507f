"""The sensor table: fixed positions, deployments or tracks."""

import shlex
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, absent, number_rows
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io import columns
from geoloc_core.io.deployments import Deployments
from geoloc_core.io.positions import no_positions, read_places, read_velocities
from geoloc_core.io.projection import Projection
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import read_table
from geoloc_core.io.tabular.table import Table, TableSource, left_out
from geoloc_core.io.tabular.times import DAY, Times
from geoloc_core.io.tentative import settle_details, times_if_readable
from geoloc_core.models.platforms import Track, velocities

_OPTIONAL = columns.SENSOR_DETAILS | {"from": "seconds", "until": "seconds", "window": ""}


def sensor_units(kinds: Iterable[Measurement]) -> dict[str, str]:
    """The columns that may describe a sensor, in either table, with their units."""
    units = {"sensor": "", "time": "seconds"} | columns.PLACE_UNITS | columns.VELOCITY_UNITS
    for kind in kinds:
        units |= {f"sigma_{name}": unit for name, unit in columns.value_columns(kind).items()}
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
        self._notes = notes = [] if notes is None else notes
        table = _read(source, list(kinds), dialect or Dialect(), notes)
        sensor, self.names = table.identifiers("sensor")
        table.require(sensor >= 0, "sensor", "is empty. Name the sensor, or delete the row.")
        limits.enforce(len(self.names), limits.SENSORS, "sensors", "List only those in use.")
        if not len(table):
            raise InputError(f"{table.source}: lists no sensors. Add a row for each.")
        places = read_places(table, notes, projection=projection)
        if places is None:
            raise no_positions(table)
        self.geodetic = places.geodetic
        self.unplaced = np.bincount(sensor, ~places.placeholder) == 0
        """The sensors whose only position is a placeholder, such as 0, 0."""
        dropouts = places.placeholder & ~self.unplaced[sensor]
        if dropouts.any():
            notes.append(
                left_out(table, dropouts, "have a placeholder such as 0, 0 for a position")
            )
            table = table.take(~dropouts)
        self.table, self._sensor = table, sensor[~dropouts]
        self._positions = places.positions[~dropouts]
        self._velocities = read_velocities(table)
        self._first = np.unique(self._sensor, return_index=True)[1]
        self.times, fault = times_if_readable(table, "time", notes)
        self.deployments = Deployments(table, self._sensor, notes)
        self.windows = table.names("window") if "window" in table else np.full(len(table), "")
        """Each row's window, or an empty name."""

        same = self._in_one_place(np.arange(len(table)), self._first[self._sensor])
        timed = np.bincount(self._sensor, ~(self.times.instants.known | same)) == 0
        displaced = np.bincount(self._sensor, ~same) > 0
        self.moving = displaced & timed
        """The sensors that follow a track."""
        self.relocated = displaced & ~timed
        """Those that stand still, but not always in the same place."""
        if self.relocated.any():
            self._check_relocations(fault or self.deployments.fault)
        self._note_slow_tracks()

    def align(self, times: Times) -> Times:
        """Times of day get their one date if this table has dates, and the other way round."""
        self.times = self.times.like(times)
        edges = np.append(self.deployments.start, self.deployments.end)
        deployed = Times(Instants.of(edges[np.isfinite(edges)]), "seconds")
        return times.like(self.times).like(deployed)

    def find(self, names: Array) -> Array:
        """Each name's index here, or -1."""
        return pd.Index(self.names).get_indexer(names)

    def column(self, name: str, positive: bool = False) -> Array:
        """One number a sensor, from its first row, followed by a NaN for index -1."""
        return np.append(self.table.numbers(name, positive)[self._first], np.nan)

    def rows_at(self, sensors: Array, times: Instants, windows: Array | None = None) -> Array:
        """The row that holds for each sensor at its time or in its window.

        -1 for the index -1, and where the sensor is not deployed or is not known to be.
        """
        rows = np.append(self._first, -1)[sensors]
        for sensor in np.intersect1d(self._logged, sensors):
            own, asking = self._log(sensor), np.flatnonzero((sensors == sensor) & times.known)
            knots = self.times.instants.take(own).since(0)
            nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, times.take(asking).since(0))
            rows[asking] = own[nearest]
        logged, relocated = (
            np.isin(sensors, self._logged),
            np.append(self.relocated, False)[sensors],
        )
        if windows is not None and (self.windows != "").any() and not self.deployments.stated:
            listed = pd.Series(np.arange(len(self.table)), [self._sensor, self.windows])
            listed = listed[~listed.index.duplicated()]
            own, anywhere = (
                listed.reindex(pd.MultiIndex.from_arrays([sensors, names])).to_numpy(float)
                for names in (windows, np.full(len(sensors), ""))
            )
            found = np.nan_to_num(np.where(np.isnan(own), anywhere, own), nan=-1).astype(np.int64)
            return np.where(~logged & (relocated | (found >= 0)), found, rows)
        if self.deployments.stated:
            found = self.deployments.rows_at(sensors, times.since(0))
            # Times on another scale miss every deployment, and say nothing about them.
            trusted = relocated | (times.known & (found >= 0).any())
            return np.where(trusted & (~logged | (found < 0)), found, rows)
        return np.where(relocated, -1, rows)

    def numbers_at(self, name: str, rows: Array, positive: bool = False) -> Array:
        """A column on these rows, or where they leave it empty, on their sensors' first rows."""
        own, first = self.table.numbers(name, positive), self.column(name)[self._sensor]
        differing = ~np.isnan(own) & ~np.isnan(first) & (own != first)
        told_apart = self.deployments.stated or (self.windows != "").any()
        for index in np.flatnonzero(differing & (not told_apart))[:1]:
            logged = self._sensor[index] in self._logged
            note = (
                f"{self.table.source}: {self.table.header(name)} differs between the rows of "
                f"{self.names[self._sensor[index]]!r}. "
                + ("The one nearest in time was used." if logged else "The first was used.")
            )
            if note not in self._notes:
                self._notes.append(note)
        return np.append(np.where(np.isnan(own), first, own), np.nan)[rows]

    def angles_at(self, name: str, rows: Array, times: Instants) -> Array:
        """A column of degrees, which between a sensor's timed rows turns the shorter way round."""
        stated, sensors = self.table.numbers(name), np.append(self._sensor, -1)[rows]
        angles = np.append(stated, np.nan)[rows]
        for sensor in np.intersect1d(self._logged, sensors):
            own, asking = self._log(sensor), np.flatnonzero(sensors == sensor)
            if len(own := own[~np.isnan(stated[own])]):
                knots, turned = self.times.instants.take(own), np.unwrap(stated[own], period=360)
                angles[asking] = np.interp(times.take(asking).since(0), knots.since(0), turned)
        return angles

    def states(
        self, sensors: Array, times: Instants, rows: Array | None = None
    ) -> tuple[Array, Array]:
        """Positions and velocities, each (rows, 3); NaN outside a track or a deployment.

        `rows` is what `rows_at` gives, if it is at hand.
        """
        rows = self.rows_at(sensors, times) if rows is None else rows
        position = np.vstack([self._positions, np.full(3, np.nan)]).take(rows, axis=0)
        if not self.moving.any() and np.isnan(self._velocities).all():
            return position, absent(len(rows), 3)
        velocity = np.vstack([self._velocities, np.full(3, np.nan)]).take(rows, axis=0)
        for sensor in np.intersect1d(np.flatnonzero(self.moving), sensors):
            asking = np.flatnonzero((sensors == sensor) & (rows >= 0))
            position[asking], velocity[asking] = self._follow(sensor, times.take(asking))
        return position, velocity

    @cached_property
    def _logged(self) -> Array:
        """The sensors that have several rows, each with a time."""
        untimed = np.bincount(self._sensor, ~self.times.instants.known) > 0
        return np.flatnonzero((np.bincount(self._sensor) > 1) & ~untimed)

    def _log(self, sensor: int) -> Array:
        rows = np.flatnonzero(self._sensor == sensor)
        return rows[np.argsort(self.times.instants.take(rows).since(0), kind="stable")]

    def _in_one_place(self, rows: Array, others: Array) -> Array:
        ours, theirs = self._positions[rows], self._positions[others]
        return ((ours == theirs) | (np.isnan(ours) & np.isnan(theirs))).all(axis=1)

    def _check_relocations(self, fault: InputError | None) -> None:
        """A sensor's places must be told apart by their windows or their deployments."""
        settled = np.ones(len(self.table), dtype=bool)
        if self.deployments.stated:
            earlier, later = self.deployments.twins
            settled[later] = self._in_one_place(earlier, later)
        else:
            key = number_rows(self._sensor, pd.factorize(self.windows)[0])
            first = np.unique(key, return_index=True)[1]
            settled = self._in_one_place(np.arange(len(key)), first[key])
        settled |= ~self.relocated[self._sensor]
        if fault and not settled.all():
            raise fault
        self.table.require(
            settled,
            "sensor",
            lambda cell: (
                f"{cell!r} is listed twice, in different places. Remove one. Or, if it was moved "
                "between deployments, give each its own start in a column from (--column "
                "from=NAME); if it travels, give each point of its track a time."
            ),
        )

    def _note_slow_tracks(self) -> None:
        for sensor in np.intersect1d(self._logged, np.flatnonzero(self.moving)):
            if np.median(np.diff(self.times.instants.take(self._log(sensor)).since(0))) > DAY:
                flag = shlex.quote(f"from={self.table.header('time')}")
                self._notes.append(
                    f"{self.table.source}: {self.names[sensor]!r} was taken to glide between "
                    "places that are days apart. If it was moved between deployments, give "
                    f"--column {flag}, and no --column time for this table."
                )
                return

    def _follow(self, sensor: int, times: Instants) -> tuple[Array, Array]:
        rows = np.flatnonzero(self._sensor == sensor)
        own = self.table.take(rows)
        own.require(
            self.times.instants.known[rows], "time", "is empty, but this sensor moves. Fill it in."
        )
        axis = "lat" if "lat" in own else "x"
        own.require(~np.isnan(self._positions[rows, 0]), axis, "is empty. Fill it in.")
        origin = self.times.instants.whole[rows].min()
        knots, first, same = np.unique(
            self.times.instants.take(rows).since(origin), return_index=True, return_inverse=True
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


def _read(
    source: TableSource | Array, kinds: list[Measurement], dialect: Dialect, notes: list[str]
) -> Table:
    headers = columns.vocabulary(
        sensor_units(kinds),
        dialect.columns,
        {"elevation": "z", "name": "sensor", "id": "sensor"},
        optional=_OPTIONAL,
        essential=("x", "lat"),
        claimed=columns.claimed_names(kinds),
    )
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = {"sensor": np.arange(len(source)), **dict(zip("xyz", source.T, strict=False))}
    table = read_table(source, headers, dialect, notes, "the sensor table")
    table.need("sensor")
    settle_details(table, notes)
    return table
