"""The measurement table, joined with the sensor table: every row complete and checked."""

import shlex
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from attrs import define, evolve

from geoloc_core.base.arrays import Array, least_by, number_rows
from geoloc_core.base.errors import InputError, NoRows, suggest
from geoloc_core.base.timestamps import Instants
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io import column_notes
from geoloc_core.io.bearings import north_correction
from geoloc_core.io.columns import LABELS, claimed_names, value_columns
from geoloc_core.io.measurement_rows import no_measurement_column, read_rows
from geoloc_core.io.projection import Projection
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.row_details import read_details, read_known, read_sigma
from geoloc_core.io.sensor_lookup import SensorLookup
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.arrow_memory import shared_heap
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import Loaded, check_dialect
from geoloc_core.io.tabular.table import Table, TableSource, left_out
from geoloc_core.io.tabular.times import Scale, Times, read_times
from geoloc_core.io.tentative import times_if_readable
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

    details: dict[str, Any]
    """`sigma_position`, `strength` and `listening`, where the tables give them."""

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

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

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
            details=each(self.details),
            time=self.time.take(rows),
            labels={key: (codes[rows], names) for key, (codes, names) in self.labels.items()},
        )


@shared_heap()
def read_detections(source: TableSource | Loaded, reading: ReadOptions) -> Detections:
    notes: list[str] = []
    every_kind = _available_kinds()
    projection, sensors = reading.projection(), None
    if reading.sensors is not None:
        sensors = SensorTable(reading.sensors, every_kind, reading.dialect, projection, notes)
    table = read_rows(source, reading, every_kind, sensors, notes)
    _check_flags(reading, every_kind, table, sensors)

    timed = {k.name: _arrivals(table, k.name, notes) for k in every_kind if k.is_arrival_time}
    time, time_fault = times_if_readable(table, "time", notes)
    if sensors is not None:
        time = sensors.align(time)
        timed = {name: sensors.align(times) for name, times in timed.items()}
    arrivals = next((column for column in timed.values() if column.instants.known.any()), None)
    values: dict[str, Any] = {
        kind.name: timed[kind.name].instants if kind.is_arrival_time else table.numbers(kind.name)
        for kind in every_kind
        if any(name in table for name in value_columns(kind))
    }
    if not values:
        raise no_measurement_column(table, every_kind)
    measured = {name: rows for name, v in values.items() if (rows := _measured(v)).any()}
    kinds = [kind for kind in every_kind if kind.name in measured]
    if not kinds:
        raise NoRows(
            f"{table.source}: holds no measured values. Add at least one row.{table.grid.caveat}"
        )
    _check_values(table, kinds, values, notes)
    if time_fault and _needs_time(table, kinds, sensors, arrivals is not None):
        raise time_fault

    used = np.any(list(measured.values()), axis=0)
    differences = np.any([measured[k.name] & k.differential for k in kinds], axis=0)
    when = time.instants.otherwise((arrivals or time).instants)
    lookup = SensorLookup(table, sensors, projection, when, notes, reading.positions == "rows")
    geometry = lookup.place("", used)
    if differences.any():
        geometry |= lookup.place("reference_", differences)
        apart = (geometry["sensor"] != geometry["reference"]) | lookup.unplaced
        complaint = "is the row's own sensor. Name the other one, or delete the row."
        table.require(apart | ~differences, "reference", complaint)
    if "bearing" in measured:
        taken = measured["bearing"] & ~lookup.unplaced & ~lookup.undeployed
        turn = north_correction(lookup, reading, geometry["position"], taken, notes)
        values["bearing"] = values["bearing"] + turn
    else:
        lookup.drop("heading")
        lookup.drop("declination")

    detections = Detections(
        table=table,
        original=table,
        kept=np.arange(len(table), dtype=np.int32),
        kinds=kinds,
        values={kind.name: values[kind.name] for kind in kinds},
        sigma={kind.name: read_sigma(kind, lookup, reading) for kind in kinds},
        known=read_known(kinds, lookup, reading, notes),
        geometry=geometry,
        details=read_details(lookup, geometry["sensor"], notes),
        time=time.instants,
        labels={key: table.identifiers(key) for key in LABELS if key in table},
        sensor_names=np.array(lookup.names, dtype=object),
        listed_sensors=len(sensors.names) if sensors else 0,
        geodetic=lookup.geodetic,
        projection=projection,
        dialect=evolve(reading.dialect.shared(), units=reading.unit),
        scale=(arrivals or time).scale,
        resolution=arrivals.resolution if arrivals else 0.0,
        notes=notes,
    )
    _note_what_was_not_used(lookup, kinds, every_kind, reading, notes)
    for rows, because in (
        (~used, "hold no measured value"),
        (lookup.unplaced, "have a placeholder such as 0, 0 for their sensor's position"),
        (lookup.undeployed, "lie outside their sensor's deployments"),
    ):
        detections = detections.leave_out(rows[detections.kept], because)
    return detections


def _available_kinds() -> list[Measurement]:
    """Without our `range`, if a plugin has a parameter or an offset of that name."""
    kinds = list(registry().measurements.values())
    claimed = claimed_names(kinds)
    return [kind for kind in kinds if type(kind) is not Range or kind.name not in claimed]


