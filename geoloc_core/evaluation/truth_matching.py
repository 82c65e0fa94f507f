"""Pairing a table of fixes with a table of truths, run by run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import local_offsets
from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.interfaces.scorer import Outcome
from geoloc_core.io.point_table import PointTable


@frozen(kw_only=True)
class TruthOptions:
    """When a fix counts as having found a truth. `score` describes each."""

    radius: float | None = None
    seconds: float | None = None
    dims: int | None = None
    time_shift: float | str = 0.0
    truth_sigma: float = 0.0

    def __attrs_post_init__(self) -> None:
        if not 0 <= self.truth_sigma < np.inf:
            raise InputError(f"--truth-sigma takes metres, zero or more; not {self.truth_sigma}.")

    def given(self) -> dict[str, Any]:
        return asdict(self, filter=lambda field, value: value != field.default)


def outcomes(
    fixes: PointTable,
    truth: PointTable,
    notes: list[str],
    options: TruthOptions,
    windows: Array | None = None,
) -> list[Outcome]:
    """One outcome for each event, or else each window, or else the whole table.

    `windows` names runs that count even if neither table has a row for them.
    """
    truth = truth.placed()
    radius, seconds, dims = options.radius, options.seconds, options.dims
    if fixes.geodetic != truth.geodetic:
        raise InputError(
            f"Of {fixes.source} and {truth.source}, one has x, y and one lat, lon. Give --crs."
        )
    if not all(value is None or value > 0 for value in (radius, seconds)) or dims not in (
        None,
        2,
        3,
    ):
        raise InputError("--radius and --seconds must be above zero, and --dims 2 or 3.")
    solid = (
        np.isfinite(fixes.covariances[:, 2, 2]).any() and np.isfinite(truth.positions[:, 2]).all()
    )
    if dims == 3 and not solid:
        raise InputError("--dims 3 needs 3D fixes, and a height for every truth.")
    dims = dims or 2 + bool(solid)
    ours, theirs = fixes.times.like(truth.times).instants, truth.times.like(fixes.times).instants
    origin = theirs.whole[theirs.known].min() if theirs.known.any() else 0
    covariances = fixes.covariances[:, :dims, :dims] + np.square(options.truth_sigma) * np.eye(dims)
    found = Points(fixes.positions, ours.since(origin), covariances)
    real = Points(truth.positions, theirs.since(origin))
    keys: list[str] = [
        key for key in ("window", "event") if key in fixes.labels and key in truth.labels
    ]
    by_track = "event" not in keys and "emitter" in fixes.labels and "emitter" in truth.labels
    if seconds is not None:
        _require_times(fixes, truth)
        if not (theirs.known.any() if by_track else theirs.known.all()):
            raise InputError(f"{truth.source}: --seconds needs a time on every row.")

    def paired(truths: Points, own: Points) -> Outcome:
        own = own.take(~np.isnan(own.positions[:, 0]))
        return pair_up(
            truths,
            own,
            geodetic=truth.geodetic,
            dims=dims,
            radius=radius or np.inf,
            seconds=seconds,
        )

    if by_track:
        tracks = _tracks(real, fixes, truth, notes)
        return [paired(*run) for run in _along_tracks(found, tracks, fixes, options, notes)]
    found = found._replace(times=found.times + _number(options.time_shift))
    if radius is None and "event" not in keys:
        notes.append("Without --radius, a fix at any distance can count as finding an emitter.")
    results = []
    for truths, own in _by_label(fixes, truth, keys, windows, notes):
        if "track" not in fixes.labels or "emitter" not in truth.labels or "event" in keys:
            results.append(paired(real.take(truths), found.take(own)))
            continue
        truths = truths[np.argsort(real.times[truths], kind="stable")]
        own = own[~np.isnan(found.positions[own, 0])]
        names = fixes.labels["track"][own]
        results.append(
            evolve(
                paired(real.take(truths), found.take(own)),
                truth_emitters=pd.factorize(truth.labels["emitter"][truths])[0],
                fix_tracks=(pd.factorize(names)[0] + 1) * ~np.isin(names, ["", "0"]),
            )
        )
    return results


def _by_label(
    fixes: PointTable,
    truth: PointTable,
    keys: list[str],
    windows: Array | None,
    notes: list[str],
) -> Iterator[tuple[Array, Array]]:
    """The truths and the fixes of each run."""
    if not keys:
        yield np.arange(len(truth.positions)), np.arange(len(fixes.positions))
        return
    mine, theirs = (
        pd.DataFrame(table.labels).groupby(keys, sort=False).indices for table in (fixes, truth)
    )
    names = dict.fromkeys(
        [*theirs, *(windows if windows is not None and keys == ["window"] else ())]
    )
    if "event" not in keys:
        names |= dict.fromkeys(mine)
    elif unknown := mine.keys() - theirs.keys():
        notes.append(f"{len(unknown)} events are not in {truth.source}, and were not scored.")
    nothing = np.empty(0, dtype=int)
    for name in names:
        yield theirs.get(name, nothing), mine.get(name, nothing)


def _require_times(fixes: PointTable, truth: PointTable) -> None:
    for table in (fixes, truth):
        if table.time_fault:
            raise table.time_fault
    if (~np.isnan(fixes.positions[:, 0])).any() and not fixes.times.instants.known.any():
        raise InputError(
            f"{fixes.source}: has no times, which --seconds and a truth that moves need. "
            "Give the measurements a time column."
        )


def _tracks(
    real: Points, fixes: PointTable, truth: PointTable, notes: list[str]
) -> dict[str, Points]:
    """Each emitter's points in order of time, or its one place."""
    tracks, untimed, names = {}, 0, truth.labels["emitter"]
    for name, rows in pd.Series(names).groupby(names).indices.items():
        track = real.take(rows[np.argsort(real.times[rows])])
        timed = ~np.isnan(track.times)
        if not np.ptp(track.positions[:, :2], axis=0).any():
            tracks[name] = track if timed.all() else track.take(np.arange(1))
            continue
        if name in fixes.labels["emitter"]:
            _require_times(fixes, truth)
            if timed.sum() < 2:
                raise InputError(
                    f"{truth.source}: {name!r} is in several places, without the times that would "
                    "make them a track. Add those, or an event column."
                )
        untimed += (~timed).sum()
        if timed.any():
            tracks[name] = track.take(timed)
            if truth.geodetic:  # Across 180°, the short way round.
                tracks[name].positions[:, 1] = np.unwrap(track.positions[timed, 1], period=360)
    if untimed:
        notes.append(f"{truth.source}: {untimed} points of tracks have no time, and were left out.")
    return tracks


