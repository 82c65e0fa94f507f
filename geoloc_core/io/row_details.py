"""What a row says beside its measurements: its noise, the known numbers, and its strength."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array, absent
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.columns import value_columns
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_lookup import SensorLookup
from geoloc_core.io.tabular.headers import fold
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tentative import drop_if_unreadable, set_aside
from geoloc_core.models.propagation import speed_in_air

# °C: the coldest and the hottest air on record, rounded outward.
_COLDEST, _HOTTEST = -90, 57


def read_sigma(kind: Measurement, lookup: SensorLookup, reading: ReadOptions) -> Array:
    """Each row's own sigma, or else its sensor's, or else NaN; in seconds for an arrival time."""
    table, sigma = lookup.table, absent(len(lookup.table))
    columns = {f"sigma_{name}": 1 if name == kind.name else NANO for name in value_columns(kind)}
    for read in (table.numbers, lookup.numbers):
        for column, divisor in columns.items():
            if any(column in each for each in lookup.tables):
                sigma = np.where(np.isnan(sigma), read(column, True) / divisor, sigma)
    column, values = f"sigma_{kind.name}", table.headings.get(kind.name)
    if values and values.converted and kind.name in table:
        for each in lookup.tables:
            if column in each and not each.headings[column].unit:
                raise InputError(
                    f"{each.source}: {each.header(column)!r} could be in {values.unit}, like "
                    f"{values.text!r}, or in {kind.unit}. Say which with --unit {column}=UNIT."
                )
    lookup.note_overruled(f"--sigma {kind.name}", reading.sigma_of(kind), column, sigma)
    return sigma


def read_known(
    kinds: Sequence[Measurement], lookup: SensorLookup, reading: ReadOptions, notes: list[str]
) -> dict[str, Array]:
    """The types' parameters and offsets, and the emitter's height; NaN where no table has them."""
    names = {name for kind in kinds for name in (*kind.parameters, kind.offset) if name}
    known = {
        name: lookup.numbers(name, positive=name in ("speed", "carrier"))
        for name in (*sorted(names), "emitter_height")
    }
    for name, value in reading.known_values().items():
        own_flag = name in ("speed", "carrier", "emitter_height")
        flag = f"--{name.replace('_', '-')}" if own_flag else f"--known {name}"
        if name in known:
            lookup.note_overruled(flag, value, name, known[name])
        else:
            notes.append(f"{flag} was not used: nothing that was measured depends on it.")
    in_air = str(reading.speed).strip().lower() == "air"
    if in_air and "speed" in known and np.isnan(known["speed"]).any():
        speeds = _speeds_in_air(lookup, notes)
        known["speed"] = np.where(np.isnan(known["speed"]), speeds, known["speed"])
    else:
        lookup.drop("temperature")
    return known


def read_details(lookup: SensorLookup, sensor: Array, notes: list[str]) -> dict[str, Array]:
    """`build_problem`'s `sigma_position`, `strength` and `listening`, as far as they are given."""
    details = {
        "sigma_position": _sigma_position(lookup, notes),
        "strength": _strength(lookup.table),
        "listening": _listening(lookup, sensor, notes),
    }
    return {name: v for name, v in details.items() if v is not None and not np.isnan(v).all()}


def _sigma_position(lookup: SensorLookup, notes: list[str]) -> Array | None:
    column = "sigma_position"
    for table in lookup.tables:
        if table.has_optional(column):
            for row in table.rows[table.numbers(column) < 0][:1]:
                set_aside(table, column, f"{table.source}, row {row}: a sigma is negative.", notes)
    return lookup.numbers(column) if lookup.has(column) else None


def _listening(lookup: SensorLookup, sensor: Array, notes: list[str]) -> Array | None:
    table = lookup.table
    if table.has_optional("listening"):
        drop_if_unreadable(table, "listening", notes)
    if table.has_optional("listening"):
        counts = table.numbers("listening")
        # No fix comes of one sensor, so ones and zeros mean yes and no.
        if not (counts < 0).any() and (counts > 1).any():
            return counts
        table.drop("listening")
    return lookup.listening(sensor)


def _strength(table: Table) -> Array | None:
    """In decibels. A column that cannot be read as that is left among the unused."""
    if not table.has_optional("strength"):
        return None
    heading = table.headings["strength"]
    try:
        values = table.numbers("strength")
    except InputError:
        if heading.named:
            raise
        table.drop("strength")
        return None
    in_decibels = "db" in fold(heading.text) or heading.unit.startswith("db")
    is_linear = heading.unit == "linear" or ("amp" in fold(heading.text) and not in_decibels)
    if not is_linear:
        return values
    if (values < 0).any():  # Signed peaks, or decibels after all.
        table.drop("strength")
        return None
    return 20 * np.log10(np.where(values > 0, values, np.nan))


def _speeds_in_air(lookup: SensorLookup, notes: list[str]) -> Array | float:
    column = "temperature"
    for table in lookup.tables:
        if table.has_optional(column):
            drop_if_unreadable(table, column, notes)
            celsius = table.numbers(column)
            for row in table.rows[(celsius < _COLDEST) | (celsius > _HOTTEST)][:1]:
                why = (
                    f"{table.source}, row {row}: {table.header(column)} is not that of air in °C. "
                    f"Correct it, or give --unit {column}=F or K."
                )
                set_aside(table, column, why, notes)
    if not lookup.has(column) or np.isnan(celsius := lookup.numbers(column)).all():
        return np.nan
    speeds = speed_in_air(pd.Series(celsius).ffill().bfill().to_numpy())
    span = " to ".join(dict.fromkeys(f"{speed:.1f}" for speed in (speeds.min(), speeds.max())))
    gaps = np.isnan(celsius).sum()
    filled = f" {gaps} rows without one took that of the row before." if gaps else ""
    notes.append(f"The speed is {span} m/s, from the temperature.{filled}")
    return speeds
