"""`correlate`: from SigMF recordings to a measurement table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.frames import local_offsets
from geoloc_core.base.parallel import Progress
from geoloc_core.base.timestamps import NANO, Instants
from geoloc_core.io import column_notes
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.reader import check_dialect
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.tabular.times import Times, time_text
from geoloc_core.models.propagation import LIGHT, parse_speed
from geoloc_core.signals.ambiguity import find_peak
from geoloc_core.signals.iq.sigmf_capture import Capture

_MOVING_DWELL = 2.0
_USUAL_SAMPLES, _MOST_SAMPLES = 1 << 20, 1 << 23
_OSCILLATOR_TOLERANCE = 2e-6
# Of the way that the signal travels in one sample. A fixed GPS receiver's wander is less.
_NEGLIGIBLE_MOVE = 0.1


def correlate(
    recordings: Sequence[FilePath],
    sensors: TableSource | None = None,
    *,
    dwell: float | None = None,
    speed: float | str | None = None,
    max_fdoa: float | None = None,
    progress: Progress | None = None,
    columns: Mapping[str, str] | None = None,
    crs: str | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Measure each recording against the first, once in every dwell of their common time.

    The result is a measurement table of one event, with notes in `attrs["notes"]`. It has `fdoa`
    only if the sensors move: between fixed ones, that measures just their oscillators.

    Args:
        sensors: Positions or tracks, by file name, in place of the files' `core:geolocation`.
        dwell: Seconds for each measurement. By default 2 if sensors move, and otherwise as long
            as a million samples allow.
        speed: Bounds the search, and is then written to the table. By default, that of light.
        max_fdoa: Hertz to search either way. By default, what motion and 2 ppm can explain.
        columns: This and the arguments after it describe the sensor table, as for `locate`.
    """
    if len(recordings) < 2:
        raise InputError("Correlating takes at least two recordings.")
    if not all(value is None or 0 < value < np.inf for value in (dwell, max_fdoa)):
        raise InputError("--dwell and --max-fdoa must be above zero.")
    reading = ReadOptions.among(locals())
    notes: list[str] = []
    captures = [Capture(path, notes) for path in recordings]
    if sensors is None and (flags := reading.given().keys() - {"speed"}):
        name = min(flags).replace("_", "-").removesuffix("s")
        raise InputError(f"--{name} describes the sensor table. Give --sensors FILE too.")
    fleet = _Fleet(captures, None if sensors is None else _table(sensors, reading, notes))
    reference, propagation = captures[0], LIGHT if speed is None else parse_speed(speed)
    usual = _MOVING_DWELL if fleet.moving else fleet.time_in_place(propagation, notes)
    starts, count = _dwells(captures, dwell or usual)

    rows, silent = [], dict.fromkeys(captures[1:], 0)
    for number, start in enumerate(starts):
        whole, rest = divmod(reference.start_ns, NANO)
        middle = Instants(
            np.array([whole]), np.array([rest / NANO + start + count / reference.rate / 2])
        )
        positions, velocities = fleet.states(middle, count / reference.rate)
        base, base_late = reference.block(reference, start, count)
        for index, capture in enumerate(captures[1:], 1):
            ends = np.nan_to_num(positions[[0, index]])
            baseline = np.linalg.norm(local_offsets(ends[0], ends[1], fleet.geodetic))
            closing = np.linalg.norm(np.nan_to_num(velocities[[0, index]]), axis=1).sum()
            shifts = (
                max_fdoa
                or reference.frequency * (closing / propagation + _OSCILLATOR_TOLERANCE) + 2
            )
            samples, late = capture.block(reference, start, count)
            reach = 1.02 * baseline / propagation + 2 / reference.rate
            if (peak := find_peak(samples, base, reference.rate, reach, shifts)) is None:
                silent[capture] += 1
                continue
            row = {"event": 1, "time": time_text(middle, "utc")[0], "sensor": capture.name}
            row |= {
                "reference": reference.name,
                "tdoa": peak.tdoa + late - base_late,
                "sigma_tdoa": peak.sigma_tdoa,
            }
            row |= {"fdoa": peak.fdoa, "sigma_fdoa": peak.sigma_fdoa} if closing else {}
            for prefix, which in (("", index), ("reference_", 0)):
                row |= fleet.columns(prefix, positions[which], velocities[which])
            row |= {"carrier": reference.frequency, "snr_db": 10 * np.log10(peak.snr)}
            rows.append(row | ({} if speed is None else {"speed": propagation}))
        if progress:
            progress(number + 1, len(starts))

    cure = "Check that they heard the same signal, and their timestamps and positions."
    if not rows:
        raise InputError(f"There is no correlation peak with {reference.path}. {cure}")
    notes += [
        f"{capture.path}: no peak in {missed} of {len(starts)} dwells. {cure}"
        for capture, missed in silent.items()
        if missed
    ]
    table = pd.DataFrame(rows).dropna(axis=1, how="all")
    table.attrs["notes"] = notes
    return table


def _table(source: TableSource, reading: ReadOptions, notes: list[str]) -> SensorTable:
    sensors = SensorTable(source, (), reading.dialect, reading.projection(), notes)
    table = sensors.table
    check_dialect(reading.dialect, [table])
    hints = [*column_notes.height_hints(table)]
    notes += column_notes.conversion_note(table) + column_notes.unused_note(table, hints)
    return sensors


