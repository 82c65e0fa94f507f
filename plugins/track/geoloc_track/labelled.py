"""Tracks of emitters whose rows are known.

Each is fitted from two starts. Where the fits part, the cheaper is kept; and if the other costs
about the same, those fixes are ambiguous.
"""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_core.numerics import AMBIGUITY, invert
from geoloc_track.cadence import with_cadence
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.starts import starts
from geoloc_track.tracks import Tracks, medians

_FIRST_STEPS, _STEPS = 12, 25
# In usual intervals: a gap up to the first is always bridged, and one past the second never.
_SHORT_GAP, _LONG_GAP = 5, 100
# Between those, the middle of a gap must be known within this many times the usual error.
_LOST = 20
# Standard deviations at which two solutions begin to part, and are different places.
_PARTING, _APART = 0.5, 3


class _Solution(NamedTuple):
    point: Array
    precision: Array
    costs: Array

    @classmethod
    def of(cls, fitted: Fitted, order: Array | slice = slice(None)) -> "_Solution":
        dims = fitted.tracks.velocity.shape[1]
        precision = np.nan_to_num(
            invert(np.ascontiguousarray(fitted.smoothed.covariance[order, :dims, :dims]), dims)
        )
        return cls(fitted.tracks.point[order], precision, fitted.costs[order])


def follow(
    fitter: Fitter, emitter: Array, owner: Array, max_gap: float | None, cadence: bool
) -> tuple[Fitted, Array]:
    """The tracks, and each emission's other solution, or NaN."""
    first, second = starts(fitter, emitter, owner)
    first = first.split(first.gaps > (max_gap or _LONG_GAP * first.intervals[first.track]))
    first = with_cadence(fitter.problem, first) if cadence else first
    fitted = fitter.fit(first, _FIRST_STEPS, "stiff")
    second = evolve(second, track=first.track, noise=fitted.tracks.noise, due=first.due)
    rival = fitter.fit(second, _FIRST_STEPS, "kept")
    tracks = _better_of(fitted, rival)
    if max_gap is None:
        tracks = tracks.split(_unbridgeable(fitted))
    # A bad start can have had two emissions the wrong way round.
    order = np.lexsort((tracks.time, tracks.track))
    stays = (order == np.arange(len(order))) & (np.roll(order, 1) == np.arange(len(order)) - 1)
    final = fitter.fit(evolve(tracks.take(order), due=np.where(stays, tracks.due, np.nan)), _STEPS)

    alternative = np.full(tracks.point.shape, np.nan)
    for other in (_Solution.of(fitted, order), _Solution.of(rival, order)):
        doubtful = _excess(final.tracks, _Solution.of(final), other) < AMBIGUITY
        alternative[doubtful] = other.point[doubtful]
    return final, alternative


def _excess(tracks: Tracks, one: _Solution, other: _Solution) -> Array:
    """How much more the other costs over each emission's stretch of difference; NaN if in none."""
    apart = (other.point - one.point)[:, : one.precision.shape[1]]
    squares = np.minimum(
        *(np.einsum("ni,nij,nj->n", apart, s.precision, apart) for s in (one, other))
    )
    parting = tracks.nearby_sums(squares > _PARTING**2, np.arange(len(tracks)), 1) > 0
    stretch = np.cumsum((np.diff(parting, prepend=False) & parting) | np.isnan(tracks.gaps))
    distinct = np.bincount(stretch, squares > _APART**2)[stretch] > 0
    excess = np.bincount(stretch, (other.costs - one.costs) * parting)[stretch]
    return np.where(parting & distinct, excess, np.nan)


def _better_of(one: Fitted, other: Fitted) -> Tracks:
    better = _excess(one.tracks, _Solution.of(one), _Solution.of(other)) < -AMBIGUITY
    mine, theirs = one.tracks, other.tracks
    return evolve(
        mine,
        point=np.where(better[:, None], theirs.point, mine.point),
        velocity=np.where(better[:, None], theirs.velocity, mine.velocity),
        time=np.where(better, theirs.time, mine.time),
    )


def _unbridgeable(fitted: Fitted) -> Array:
    tracks, covariance = fitted.tracks, fitted.smoothed.covariance
    usual = medians(tracks.track, covariance[:, 0, 0] + covariance[:, 1, 1], len(tracks.first))
    # With both ends known, each axis has the variance q·Δ³/192 halfway.
    halfway = 2 * tracks.noise[:, 0] * tracks.gaps**3 / 192
    long = tracks.gaps > _SHORT_GAP * tracks.intervals[tracks.track]
    return long & (halfway > _LOST**2 * usual[tracks.track])
