"""Pairing a table of fixes with a table of truths, run by run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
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
    origin = truth.times.whole.min(initial=np.iinfo(np.int64).max) if len(truth.positions) else 0
    covariances = fixes.covariances[:, :dims, :dims] + np.square(options.truth_sigma) * np.eye(dims)
    found = Points(fixes.positions, fixes.times.since(origin), covariances)
    real = Points(truth.positions, truth.times.since(origin))
    if seconds is not None and np.isnan(real.times).any():
        raise InputError(f"{truth.source}: --seconds needs a time on every row.")
    keys: list[str] = [
        key for key in ("window", "event") if key in fixes.labels and key in truth.labels
    ]
    if "event" not in keys and "emitter" in fixes.labels and "emitter" in truth.labels:
        runs = _along_tracks(
            found, real, fixes.labels["emitter"], truth.labels["emitter"], options.time_shift, notes
        )
    else:
        shift = _number(options.time_shift)
        runs = _by_label(
            found._replace(times=found.times + shift), real, fixes, truth, keys, windows, notes
        )
        if radius is None and "event" not in keys:
            notes.append("Without --radius, a fix at any distance can count as finding an emitter.")
    return [
        pair_up(
            truths,
            own.take(~np.isnan(own.positions[:, 0])),
            geodetic=truth.geodetic,
            dims=dims,
            radius=radius or np.inf,
            seconds=seconds,
        )
        for truths, own in runs
    ]


def _by_label(
    found: Points,
    real: Points,
    fixes: PointTable,
    truth: PointTable,
    keys: list[str],
    windows: Array | None,
    notes: list[str],
) -> Iterator[tuple[Points, Points]]:
    if not keys:
        yield real, found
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
        yield real.take(theirs.get(name, nothing)), found.take(mine.get(name, nothing))


def _along_tracks(
    found: Points,
    real: Points,
    emitters: Array,
    tracked: Array,
    time_shift: float | str,
    notes: list[str],
) -> Iterator[tuple[Points, Points]]:
    """The truth is each emitter's track, or its one place: every fix is a run against that."""
    tracks = {}
    for name, rows in pd.Series(tracked).groupby(tracked).indices.items():
        tracks[name] = real.take(rows[np.argsort(real.times[rows])])

    def expected(shift: float) -> Array:
        positions = np.full((len(emitters), 3), np.nan)
        for name, track in tracks.items():
            mine = emitters == name
            if len(track.times) == 1 or np.isnan(track.times).any():
                positions[mine] = track.positions[0]
            else:
                when = found.times[mine] + shift
                parts = [np.interp(when, track.times, p, np.nan, np.nan) for p in track.positions.T]
                positions[mine] = np.column_stack(parts)
        return positions

    def misfit(shift: float) -> float:
        apart = (expected(shift) - found.positions)[np.isin(emitters, list(tracks)), :2]
        return (
            float(np.median(np.nan_to_num(np.hypot(*apart.T), nan=np.inf))) if len(apart) else 0.0
        )

    if time_shift == "auto":
        shift, reach = 0.0, max(float(np.ptp(np.nan_to_num(real.times))) / 4, 1e-9)
        for width in (reach, reach / 100):
            shift = min(shift + np.linspace(-width, width, 401), key=misfit)
        notes.append(f"The fixes' times were shifted by {shift:.4g} s to fit the track.")
    else:
        shift = _number(time_shift)
    positions = expected(shift)
    failed = np.isnan(found.positions[:, 0]) & np.isin(emitters, list(tracks))
    scored = ~np.isnan(positions[:, 0]) | failed
    if not scored.all():
        notes.append(f"{(~scored).sum()} fixes have no truth at their time, and were not scored.")
    truths = Points(np.nan_to_num(positions), found.times)
    for index in np.flatnonzero(scored)[:, None]:
        yield truths.take(index), found.take(index)


def _number(time_shift: float | str) -> float:
    try:
        return float(time_shift)
    except ValueError:
        raise InputError(
            f"--time-shift takes seconds, or auto if the truth is a track; not {time_shift!r}."
        ) from None