def _dwells(captures: Sequence[Capture], dwell: float | None) -> tuple[Array, int]:
    """When each dwell starts on the reference's clock, and its number of samples."""
    reference = captures[0]
    for capture in captures[1:]:
        if abs(capture.frequency - reference.frequency) > min(capture.rate, reference.rate) / 2:
            raise InputError(f"{capture.path} and {reference.path} are tuned to different bands.")
    begins, ends = np.transpose([capture.span(reference.start_ns) for capture in captures])
    shared = int((ends.min() - begins.max()) * reference.rate)
    if shared <= 0:
        raise InputError(
            f"The recordings do not overlap: {captures[ends.argmin()].path} ends "
            f"{-shared / reference.rate:.6g} s "
            f"before {captures[begins.argmax()].path} begins. Check their core:datetime."
        )
    count = (
        shared // -(-shared // _USUAL_SAMPLES)
        if dwell is None
        else min(round(dwell * reference.rate), shared)
    )
    if not 0 < count <= _MOST_SAMPLES:
        raise InputError(
            f"A dwell must hold 1 to {_MOST_SAMPLES:,} samples, not {count:,}. Change --dwell."
        )
    # A last dwell that falls short by a few samples is still taken.
    return begins.max() + np.arange(int(shared / count + 0.01)) * count / reference.rate, count


def _mean_position(capture: Capture, middle: Instants, seconds: float) -> Array:
    whole = int(middle.whole[0])
    edges = np.clip(capture.edges(whole * NANO) - middle.fraction[0], -seconds / 2, seconds / 2)
    shares = np.diff(edges).round(9)
    points, shares = capture.positions[shares > 0], shares[shares > 0]
    if not len(points):
        return capture.positions[-1]
    away = points - points[0]
    away[:, 1] = wrapped(away[:, 1], 360)
    return points[0] + np.average(away, axis=0, weights=shares)


class _Fleet:
    """Where the receivers are, from the sensor table or else from their own files."""

    def __init__(self, captures: Sequence[Capture], table: SensorTable | None) -> None:
        self._captures, self._table = captures, table
        names = [capture.name for capture in captures]
        if len(set(names)) < len(names):
            raise InputError(
                "Two recordings have the same name, which names the sensor. Rename one."
            )
        self.geodetic, self.moving = table is None or table.geodetic, False
        if table is not None:
            table.align(Times(Instants.of_nanoseconds([captures[0].start_ns]), "utc"))
            self._listed = table.find(np.array(names, dtype=object))
            for name in np.array(names)[self._listed < 0].tolist():
                raise InputError(
                    f"{table.table.source}: has no sensor {name!r}. {suggest(name, table.names)}"
                )
            stated = [table.column(name)[self._listed] for name in ("vx", "vy")]
            self.moving = bool(table.moving[self._listed].any() or np.nan_to_num(stated).any())

    def time_in_place(self, speed: float, notes: list[str]) -> float | None:
        """How long the receivers keep a `core:geolocation`, if that changes enough to matter."""
        stays = []
        for capture in self._captures if self._table is None else ():
            points = np.nan_to_num(capture.positions)
            placed = ~np.isnan(capture.positions[:, 0])
            if not placed.any():
                continue
            way = np.linalg.norm(local_offsets(points[placed][:1], points[placed], True), axis=1)
            if way.max() > _NEGLIGIBLE_MOVE * speed / capture.rate:
                moved = np.append(True, np.diff(points, axis=0).any(axis=1))
                edges = capture.edges(capture.start_ns)[np.append(moved, True)]
                stays.append(min(np.median(np.diff(edges)), _MOST_SAMPLES / self._captures[0].rate))
                notes.append(
                    f"{capture.path}: the receiver moves by {way.max():,.0f} m, and each dwell has "
                    "its mean position. For fdoa, give its track with --sensors FILE."
                )
        return min(*stays, _MOVING_DWELL) if stays else None

    def states(self, when: Instants, seconds: float) -> tuple[Array, Array]:
        """For a dwell of so many `seconds`, whose middle is `when`."""
        if self._table is None:
            positions = np.array([_mean_position(c, when, seconds) for c in self._captures])
            velocities = np.full_like(positions, np.nan)
            complaint = "has no core:geolocation. Add it, or give --sensors FILE."
        else:
            positions, velocities = self._table.states(self._listed, when.take(0 * self._listed))
            complaint = (
                f"{self._table.table.source} has no position for it at {time_text(when, 'utc')[0]}."
            )
        for index in np.flatnonzero(np.isnan(positions[:, 0])).tolist():
            raise InputError(f"{self._captures[index].path}: {complaint}")
        if not np.isnan(positions[:, 2]).all():
            positions = np.nan_to_num(positions)
        return positions, np.nan_to_num(velocities) if self.moving else velocities * np.nan

    def columns(self, prefix: str, position: Array, velocity: Array) -> dict[str, Any]:
        names = ("lat", "lon", "height") if self.geodetic else ("x", "y", "z")
        pairs = zip((*names, "vx", "vy", "vz"), (*position, *velocity), strict=True)
        return {prefix + name: value for name, value in pairs}
