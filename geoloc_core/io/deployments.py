"""When each sensor stood where: the sensor table's `from` and `until`."""

import numpy as np

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tabular.times import DAY, read_times
from geoloc_core.io.tentative import set_aside


class Deployments:
    """One for each row of the table. It lasts until the sensor's next one, at the longest."""

    def __init__(self, table: Table, sensor: Array, notes: list[str]) -> None:
        self.fault: InputError | None = None
        """Why a column could not be read, if one could not."""
        start, end = (self._seconds(table, column, notes) for column in ("from", "until"))
        self.stated = bool((~np.isnan(start) | ~np.isnan(end)).any())
        self.start, end = (
            np.where(np.isnan(start), -np.inf, start),
            np.where(np.isnan(end), np.inf, end),
        )
        for row in table.rows[end < self.start][:1]:
            why = f"{table.source}, row {row}: the deployment ends before it starts. Correct it."
            set_aside(table, "until", why, notes)
            end[:] = np.inf
        self._sensor, self._order = sensor, np.lexsort((end, self.start, sensor))
        earlier, later = self._order[:-1], self._order[1:]
        same = sensor[earlier] == sensor[later]
        earlier, later = earlier[same], later[same]
        # With no start of its own, a deployment follows on from the one before it.
        follows = np.isinf(self.start[later]) & np.isfinite(end[earlier])
        self.start[later[follows]] = end[earlier[follows]]
        together = self.start[earlier] == self.start[later]
        self.twins = earlier[together], later[together]
        """Pairs of one sensor's rows that start together."""
        overlaps = np.isfinite(end[earlier]) & (end[earlier] > self.start[later] + DAY)
        for row in later[overlaps & ~together][:1]:
            notes.append(
                f"{table.source}, row {table.rows[row]}: this deployment starts before the "
                "sensor's last one ends. The later one counts from its start."
            )
        end[earlier] = np.minimum(end[earlier], self.start[later])
        self.end = end

    def rows_at(self, sensors: Array, seconds: Array) -> Array:
        """The table's row for each of these sensors at its time, or -1."""
        found = np.full(len(sensors), -1)
        own, asking = (
            group_by(labels, self._sensor.max() + 1) for labels in (self._sensor, sensors)
        )
        for sensor in np.flatnonzero(asking.sizes):
            rows = self._order[own.first[sensor] :][: own.sizes[sensor]]
            askers = asking.order[asking.first[sensor] :][: asking.sizes[sensor]]
            latest = np.searchsorted(self.start[rows], seconds[askers], side="right") - 1
            within = (latest >= 0) & (seconds[askers] <= self.end[rows[latest]])
            found[askers[within]] = rows[latest[within]]
        return found

    def count_at(self, seconds: Array) -> Array:
        """How many sensors were deployed at each time."""
        begun, ended = (
            np.searchsorted(np.sort(edges), seconds, side="right")
            for edges in (self.start, self.end)
        )
        return begun - ended

    def _seconds(self, table: Table, column: str, notes: list[str]) -> Array:
        if not table.has_optional(column):
            return np.full(len(table), np.nan)
        try:
            times = read_times(table, column)
        except InputError as error:
            if not table.is_tentative(column):
                raise
            self.fault = error
            set_aside(table, column, error, notes)
            return np.full(len(table), np.nan)
        seconds = times.instants.since(0)
        whole_days = times.scale == "local" and not (seconds[times.instants.known] % DAY).any()
        # A last day that is given without a time is still part of the deployment.
        if column == "until" and whole_days and not table.text(column).str.contains(":").any():
            return seconds + DAY
        return seconds
