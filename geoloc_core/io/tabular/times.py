"""Times as text, read and written without losing a digit."""

from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow

from geoloc_core.base.arrays import Array
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.io.tabular.table import Table

Scale = Literal["seconds", "nanoseconds", "utc", "local"]
"""How times are written. `local` is ISO 8601 without a zone."""

_LATEST = 4e18
_SAMPLE = 10_000


class Times(NamedTuple):
    instants: Instants
    scale: Scale
    resolution: float = 0.0
    """The step between the times that the column can hold, in seconds."""


def read_times(table: Table, column: str) -> Times:
    """Seconds, ISO 8601 or a time of day; nanoseconds if the column's name ends in `_ns`."""
    if column not in table:
        return Times(Instants.of(np.full(len(table), np.nan)), "seconds")
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        return _from_datetimes(pd.to_datetime(cells), "local" if cells.dt.tz is None else "utc")
    if cells.dtype.kind == "m":
        return _from_datetimes(pd.Timestamp(0) + cells, "seconds")
    if cells.dtype.kind == "f":
        values = _in_range(table, column, table.numbers(column))
        coarsest = np.spacing(np.nanmax(np.abs(values), initial=0).astype(cells.dtype.type))
        known = values[~np.isnan(values)]
        rounded = (10.0**-places for places in range(7) if (known.round(places) == known).all())
        times = Times(Instants.of(values), "seconds", max(float(coarsest), next(rounded, 0.0)))
    else:
        text = table.present(column)
        sample = text.dropna().iloc[:1]
        if sample.str.fullmatch(r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?").any():
            return _from_iso(table, column, "1970-01-01T" + text)._replace(scale="seconds")
        if sample.str.contains(r"\d[-/:]\d|\d[T ]\d\d:|[a-z]{2}[- ]\d+[-, ]|\d\.\d+\.\d{4}").any():
            return _from_iso(table, column, text)
        times = _from_numerals(table, column)
    if not column.endswith("_ns"):
        return times
    whole, rest = np.divmod(times.instants.whole, NANO)
    instants = Instants(whole, (rest + times.instants.fraction) / NANO)
    return Times(instants, "nanoseconds", times.resolution / NANO)


def time_column(instants: Instants, scale: Scale) -> Any:
    """Times for a DataFrame: float seconds, whole nanoseconds, or datetimes."""
    if scale == "seconds":
        return instants.since(0)
    seconds, nanoseconds = instants.rounded()
    unknown = ~instants.known | (np.abs(seconds) > 9.2e9)
    total = seconds * NANO + nanoseconds
    if scale == "nanoseconds":
        return pd.arrays.IntegerArray(total, unknown)
    stamps = np.where(unknown, np.datetime64("NaT"), total.astype("datetime64[ns]"))
    return pd.DatetimeIndex(stamps, tz="UTC" if scale == "utc" else None)


def time_text(instants: Instants, scale: Scale, decimals: int = 9) -> Array:
    """Times as the input wrote them, to the nanosecond (`decimals`, for seconds); or empty."""
    if not len(instants.whole):
        return np.empty(0, dtype=object)
    if scale == "seconds":
        seconds, units = instants.rounded(decimals)
        borrow = (seconds < 0) & (units > 0)
        units = np.where(borrow, 10**decimals - units, units)
        digits = (
            np.abs(seconds + borrow).astype(str)
            + "."
            + np.strings.zfill(units.astype(str), decimals)
        )
        text = np.where(seconds < 0, "-", "") + digits
    else:
        seconds, units = instants.rounded()
        total = seconds * NANO + units
        text = (total if scale == "nanoseconds" else total.astype("datetime64[ns]")).astype(str)
        text = text + "Z" * (scale == "utc")
    return np.where(instants.known, text, "").astype(object)


def _in_range(table: Table, column: str, values: Array) -> Array:
    complaint = "is too large to be a time. Check the unit."
    table.require(~(np.abs(values) > _LATEST), column, lambda cell: f"{cell[:40]} {complaint}")
    return values


def _from_numerals(table: Table, column: str) -> Times:
    text = table.numerals(column)
    values = _in_range(table, column, _floats(text))
    sample = text.dropna().iloc[:: len(text) // _SAMPLE + 1]
    digits = sample.str.replace(r"[eE].*|^[-0.]*|\.", "", regex=True).str.len().max()
    scientific = text.str.contains("[eE]").fillna(False).to_numpy(bool)
    if scientific.any():
        # Through objects, since pandas 2 cannot assign a list into Arrow strings.
        cells = text.to_numpy(object, copy=True)
        cells[scientific] = [f"{Decimal(cell):f}" for cell in cells[scientific]]
        text = pd.Series(cells, index=text.index, dtype=text.dtype)
    parts = (text.str.lstrip("-") + ".").astype(pd.ArrowDtype(pyarrow.string())).str.split(".", n=2)
    before, after = parts.list[0].fillna("0"), parts.list[1]
    sign = np.where(values < 0, -1, 1)
    whole = ("0" + before).astype("int64[pyarrow]").to_numpy(np.int64)
    largest = np.nanmax(np.abs(values), initial=0)
    resolution = 10.0 ** -min(after.str.len().fillna(0).max(), 30) if len(text) else 0.0
    if largest > 0 and len(sample):
        resolution = max(resolution, 10.0 ** (np.floor(np.log10(largest)) + 1 - digits))
        if digits <= 17 and 0 < resolution < 1:  # These went through a float64 on their way here.
            resolution = max(resolution, np.spacing(largest))
    return Times(Instants(sign * whole, sign * _floats("0." + after)), "seconds", float(resolution))


def _floats(text: pd.Series) -> Array:
    return text.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)


def _from_iso(table: Table, column: str, text: pd.Series) -> Times:
    text = text.str.upper().str.replace(",", ".").str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
    known = text.notna().to_numpy(bool)
    year_first = text.str.match(r"\d{4}[-/]\d\d?[-/]\d|\d{8}T").fillna(True).to_numpy(bool)
    stamps = pd.to_datetime(text.where(year_first), format="ISO8601", utc=True, errors="coerce")
    table.require(
        stamps.dt.year.between(1678, 2261).to_numpy(bool) | ~known,
        column,
        lambda cell: (
            f"{cell[:40]!r} is not an ISO 8601 time, and the order of day and month is "
            "never guessed. Write it like 2024-02-01T13:45:30.25Z, or in seconds."
        ),
    )
    zoned = text.str.contains(r"[T ]\d.*(?:Z|[-+]\d\d(?::?\d\d)?)$").fillna(False).to_numpy(bool)
    complaint = "this time has no zone, but others do. Give all of them one, or none."
    table.require(zoned | ~known | ~zoned.any(), column, complaint)
    return _from_datetimes(stamps, "utc" if zoned.any() else "local")


def _from_datetimes(stamps: pd.Series, scale: Scale) -> Times:
    instants = Instants.of(stamps.to_numpy(dtype="datetime64[ns]"))
    step = np.gcd.reduce(instants.rounded()[1], initial=NANO)
    return Times(
        instants, scale, next(10.0**k for k in range(9, -1, -1) if step % 10**k == 0) / NANO
    )
