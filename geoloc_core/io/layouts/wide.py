"""Tables with one row for each event, and one column for each sensor."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.headers import Heading, Vocabulary, fold
from geoloc_core.io.tabular.reader import with_stated_unit
from geoloc_core.io.tabular.table import Table

_MARK = "@"  # A sensor's column is called TYPE@SENSOR until it is stacked.


def with_sensor_columns(
    vocabulary: Vocabulary, sensors: Array, kinds: Sequence[Measurement], reading: ReadOptions
) -> Vocabulary:
    """Also knows `SENSOR`, `TYPE_SENSOR` and `SENSOR_TYPE`."""
    asked = [kind for kind in kinds if reading.sigma_of(kind) is not None]
    timed = [kind for kind in asked or kinds if kind.is_arrival_time and reading.speed is not None]
    implied = asked if len(asked) == 1 else timed[:1]
    spellings = Counter(map(fold, sensors))
    units, reserved = {}, {}
    for sensor in (name for name in sensors if spellings[fold(name)] == 1):
        reserved[fold(sensor)] = f"{implied[0].name if implied else ''}{_MARK}{sensor}"
        units[_MARK + sensor] = ""
        for kind in kinds:
            ours = f"{kind.name}{_MARK}{sensor}"
            units[ours] = kind.unit
            reserved[fold(f"{kind.name}_{sensor}")] = reserved[fold(f"{sensor}_{kind.name}")] = ours
    units |= vocabulary.units
    return evolve(vocabulary, units=units, reserved=reserved, essential=set(reserved.values()))


def is_wide(table: Table) -> bool:
    return len({column.partition(_MARK)[2] for column in table.columns if _MARK in column}) > 1


def stack(table: Table, kinds: Sequence[Measurement], listed: Array, notes: list[str]) -> Table:
    """One row for each cell that is not empty. Without an event column, each row is an event."""
    own = [column for column in table.columns if _MARK in column]
    if any(column.startswith(_MARK) for column in own):
        raise InputError(
            f"{table.source}: has a column for each sensor. Say what they hold with one --sigma, "
            "such as toa=VALUE or bearing=VALUE, or name them like toa_SENSOR."
        )
    sensors = np.array(list(dict.fromkeys(c.partition(_MARK)[2] for c in own)), dtype=object)
    row, sensor = np.indices((len(table), len(sensors))).reshape(2, -1)
    long = table.take(row)
    long.drop(*own)
    long.add("sensor", pd.Series(sensors[sensor], dtype=str))
    if "event" not in long:
        long.add("event", pd.Series(long.rows))
    heard = np.zeros(len(long), dtype=bool)
    for kind in (kind for kind in kinds if any(c.startswith(kind.name + _MARK) for c in own)):
        columns = [f"{kind.name}{_MARK}{name}" for name in sensors]
        blank = pd.Series([None] * len(table), dtype="string[pyarrow]")
        cells = pd.concat([table.present(c) if c in table else blank for c in columns])
        cells = cells.iloc[sensor * len(table) + row].reset_index(drop=True)
        heading = _common_heading(table, kind, [column for column in columns if column in table])
        long.add(kind.name, cells, heading)
        if kind.differential:
            _name_reference(long, kind, listed)
        heard |= long.columns[kind.name].notna().to_numpy(bool)
        notes.append(f"{table.source}: read {heading.text} as each sensor's {kind.name}.")
    long.settle(*own)
    silent = np.bincount(row, heard)[row] == 0
    return long.take(heard | (silent & (sensor == 0)))


def _common_heading(table: Table, kind: Measurement, columns: list[str]) -> Heading:
    headings = [table.headings[column] for column in columns]
    if len({heading.unit for heading in headings}) > 1:
        raise InputError(
            f"{table.source}: the sensors' columns of {kind.name} state different units. "
            "Give them all the same one."
        )
    heading = evolve(headings[0], text=f"{headings[0].text} to {headings[-1].text}")
    return with_stated_unit(kind.name, heading, table.vocabulary, table.dialect, table.source)


def _name_reference(long: Table, kind: Measurement, listed: Array) -> None:
    """Unless a column names it, the reference is the one sensor that is always zero or absent."""
    sensor, values = long.names("sensor"), long.numbers(kind.name)
    if "reference" not in long:
        zero = set(sensor[values == 0]) - set(sensor[np.abs(values) > 0])
        candidates = list(zero or set(listed) - set(sensor))
        if len(candidates) != 1:
            raise InputError(
                f"{long.source}: add a column reference, with the sensor that {kind.name} is "
                "measured against. Delays that all count from one instant can be read as toa."
            )
        long.add("reference", pd.Series(candidates * len(long), dtype=str))
    itself = (sensor == long.names("reference")) & (values == 0)
    long.columns[kind.name] = long.columns[kind.name].mask(itself)