def _along_tracks(
    found: Points,
    tracks: dict[str, Points],
    fixes: PointTable,
    options: TruthOptions,
    notes: list[str],
) -> Iterator[tuple[Points, Points]]:
    """Every fix is a run against its emitter's track.

    One that is over `options.seconds` from all of the track's points has no truth, and is false.
    """
    emitters = fixes.labels["emitter"]
    tracked = np.isin(emitters, list(tracks))

    def expected(shift: float) -> Array:
        positions = np.full((len(emitters), 3), np.nan)
        for name, track in tracks.items():
            mine = emitters == name
            if len(track.times) == 1:
                positions[mine] = track.positions[0]
            else:
                when = found.times[mine] + shift
                parts = [np.interp(when, track.times, p, np.nan, np.nan) for p in track.positions.T]
                positions[mine] = np.column_stack(parts)
        return positions

    def misfit(shift: float) -> float:
        ends = expected(shift)[tracked, :2], found.positions[tracked, :2]
        apart = np.linalg.norm(local_offsets(*ends, fixes.geodetic), axis=1)
        return float(np.median(np.where(np.isnan(apart), np.inf, apart))) if len(apart) else 0.0

    if options.time_shift == "auto":
        times = np.concatenate([np.empty(0), *(track.times for track in tracks.values())])
        times = times[~np.isnan(times)]
        shift, reach = 0.0, max(float(np.ptp(times)) / 4 if len(times) else 0.0, 1e-9)
        for width in (reach, reach / 100):
            shift = min(shift + np.linspace(-width, width, 401), key=misfit)
        notes.append(f"The fixes' times were shifted by {shift:.4g} s to fit the track.")
    else:
        shift = _number(options.time_shift)
    positions, when = expected(shift), found.times + shift
    failed = np.isnan(found.positions[:, 0]) & tracked
    scored = ~np.isnan(positions[:, 0]) | failed
    if not scored.all():
        notes.append(f"{(~scored).sum()} fixes have no truth at their time, and were not scored.")
    real = np.ones(len(emitters), dtype=bool)
    for name, track in tracks.items() if options.seconds is not None else ():
        mine = (emitters == name) & ~failed
        nearest = np.searchsorted((track.times[1:] + track.times[:-1]) / 2, when[mine])
        real[mine] = np.abs(track.times[nearest] - when[mine]) <= options.seconds
    truths = Points(np.nan_to_num(positions), found.times)
    for index in np.flatnonzero(scored)[:, None]:
        yield truths.take(index[real[index]]), found.take(index)


def _number(time_shift: float | str) -> float:
    try:
        shift = float(time_shift)
    except ValueError:
        shift = np.nan
    if not np.isfinite(shift):
        raise InputError(
            f"--time-shift takes seconds, or auto if the truth is a track; not {time_shift!r}."
        )
    return shift
