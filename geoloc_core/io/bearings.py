"""From bearings as they were taken to bearings from true north."""

import shlex

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_lookup import SensorLookup

_MAGNETIC = {"magnetic", "mag", "m"}


def north_correction(
    lookup: SensorLookup, reading: ReadOptions, position: Array, taken: Array, notes: list[str]
) -> Array:
    """The degrees to add to each row's bearing. `taken` is which rows have one."""
    table, north = lookup.table, reading.north
    heading = table.headings["bearing"]
    if _MAGNETIC.intersection(heading.qualifiers) and north == "true":
        north = "magnetic"
    elif north == "magnetic" and {"true", "t"}.intersection(heading.qualifiers):
        raise InputError(
            f"{table.source}: the header {heading.text!r} and --north magnetic disagree. "
            "Leave out the flag, or correct the header."
        )
    if north == "grid" and lookup.geodetic and lookup.projection is None:
        raise InputError("--north grid needs to know which grid. Give --crs, or leave it out.")
    correction = np.zeros(len(table))
    by_compass = north == "magnetic"
    if north == "heading":
        correction = _per_row(lookup, "heading", None, taken, "Name it with --column heading=NAME.")
        stated = [t.headings["heading"].qualifiers for t in lookup.tables if "heading" in t]
        by_compass = reading.declination is not None or any(map(_MAGNETIC.intersection, stated))
    elif reading.declination is not None and not by_compass:
        raise InputError("--declination goes with --north magnetic or heading. Add one of them.")
    if by_compass:
        cure = "Give --declination DEG, with east positive; 0 if the compass was set for it."
        correction += _per_row(lookup, "declination", reading.declination, taken, cure)
        if reading.north == "true":
            notes.append(f"{table.source}: {heading.text!r} was turned to true north.")
    elif lookup.projection:
        correction += lookup.projection.declination(position)
    for column, used in (("heading", north == "heading"), ("declination", by_compass)):
        if not used:
            lookup.drop(column)
    return correction


def _per_row(
    lookup: SensorLookup, column: str, flag: float | None, taken: Array, cure: str
) -> Array:
    table = lookup.table
    if not lookup.has(column):
        if flag is None:
            raise InputError(
                f"{table.source}: {shlex.quote(table.header('bearing'))} needs the {column}, and "
                f"there is no such column. {cure}"
            )
        return np.full(len(table), flag)
    angles = lookup.angles(column)
    if flag is not None:
        lookup.note_overruled(f"--{column}", flag, column, angles[taken])
        angles = np.where(np.isnan(angles), flag, angles)
    table.require(~np.isnan(angles) | ~taken, column, "is empty. Fill it in, or delete the row.")
    own = table.numbers(column)
    complaint = "is beyond ±360. If it stands for a missing value, delete the row."
    table.require(~(np.abs(own) > 360) | ~taken, column, complaint)
    return angles
