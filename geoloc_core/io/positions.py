"""Positions in tables: metres, WGS84, or a projection of it."""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array, absent
from geoloc_core.base.errors import InputError
from geoloc_core.io import position_checks
from geoloc_core.io.projection import Projection
from geoloc_core.io.tabular import units
from geoloc_core.io.tabular.headers import bare_name
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tentative import drop_if_unreadable

_FLAT, _GEODETIC = ("x", "y"), ("lat", "lon")


class Places(NamedTuple):
    positions: Array
    """Shape (rows, 3), NaN where not given."""

    geodetic: bool
    zero: Array
    """The rows that have 0, 0."""

    placeholder: Array
    """The rows whose coordinates stand for "not known". Their positions are NaN."""


def read_places(
    table: Table,
    notes: list[str],
    prefix: str = "",
    projection: Projection | None = None,
    doubt: bool = True,
) -> Places | None:
    """The positions in a table, if it has any.

    Where it has both pairs, x and y count if there is a projection, and otherwise lat and lon.
    Without `doubt`, no position is taken for a placeholder.
    """
    pairs = _pairs(table, prefix, projection)
    if not pairs:
        table.drop(prefix + "z")
        return None
    (first, second), *unchosen = pairs
    table.need(first, second)
    geodetic = first == prefix + "lat"
    plane = _plane(table, first, second, None if geodetic else projection)
    if geodetic:
        _check_degrees(table, first, second, plane)
    else:
        position_checks.note_degrees(table, first, second, plane, notes)
    placeholder = position_checks.placeholders(table, plane, geodetic, notes) & doubt
    zero = (plane == 0).all(axis=1)
    plane[placeholder] = np.nan
    if doubt and not geodetic:
        position_checks.note_stray(table, plane, notes)
    given = ~np.isnan(plane[:, 0])
    own_system = None if geodetic else projection
    heights = _heights(table, prefix + "z", given, own_system, bool(unchosen), notes)
    positions = np.column_stack([plane, np.where(placeholder, np.nan, heights)])
    if own_system:
        positions[given] = own_system.to_geodetic(positions[given])
        complaint = f"this point lies outside {own_system.crs}. Check --crs."
        table.require(np.isfinite(positions[:, 0]) | ~given, first, complaint)
    for other in unchosen:
        _compare_pairs(table, positions, pairs[0], other, projection, notes)
    return Places(positions, geodetic or projection is not None, zero, placeholder)


def no_positions(table: Table) -> InputError:
    return InputError(
        f"{table.source}: has no positions; its header is {', '.join(table.all_headers)[:200]}. "
        "Add the columns x, y or lat, lon, or name yours, as in --column lat=NAME or "
        f"--column lat=DEGREES+MINUTES.{table.grid.caveat}"
    )


def read_velocities(table: Table, prefix: str = "") -> Array:
    """Shape (rows, 3), east, north and up; NaN where not given."""
    names = [prefix + name for name in ("vx", "vy", "vz")]
    if not any(name in table for name in names):
        return absent(len(table), 3)
    return np.column_stack([table.numbers(name) for name in names])


def position_columns(prefix: str = "") -> list[str]:
    return [prefix + name for name in (*_FLAT, *_GEODETIC, "z")]


def _pairs(table: Table, prefix: str, projection: Projection | None) -> list[list[str]]:
    """The pairs of horizontal coordinates that the table has, the one that counts first."""
    preferred = (_FLAT, _GEODETIC) if projection else (_GEODETIC, _FLAT)
    pairs = []
    for pair in ([prefix + name for name in names] for names in preferred):
        present = [name for name in pair if name in table]
        if len(present) == 1 and table.is_tentative(present[0]):
            table.drop(*present)
        elif present:
            pairs.append(pair)
    return sorted(pairs, key=lambda pair: any(map(table.is_tentative, pair)))


