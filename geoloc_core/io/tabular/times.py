"""Times as text, read and written without losing a digit."""

from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from attrs import evolve
from pyarrow import compute

from geoloc_core.base.arrays import Array, absent
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.io.tabular import dates, units
from geoloc_core.io.tabular.arrow_memory import shared_heap
from geoloc_core.io.tabular.characters import all_but, made_of
from geoloc_core.io.tabular.numerals import floats
from geoloc_core.io.tabular.table import Table, as_text

Scale = Literal["seconds", "nanoseconds", "utc", "local"]
"""How times are written. `local` is ISO 8601 without a zone."""

_LATEST = 4e18
_SAMPLE = 10_000
# Below this, a float is within an eighth of the number that it was read from.
_EXACTLY_WHOLE = 2.0**50
_NOT_A_NUMBER = (
    r"\d[-/:]\d|\d[T ]\d\d:|[A-Za-z]{2}\.?[- ]\d+(?:[-, ]|$)|\d\.\d+\.\d{4}|^\d\d?\.\d\d?\.\d\d$"
)
DAY = 86_400
# Seconds. Times past this, which is in 1973, count from 1970 and not from a recording's start.
_DATED = 10**8


class Times(NamedTuple):
    instants: Instants
    scale: Scale
    resolution: float = 0.0
    """The step between the times that the column can hold, in seconds."""
    of_day: bool = False
    """They were written as times of day."""
    midnight: int | None = None
    """For times of day that all have one date in another column: when that day began."""

    @property
    def dated(self) -> bool:
        return bool((self.instants.whole[self.instants.known] > _DATED).any())

    def like(self, other: "Times") -> "Times":
        """With their one date added, if the `other` times have dates."""
        if self.midnight is None or not other.dated:
            return self
        instants = Instants(self.instants.whole + self.midnight, self.instants.fraction)
        return Times(instants, "local", self.resolution)


def no_times(rows: int) -> Times:
    return Times(Instants(np.zeros(rows, np.int64), absent(rows)), "seconds")


def read_times(table: Table, column: str) -> Times:
    """Numbers in the column's unit, dates with times, or times of day; or a sum of such columns.

    Times of day are joined to a column `date`, if it has several.
    """
    if column not in table:
        return no_times(len(table))
    if column in table.parts:
        return _sum_of_parts(table, column)
    times = _read_column(table, column)
    if not (times.of_day and table.has_optional("date")):
        return times
    try:
        days = _read_dates(table, "date")
    except InputError:
        return times  # The column is then among the unused, with a hint to join it.
    midnights = np.unique(days.instants.whole[days.instants.known])
    if (midnights % DAY).any() or (times.instants.known & ~days.instants.known).any():
        return times
    table.settle("date")
    return (
        times._replace(midnight=int(midnights[0])) if len(midnights) == 1 else _added(days, times)
    )


def is_time_of_day(table: Table, column: str) -> bool:
    """By the first rows, which is enough for a hint."""
    sample = as_text(table.columns[column].iloc[:100])
    return bool(sample.str.fullmatch(dates.TIME_OF_DAY).any())


def _read_dates(table: Table, column: str) -> Times:
    """Here 20240201 is a date, and no number is seconds."""
    if table.columns[column].dtype.kind == "M":
        return _read_column(table, column)
    text = table.present(column).str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    return _from_text(table, column, text)


def _read_column(table: Table, column: str) -> Times:
    cells, unit = table.columns[column], table.unit(column) or "seconds"
    if cells.dtype.kind == "M":
        return _from_datetimes(pd.to_datetime(cells), "local" if cells.dt.tz is None else "utc")
    if cells.dtype.kind == "m":
        return _from_datetimes(pd.Timestamp(0) + cells, "seconds")._replace(of_day=True)
    if cells.dtype.kind == "f":
        values = _in_range(table, column, table.as_written(column))
        coarsest = np.spacing(np.nanmax(np.abs(values), initial=0).astype(cells.dtype.type))
        known = values[~np.isnan(values)]
        rounded = (10.0**-places for places in range(7) if (known.round(places) == known).all())
        times = Times(Instants.of(values), "seconds", max(float(coarsest), next(rounded, 0.0)))
    else:
        text = table.present(column)
        sample = text.dropna().iloc[:1]
        if sample.str.fullmatch(dates.TIME_OF_DAY).any():
            times = _from_text(table, column, f"{dates.EPOCH}T" + text)
            return times._replace(scale="seconds", of_day=True)
        if sample.str.contains(_NOT_A_NUMBER).any():
            return _from_text(table, column, text)
        times = _from_numerals(table, column)
    times = _in_seconds(table, column, times, units.factor(unit, "seconds") or Fraction(1))
    return times._replace(scale="nanoseconds") if column.endswith("_ns") else times


def _in_seconds(table: Table, column: str, times: Times, size: Fraction) -> Times:
    """The whole parts are divided as integers, so that no digit is lost."""
    if size == 1:
        return times
    _in_range(table, column, times.instants.whole * float(size))
    whole, rest = np.divmod(times.instants.whole * size.numerator, size.denominator)
    fraction = (rest + times.instants.fraction * size.numerator) / size.denominator
    return Times(Instants(whole, fraction), "seconds", times.resolution * float(size))