def _check_flags(
    reading: ReadOptions, kinds: Sequence[Measurement], table: Table, sensors: SensorTable | None
) -> None:
    columns = [name for kind in kinds for name in value_columns(kind)]
    for name, value in reading.sigma.items():
        if name not in columns:
            ours = table.vocabulary.our_name(name)
            hint = suggest(name, columns)
            if ours in columns:
                hint = f"Give --sigma {ours}=VALUE, in {table.vocabulary.units[ours]}."
            raise InputError(f"--sigma: {name!r} is not a measurement. {hint}")
        if not 0 < value < np.inf:
            raise InputError(f"--sigma {name}={value:g}: a sigma must be a positive number.")
    knowable = [name for kind in kinds for name in (*kind.parameters, kind.offset) if name]
    for name in reading.known.keys() - set(knowable):
        raise InputError(f"--known: no measurement type uses {name!r}. {suggest(name, knowable)}")
    for name, value in reading.known_values().items():
        if not np.isfinite(value):
            raise InputError(f"The {name} must be a finite number, not {value}.")
    if reading.positions == "sensors" and sensors is None:
        raise InputError("--positions sensors needs the sensor table. Give --sensors FILE.")
    check_dialect(reading.dialect, [table] if sensors is None else [table, sensors.table])


def _check_values(
    table: Table, kinds: Sequence[Measurement], values: Mapping[str, Any], notes: list[str]
) -> None:
    for kind in kinds:
        column = values[kind.name]
        if kind.name == "elevation":
            flag = shlex.quote(f"z={table.header('elevation')}")
            complaint = f"is outside -90 to 90°. If the column holds heights, give --column {flag}."
            table.require(~(np.abs(column) > 90), "elevation", complaint)
        if kind.period:
            most = 2 * kind.period / kind.scale
            complaint = (
                f"is beyond ±{most:g}. If it stands for a missing value, leave the cell empty."
            )
            table.require(~(np.abs(column) > most), kind.name, complaint)
        if type(kind) is Range and (negative := column < 0).any():
            notes.append(
                f"{table.source}: {negative.sum()} ranges are negative, the first on row "
                f"{table.rows[negative][0]}. If that means not measured, leave those cells empty."
            )


def _needs_time(
    table: Table, kinds: Sequence[Measurement], sensors: SensorTable | None, has_arrivals: bool
) -> bool:
    """It places sensors that move, and tells which differences share their reference's noise."""
    if sensors and (sensors.moving.any() or (sensors.relocated.any() and not has_arrivals)):
        return True
    if not any(kind.differential for kind in kinds):
        return False
    if sensors is None and not any(f"reference_{axis}" in table for axis in ("x", "lat")):
        return True
    labels = [table.identifiers(key)[0] for key in LABELS if key in table]
    time = table.identifiers("time")[0]
    return bool((time != least_by(number_rows(np.zeros(len(table)), *labels), time)).any())


def _note_what_was_not_used(
    lookup: SensorLookup,
    kinds: Sequence[Measurement],
    every_kind: Sequence[Measurement],
    reading: ReadOptions,
    notes: list[str],
) -> None:
    idle = [kind for kind in every_kind if kind not in kinds]
    for kind in idle:
        if reading.sigma_of(kind) is not None:
            notes.append(f"--sigma {kind.name} was not used: no {kind.name} was measured.")
        if kind.name == "bearing" and (
            reading.north in ("magnetic", "heading") or reading.declination
        ):
            notes.append("--north and --declination were not used: no bearing was measured.")
    for table in lookup.tables:
        table.drop(*(f"sigma_{name}" for kind in idle for name in value_columns(kind)))
        table.drop(*filter(table.has_optional, ["date"]))
        if table is lookup.table:
            hints = column_notes.measurement_hints(table, kinds, idle, reading.north)
        else:
            of_sensors = column_notes.sensor_hints(table, kinds, reading.north)
            hints = chain(of_sensors, column_notes.deployment_hints(table))
        notes += column_notes.conversion_note(table) + column_notes.unused_note(table, hints)


def _measured(column: Array | Instants) -> Array:
    return column.known if isinstance(column, Instants) else ~np.isnan(column)


def _arrivals(table: Table, name: str, notes: list[str]) -> Times:
    if f"{name}_ns" not in table:
        return read_times(table, name)
    spare = table.is_tentative(name)
    seconds = times_if_readable(table, name, notes)[0] if spare else read_times(table, name)
    precise = read_times(table, f"{name}_ns")
    if not precise.instants.known.any():
        return seconds
    apart = seconds.instants.since(precise.instants.whole) - precise.instants.fraction
    if (np.abs(apart) > 2 * max(seconds.resolution, precise.resolution)).any():
        whole, rest = table.header(name), table.header(f"{name}_ns")
        notes.append(
            f"{table.source}: {rest} was used, but {whole} disagrees with it. If they are two "
            f"parts of one time, give --column {shlex.quote(f'{name}={whole}+{rest}')}."
        )
    return precise._replace(instants=precise.instants.otherwise(seconds.instants))
