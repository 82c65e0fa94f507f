"""The measurement table, joined with the sensor table: every row complete and checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import define, evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io import opensky
from geoloc_core.io.columns import LABELS, PLACE_UNITS, VELOCITY_UNITS, value_columns, vocabulary
from geoloc_core.io.positions import Projection
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_lookup import SensorLookup
from geoloc_core.io.sensor_table import SensorTable, sensor_units
from geoloc_core.io.tabular.table import Dialect, Table, TableSource, left_out, read_table
from geoloc_core.io.tabular.times import Scale, Times, read_times
from geoloc_core.models.measurements import Range
from geoloc_core.registry.discovery import registry


@define(kw_only=True)
class Detections:
    """A table's rows in the units of its columns. Gaps in `sigma` and `known` are still NaN."""

    table: Table
    original: Table
    kept: Array
    """The rows of `original` that are still here."""

    kinds: list[Measurement]
    values: dict[str, Any]
    sigma: dict[str, Array]
    known: dict[str, Array]
    geometry: dict[str, Array]
    """`sensor`, `position`, `velocity` and the same of the reference, as `build_problem` takes."""

    time: Instants
    labels: dict[str, tuple[Array, Array]]
    sensor_names: Array
    listed_sensors: int
    geodetic: bool
    projection: Projection | None
    dialect: Dialect
    """For the tables that go with this one, such as its truth or beacons."""

    scale: Scale
    resolution: float
    notes: list[str]

    @property
    def arrival_kind(self) -> Measurement | None:
        return next((kind for kind in self.kinds if kind.is_arrival_time), None)

    def measured(self, name: str) -> Array:
        return _measured(self.values[name])

    def column_of(self, kind: Measurement) -> str:
        """What the table calls a type's values: its name, or that with `_ns`."""
        return next(name for name in value_columns(kind) if name in self.table)

    def leave_out(self, rows: Array, because: str) -> "Detections":
        """These detections without some rows, which are counted in a note."""
        if not rows.any():
            return self
        self.notes.append(left_out(self.table, rows, because))
        return self.take(np.flatnonzero(~rows))

    def take(self, rows: Array) -> "Detections":
        def each(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: column.take(rows) if isinstance(column, Instants) else column[rows]
                for name, column in columns.items()
            }

        return evolve(
            self,
            table=self.table.take(rows),
            kept=self.kept[rows],
            values=each(self.values),
            sigma=each(self.sigma),
            known=each(self.known),
            geometry=each(self.geometry),
            time=self.time.take(rows),
            labels={key: (codes[rows], names) for key, (codes, names) in self.labels.items()},
        )


def read_detections(source: TableSource, reading: ReadOptions) -> Detections:
    notes: list[str] = []
    every_kind = list(registry().measurements.values())
    table = _read_rows(source, reading, every_kind, notes)
    projection = reading.projection()
    sensors = None
    if reading.sensors is not None:
        sensors = SensorTable(reading.sensors, every_kind, reading.dialect, projection, notes)
    _check_flags(reading, every_kind, table, sensors)

    time = read_times(table, "time")
    timed = {kind.name: _arrivals(table, kind.name) for kind in every_kind if kind.is_arrival_time}
    arrivals = next((column for column in timed.values() if column.instants.known.any()), None)
    values: dict[str, Any] = {
        kind.name: timed[kind.name].instants if kind.is_arrival_time else table.numbers(kind.name)
        for kind in every_kind
    }
    measured = {name: _measured(column) for name, column in values.items()}
    kinds = [kind for kind in every_kind if measured[kind.name].any()]
    if not kinds:
        raise InputError(f"{table.source}: holds no measured values. Add at least one row.")
    if "elevation" in table:
        complaint = "is outside -90 to 90°. If the column holds heights, give --column z=elevation."
        table.require(~(np.abs(values["elevation"]) > 90), "elevation", complaint)

    for kind in kinds:
        if kind.period:
            most = 2 * kind.period / kind.scale
            complaint = (
                f"is beyond ±{most:g}. If it stands for a missing value, leave the cell empty."
            )
            table.require(~(np.abs(values[kind.name]) > most), kind.name, complaint)

    used = np.any(list(measured.values()), axis=0)
    differences = np.any([measured[k.name] & k.differential for k in kinds], axis=0)
    lookup = SensorLookup(
        table, sensors, projection, time.instants.otherwise((arrivals or time).instants)
    )
    geometry = lookup.place("", used)
    if differences.any():
        geometry |= lookup.place("reference_", differences)
        apart = geometry["sensor"] != geometry["reference"]
        complaint = "is the row's own sensor. Name the other one, or delete the row."
        table.require(apart | ~differences, "reference", complaint)
    if projection and "bearing" in table:
        values["bearing"] = values["bearing"] + projection.declination(geometry["position"])

    listed = lookup.listed(geometry["sensor"])
    names = {name for kind in kinds for name in (*kind.parameters, kind.offset) if name}
    detections = Detections(
        table=table,
        original=table,
        kept=np.arange(len(table)),
        kinds=kinds,
        values={kind.name: values[kind.name] for kind in kinds},
        sigma={kind.name: _sigma(kind, table, sensors, listed) for kind in kinds},
        known={n: _per_row(n, table, sensors, listed) for n in (*names, "emitter_height")},
        geometry=geometry,
        time=time.instants,
        labels={key: table.identifiers(key) for key in LABELS if key in table},
        sensor_names=np.array(lookup.names, dtype=object),
        listed_sensors=len(sensors.names) if sensors else 0,
        geodetic=lookup.geodetic,
        projection=projection,
        dialect=reading.dialect.shared(),
        scale=(arrivals or time).scale,
        resolution=arrivals.resolution if arrivals else 0.0,
        notes=notes,
    )
    return detections.leave_out(~used, "hold no measured value")