def _sum_of_parts(table: Table, column: str) -> Times:
    """A date and a time of day, or whole seconds and their fraction."""
    first, *rest = (
        evolve(table, columns={column: cells}, headings={column: heading}, parts={})
        for heading, cells in table.parts[column]
    )
    parts = [_read_column(alone, column) for alone in rest]
    total = (_read_dates if parts[0].of_day else _read_column)(first, column)
    for alone, part in zip(rest, parts, strict=True):
        heading = alone.headings[column]
        known = part.instants.known
        alone.require(known | ~total.instants.known, column, "is empty. Fill it in.")
        clock = total.scale in ("utc", "local") and (total.instants.whole % DAY)[known].any()
        if part.scale in ("utc", "local") or (part.of_day and clock):
            raise InputError(
                f"{table.source}: {table.header(column)} would count a date or an hour twice. "
                "Join a date and a time of day, or whole seconds and a fraction, in that order."
            )
        counts = not part.instants.fraction[known].any() and part.instants.whole[known].any()
        if counts and not (part.of_day or heading.unit):
            raise InputError(
                f"{table.source}: {heading.text!r} holds whole numbers, which could be seconds or "
                f"parts of one. Say which, as in --unit '{heading.text}=ms'."
            )
        total = _added(total, part)
    return total


def _added(first: Times, second: Times) -> Times:
    whole, fraction = (a + b for a, b in zip(first.instants, second.instants, strict=True))
    return Times(Instants(whole, fraction), first.scale, min(first.resolution, second.resolution))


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


@shared_heap()
def time_text(instants: Instants, scale: Scale, decimals: int = 9) -> Array:
    """Times as the input wrote them, to the nanosecond (`decimals`, for seconds); or empty."""
    if not len(instants.whole):
        return np.empty(0, dtype=object)
    if scale == "seconds":
        seconds, ticks = instants.rounded(decimals)
        borrow = (seconds < 0) & (ticks > 0)
        ticks = np.where(borrow, 10**decimals - ticks, ticks)
        before, after = (pyarrow.array(v).cast("string") for v in (np.abs(seconds + borrow), ticks))
        sign, after = (
            compute.if_else(seconds < 0, "-", ""),
            compute.ascii_lpad(after, decimals, "0"),
        )
        text = compute.binary_join_element_wise(sign, before, ".", after, "")
        text = text.to_numpy(zero_copy_only=False)
    else:
        seconds, ticks = instants.rounded()
        total = seconds * NANO + ticks
        text = (total if scale == "nanoseconds" else total.astype("datetime64[ns]")).astype(str)
        text = text + "Z" * (scale == "utc")
    return np.where(instants.known, text, "").astype(object)


def _in_range(table: Table, column: str, values: Array) -> Array:
    complaint = "is too large to be a time. Check the unit."
    table.require(~(np.abs(values) > _LATEST), column, lambda cell: f"{cell[:40]} {complaint}")
    return values


def _from_numerals(table: Table, column: str) -> Times:
    text = table.numerals(column)
    values = _in_range(table, column, floats(text))
    sample = text.dropna().iloc[:: len(text) // _SAMPLE + 1]
    digits = sample.str.replace(r"[eE].*|^[-0.]*|\.", "", regex=True).str.len().max()
    if not made_of(text, all_but(b"eE")):
        scientific = text.str.contains("[eE]").fillna(False).to_numpy(bool)
        # Through objects, since pandas 2 cannot assign a list into Arrow strings.
        cells = text.to_numpy(object, copy=True)
        cells[scientific] = [f"{Decimal(cell):f}" for cell in cells[scientific]]
        text = pd.Series(cells, index=text.index, dtype=text.dtype)
    after = text.str.lstrip("-0123456789")
    fraction, largest = floats("0" + after), np.nanmax(np.abs(values), initial=0)
    if largest < _EXACTLY_WHOLE:
        whole = np.nan_to_num(np.rint(np.abs(values) - fraction), copy=False).astype(np.int64)
    else:
        parts = text.str.lstrip("-").astype(pd.ArrowDtype(pyarrow.string())).str.split(".", n=1)
        whole = ("0" + parts.list[0].fillna("0")).astype("int64[pyarrow]").to_numpy(np.int64)
    if (negative := values < 0).any():
        whole, fraction = np.where(negative, -whole, whole), np.where(negative, -fraction, fraction)
    places = max(after.str.len().fillna(0).max() - 1, 0) if len(text) else 0
    resolution = 10.0 ** -min(places, 30) if len(text) else 0.0
    if largest > 0 and len(sample):
        resolution = max(resolution, 10.0 ** (np.floor(np.log10(largest)) + 1 - digits))
        if digits <= 17 and 0 < resolution < 1:  # These went through a float64 on their way here.
            resolution = max(resolution, np.spacing(largest))
    return Times(Instants(whole, fraction), "seconds", float(resolution))


def _from_text(table: Table, column: str, text: pd.Series) -> Times:
    text = text.str.upper().str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
    known = text.notna().to_numpy(bool)
    text = dates.as_iso(table, column, text)
    stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    order = f" in the order {table.dialect.date_order}" if table.dialect.date_order else ""
    table.require(
        stamps.dt.year.between(1678, 2261).to_numpy(bool) | ~known,
        column,
        lambda cell: (
            f"{cell[:40]!r} is not a time{order}. "
            "Write it like 2024-02-01T13:45:30.25Z, or in seconds."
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