def _plane(table: Table, first: str, second: str, projection: Projection | None) -> Array:
    """Two coordinates: in degrees or metres, or else in the projection's own unit."""
    plane = np.column_stack([table.numbers(first), table.numbers(second)])
    for axis, (name, other) in enumerate(((first, second), (second, first))):
        complete = ~np.isnan(plane[:, axis]) | np.isnan(plane[:, 1 - axis])
        table.require(complete, name, "is empty, but the other coordinate is not. Fill it in.")
        complaint = "is too large to be a coordinate. Correct it."
        table.require(~(np.abs(plane[:, axis]) > 1e15), name, complaint)
        heading = table.headings[name]
        if heading.converted and not table.headings[other].unit and not projection:
            raise InputError(
                f"{table.source}: {heading.text!r} is in {heading.unit}, and "
                f"{table.header(other)!r} does not say. Add --unit {other}=UNIT."
            )
        if projection and heading.unit:
            plane[:, axis] /= _size_meant(heading.unit, projection.unit)
    return plane


def _size_meant(stated: str, own: float) -> float:
    """What to divide metres by to get a projection's unit, which is `own` metres long.

    Its foot may be one of several, which differ by metres at the size of such coordinates.
    A header that just says feet means that one.
    """
    is_foot = abs(own / units.FOOT - 1) < 1e-4
    return float(units.FOOT) if is_foot and units.factor(stated, "ft") == 1 else own


def _check_degrees(table: Table, first: str, second: str, plane: Array) -> None:
    for axis, (name, low, high) in enumerate(((first, -90, 90), (second, -180, 360))):
        table.require(
            ~((plane[:, axis] < low) | (plane[:, axis] > high)),
            name,
            f"the {('latitude', 'longitude')[axis]} is outside {low} to {high} degrees. Check "
            "whether lat and lon are swapped; for metres, use the columns x and y; write degrees "
            "and minutes apart, as in 47 36.5 N.",
        )


def _heights(
    table: Table,
    column: str,
    placed: Array,
    projection: Projection | None,
    has_degrees: bool,
    notes: list[str],
) -> Array:
    """In metres. `projection` is the one that the horizontal coordinates are in."""
    drop_if_unreadable(table, column, notes)
    heights = table.numbers(column)
    if table.is_tentative(column) and np.isnan(heights[placed]).any():
        if not np.isnan(heights).all():
            notes.append(
                f"{table.source}: {table.header(column)!r} is empty on some rows, so no heights "
                "were used. Fill it in."
            )
        table.drop(column)
    if column not in table:
        return np.full(len(table), np.nan)
    table.require(~(np.abs(heights) > 1e15), column, "is too large to be metres. Correct it.")
    position_checks.note_odd_heights(table, column, heights, notes)
    heading = table.headings[column]
    # Fixes have `height` beside lat and lon, and it is in metres whatever the projection.
    if projection is None or heading.unit or (has_degrees and bare_name(heading.text) == "height"):
        return heights
    if projection.vertical_unit is None:
        if projection.unit != 1:
            notes.append(
                f"{table.source}: {projection.crs} has no unit for heights, so {heading.text!r} "
                f"was read as metres. If it is in feet like x and y, add --unit {column}=ft."
            )
        return heights
    if abs(projection.vertical_unit) != 1:
        notes.append(
            f"{table.source}: {heading.text!r} was read in the vertical unit of {projection.crs}. "
            "The fixes' heights and ellipses, and --emitter-height, are in metres."
        )
    names_direction = heading.negated or bare_name(heading.text) != column
    return heights * (
        abs(projection.vertical_unit) if names_direction else projection.vertical_unit
    )


def _compare_pairs(
    table: Table,
    positions: Array,
    chosen: list[str],
    other: list[str],
    projection: Projection | None,
    notes: list[str],
) -> None:
    """Note if the pair that does not count tells another story."""
    flat = other[0].endswith("x")
    try:
        table.need(*other)
        plane = _plane(table, other[0], other[1], projection if flat else None)
    except InputError:
        plane = np.full((len(table), 2), np.nan)
    if flat and projection:
        plane = projection.to_geodetic(plane)
    names = [", ".join(map(table.header, pair)) for pair in (chosen, other)]
    if projection:
        apart = position_checks.disagreement(positions[:, :2], plane, geodetic=True)
    else:
        degrees, metres = (positions, plane) if flat else (plane, positions)
        apart = position_checks.shape_disagreement(degrees[:, :2], metres[:, :2])
    if apart:
        cure = "Check --crs." if projection else "Remove or rename the pair that is wrong."
        notes.append(
            f"{table.source}: {names[0]} were used, but {names[1]} disagree with them by up to "
            f"{position_checks.metres(apart)}. {cure}"
        )
    table.drop(*other)
