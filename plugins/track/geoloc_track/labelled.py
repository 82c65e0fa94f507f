"""Tracks of emitters whose rows are known."""

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_core.numerics import AMBIGUITY
from geoloc_track.cadence import with_cadence
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.starts import starts
from geoloc_track.tracks import Tracks, medians

_FIRST_STEPS, _STEPS = 12, 25
# In usual intervals: a gap up to the first is always bridged, and one past the second never.
_SHORT_GAP, _LONG_GAP = 5, 100
# Between those, the middle of a gap must be known within this many times the usual error.
_LOST = 20
# Standard deviations at which two solutions are different places.
_APART = 3


def follow(
    fitter: Fitter, emitter: Array, owner: Array, max_gap: float | None, cadence: bool
) -> tuple[Fitted, Array]:
    """The tracks, and each emission's other solution, or NaN."""
    first, second = starts(fitter, emitter, owner)
    usual = first.intervals[first.track]
    first = first.split(first.gaps > (max_gap or _LONG_GAP * usual))
    first = with_cadence(fitter.problem, first) if cadence else first
    fitted = fitter.fit(first, _FIRST_STEPS, "stiff")
    second = evolve(second, track=first.track, noise=fitted.tracks.noise, due=first.due)
    rival = fitter.fit(second, _FIRST_STEPS, "kept")
    tracks = _better_of(fitted, rival)
    if max_gap is None:
        tracks = tracks.split(_unbridgeable(fitted))
    final = fitter.fit(tracks, _STEPS)
    alternative = np.full(tracks.point.shape, np.nan)
    for other in (fitted, rival):
        stretch, excess = _differences(final, other)
        doubtful = (stretch >= 0) & (np.abs(excess) < AMBIGUITY)
        alternative[doubtful] = other.tracks.point[doubtful]
    return final, alternative


def _differences(one: Fitted, other: Fitted) -> tuple[Array, Array]:
    """Number the stretches where two fits differ, or -1; and how much more the other costs there."""
    tracks, dims = one.tracks, one.tracks.velocity.shape[1]
    apart = (other.tracks.point - tracks.point)[:, :dims, None]
    squares = np.minimum(
        *(
            (apart * np.linalg.solve(f.smoothed.covariance[:, :dims, :dims], apart)).sum(
                axis=(1, 2)
            )
            for f in (one, other)
        )
    )
    # A stretch takes in the slopes to either side, where the two begin to part.
    parting = tracks.nearby_sums(squares > 0.25, np.arange(len(tracks)), 1) > 0
    stretch = np.cumsum((np.diff(parting, prepend=False) & parting) | np.isnan(tracks.gaps))
    excess = np.bincount(stretch, (other.costs - one.costs) * parting)[stretch]
    distinct = np.bincount(stretch, squares > _APART**2)[stretch] > 0
    return np.where(parting & distinct, stretch, -1), excess


def _better_of(one: Fitted, other: Fitted) -> Tracks:
    stretch, excess = _differences(one, other)
    better = ((stretch >= 0) & (excess < -AMBIGUITY))[:, None]
    point = np.where(better, other.tracks.point, one.tracks.point)
    velocity = np.where(better, other.tracks.velocity, one.tracks.velocity)
    time = np.where(better[:, 0], other.tracks.time, one.tracks.time)
    return evolve(one.tracks, point=point, time=time, velocity=velocity)


def _unbridgeable(fitted: Fitted) -> Array:
    tracks, covariance = fitted.tracks, fitted.smoothed.covariance
    usual = medians(tracks.track, covariance[:, 0, 0] + covariance[:, 1, 1], len(tracks.first))
    # With both ends known, each axis has the variance q·Δ³/192 halfway.
    halfway = 2 * tracks.noise[:, 0] * tracks.gaps**3 / 192
    long = tracks.gaps > _SHORT_GAP * tracks.intervals[tracks.track]
    return long & (halfway > _LOST**2 * usual[tracks.track])