def _read_rows(
    source: TableSource, reading: ReadOptions, kinds: Sequence[Measurement], notes: list[str]
) -> Table:
    units = sensor_units(kinds) | dict.fromkeys((*LABELS, "reference"), "") | opensky.UNITS
    units |= {f"reference_{name}": unit for name, unit in (PLACE_UNITS | VELOCITY_UNITS).items()}
    measured = {name: unit for kind in kinds for name, unit in value_columns(kind).items()}
    units |= measured | {"emitter_height": "m"}
    units |= {kind.offset: "" for kind in kinds if kind.offset and not kind.is_arrival_time}
    headers = vocabulary(units, reading.columns, {"emitter_z": "emitter_height"})
    for ours in reading.columns:
        if not headers.knows(ours):
            raise InputError(f"--column: geoloc has no column {ours!r}. {suggest(ours, units)}")
    strict = reading.sensors is None
    table = read_table(source, headers, reading.dialect, notes, "the measurement table", strict)
    table = opensky.unpack(table) if opensky.is_opensky(table) else table
    wanted = "range" in {*reading.sigma, *reading.columns}
    built_in = any(type(kind) is Range for kind in kinds)
    if built_in and not wanted and any(name in table for name in measured.keys() - {"range"}):
        table.columns.pop("range", None)
    if not any(name in table for name in measured):
        raise InputError(
            f"{table.source}: has no measurement column; its header is "
            f"{', '.join(table.all_headers)[:200]}. It needs one of "
            f"{', '.join(kind.name for kind in kinds)}; or name yours, as in --column toa=NAME."
        )
    return table


def _check_flags(
    reading: ReadOptions, kinds: Sequence[Measurement], table: Table, sensors: SensorTable | None
) -> None:
    columns = [name for kind in kinds for name in value_columns(kind)]
    for name, value in reading.sigma.items():
        if name not in columns:
            raise InputError(f"--sigma: {name!r} is not a measurement. {suggest(name, columns)}")
        if not 0 < value < np.inf:
            raise InputError(f"--sigma {name}={value:g}: a sigma must be a positive number.")
    knowable = [name for kind in kinds for name in (*kind.parameters, kind.offset) if name]
    for name in reading.known.keys() - set(knowable):
        raise InputError(f"--known: no measurement type uses {name!r}. {suggest(name, knowable)}")
    for name, value in reading.known_values().items():
        if not np.isfinite(value):
            raise InputError(f"The {name} must be a finite number, not {value}.")
    if sensors is not None:
        headers = table.all_headers + sensors.table.all_headers
        vocabulary({}, reading.columns).match(headers, table.source, strict=True)


def _measured(column: Array | Instants) -> Array:
    return column.known if isinstance(column, Instants) else ~np.isnan(column)


def _arrivals(table: Table, name: str) -> Times:
    seconds = read_times(table, name)
    if f"{name}_ns" not in table:
        return seconds
    precise = read_times(table, f"{name}_ns")
    if not precise.instants.known.any():
        return seconds
    return precise._replace(instants=precise.instants.otherwise(seconds.instants))


def _per_row(name: str, table: Table, sensors: SensorTable | None, listed: Array) -> Array:
    """A row's own number, or else its sensor's, or else NaN."""
    positive = name.startswith("sigma_") or name in ("speed", "carrier")
    own = table.numbers(name, positive)
    if sensors is None or name not in sensors.table:
        return own
    return np.where(np.isnan(own), sensors.column(name, positive)[listed], own)


def _sigma(kind: Measurement, table: Table, sensors: SensorTable | None, listed: Array) -> Array:
    sigma = np.full(len(table), np.nan)
    for fallback in (None, sensors):
        for column in value_columns(kind):
            given = _per_row(f"sigma_{column}", table, fallback, listed)
            sigma = np.where(np.isnan(sigma), given if column == kind.name else given / NANO, sigma)
    return sigma
