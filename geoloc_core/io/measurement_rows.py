"""From a measurement table in any layout to one row a detection, with the columns that count."""

import shlex
from collections.abc import Sequence

from geoloc_core.base import limits
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io import columns
from geoloc_core.io.column_notes import likely_measurement
from geoloc_core.io.layouts import opensky, raven, vue, wide
from geoloc_core.io.positions import position_columns
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_table import SensorTable, sensor_units
from geoloc_core.io.tabular.headers import Vocabulary, fold
from geoloc_core.io.tabular.reader import Loaded, load, read_table
from geoloc_core.io.tabular.table import Table, TableSource
from geoloc_core.io.tentative import settle_details

_ROLE = "the measurement table"
_ROW_DETAILS = dict.fromkeys(("strength", "listening", "doubt"), "")
_LAYOUT_UNITS = raven.UNITS | vue.UNITS


def read_rows(
    source: TableSource | Loaded,
    reading: ReadOptions,
    kinds: Sequence[Measurement],
    sensors: SensorTable | None,
    notes: list[str],
) -> Table:
    measured = {name: unit for kind in kinds for name, unit in columns.value_columns(kind).items()}
    table = _in_any_layout(
        load(source), _vocabulary(kinds, measured, reading), reading, kinds, sensors, notes
    )
    table.drop(*filter(table.has_optional, _LAYOUT_UNITS))
    if opensky.is_opensky(table):
        table = opensky.unpack(table)
    table.drop(*(name for name in opensky.UNITS if name not in columns.claimed_names(kinds)))
    settle_details(table, notes)
    if table.is_tentative("doubt") and not set(table.all_headers) >= columns.SOUND_DETAILS:
        table.drop("doubt")  # In another program's table the word may mean anything.
    _settle_measurements(table, kinds, reading)
    _settle_positions(table, sensors, reading)
    return table


def no_measurement_column(table: Table, kinds: Sequence[Measurement]) -> InputError:
    return InputError(
        f"{table.source}: has no measurement column; its header is "
        f"{', '.join(table.all_headers)[:200]}. It needs one of "
        f"{', '.join(kind.name for kind in kinds)}; or name yours, as in --column "
        f"{shlex.quote(likely_measurement(table))}; or have a column for each sensor that "
        f"--sensors lists.{table.grid.caveat}"
    )


def _vocabulary(
    kinds: Sequence[Measurement], measured: dict[str, str], reading: ReadOptions
) -> Vocabulary:
    units = sensor_units(kinds) | dict.fromkeys((*columns.LABELS, "reference"), "") | opensky.UNITS
    states = columns.PLACE_UNITS | columns.VELOCITY_UNITS
    units |= {f"reference_{name}": unit for name, unit in states.items()}
    units |= measured | {"emitter_height": "m"}
    units |= {kind.offset: "" for kind in kinds if kind.offset and not kind.is_arrival_time}
    return columns.vocabulary(
        units,
        reading.columns,
        {"emitter_z": "emitter_height"},
        optional=columns.SENSOR_DETAILS | _ROW_DETAILS | _LAYOUT_UNITS,
        essential={*measured, "measurements", "begin_time", *vue.UNITS},
        claimed=columns.claimed_names(kinds),
    )


def _in_any_layout(
    source: TableSource | Loaded,
    vocabulary: Vocabulary,
    reading: ReadOptions,
    kinds: Sequence[Measurement],
    sensors: SensorTable | None,
    notes: list[str],
) -> Table:
    def as_wide() -> Table | None:
        if sensors is None or len(sensors.names) > limits.WINDOW_SENSORS:
            return None
        extended = wide.with_sensor_columns(vocabulary, sensors.names, kinds, reading)
        own_notes: list[str] = []
        try:
            table = read_table(source, extended, reading.dialect, own_notes, _ROLE)
        except InputError:
            return None
        if "sensor" in table or not wide.is_wide(table):
            return None
        notes.extend(own_notes)
        return wide.stack(table, kinds, sensors.names, notes)

    first_notes: list[str] = []
    try:
        table = read_table(source, vocabulary, reading.dialect, first_notes, _ROLE, sensors is None)
    except InputError:
        # Without the sensors' names, the header of a wide table may not even be found.
        if (stacked := as_wide()) is None:
            raise
        return stacked
    present = [name for kind in kinds for name in columns.value_columns(kind) if name in table]
    firm = [name for name in present if not table.is_tentative(name)]
    is_long = firm or "sensor" in table or opensky.is_opensky(table)
    if not is_long and (stacked := as_wide()) is not None:
        return stacked
    notes.extend(first_notes)
    if raven.is_raven(table) and firm in ([], ["toa"]):
        return raven.unpack(table, notes)
    return vue.unpack(table) if vue.is_vue(table) and not firm else table


def _settle_measurements(table: Table, kinds: Sequence[Measurement], reading: ReadOptions) -> None:
    """A column that only looks like a measurement counts if a flag asks for it, or it is alone."""
    present = {name: k for k in kinds for name in columns.value_columns(k) if name in table}
    optional = [
        name
        for name, kind in present.items()
        if table.is_tentative(name) and reading.sigma_of(kind) is None
    ]
    if optional and any(table.present(name).notna().any() for name in present.keys() - optional):
        table.drop(*optional)
    if "bearing" in table and table.is_tentative("z") and fold(table.header("z")) == "elev":
        table.drop("z")  # Beside a bearing it may be the angle.


def _settle_positions(table: Table, sensors: SensorTable | None, reading: ReadOptions) -> None:
    """With a sensor table, columns that only look like positions may well be the emitter's."""
    own = [*position_columns(), *position_columns("reference_")]
    if reading.positions == "sensors":
        table.settle(*own)
        table.drop(*own)
    elif sensors is not None and reading.positions is None:
        lacking = () if "z" in sensors.table else ("z", "reference_z")
        table.drop(*(name for name in own if table.is_tentative(name) and name not in lacking))
    placed, references = (
        any(prefix + name in table for name in ("x", "lat")) for prefix in ("", "reference_")
    )
    if placed and table.is_tentative("sensor") and not _names_sensors(table, sensors):
        table.drop("sensor")  # A `channel` is as likely a frequency.
    if references and ("z" in table) != ("reference_z" in table):
        table.drop(*filter(table.is_tentative, ("z", "reference_z")))


def _names_sensors(table: Table, sensors: SensorTable | None) -> bool:
    if sensors is None:
        return "reference" in table
    return bool((sensors.find(table.identifiers("sensor")[1]) >= 0).all())
