"""Tracks of emitters whose rows are known.

Each is fitted from two starts, and in 3D from its mirror image in the array too. Where the fits
part, the cheaper is kept; and if the other costs about the same, those fixes are ambiguous.
"""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core import Array, Problem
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
# Standard deviations at which two solutions begin to part, leave the ellipse, and are apart.
_PARTING, _OUTSIDE, _APART = 0.5, 2.45, 3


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

    def squares_to(self, other: "_Solution") -> Array:
        apart = (other.point - self.point)[:, : self.precision.shape[1]]
        return np.einsum("ni,nij,nj->n", apart, self.precision, apart)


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
    tracks, rivals = _better_of(fitted, rival, -AMBIGUITY), [fitted, rival]
    for upward, margin in _sides(fitter.problem):
        if (image := _mirrored(fitter, tracks, upward)) is not None:
            rivals += [fitter.fit(start, _FIRST_STEPS, "kept") for start in (tracks, image)]
            tracks = _better_of(rivals[-2], rivals[-1], margin)
    if max_gap is None:
        tracks = tracks.split(_unbridgeable(fitted))
    # A bad start can have had two emissions the wrong way round.
    order = np.lexsort((tracks.time, tracks.track))
    stays = (order == np.arange(len(order))) & (np.roll(order, 1) == np.arange(len(order)) - 1)
    final = fitter.fit(evolve(tracks.take(order), due=np.where(stays, tracks.due, np.nan)), _STEPS)

    alternative = np.full(tracks.point.shape, np.nan)
    best = _Solution.of(final)
    for other in (_Solution.of(rival, order) for rival in rivals):
        doubtful = _excess(final.tracks, best, other) < AMBIGUITY
        doubtful &= best.squares_to(other) > _OUTSIDE**2
        alternative[doubtful] = other.point[doubtful]
    return final, alternative


def _excess(tracks: Tracks, one: _Solution, other: _Solution) -> Array:
    """How much more the other costs over each emission's stretch of difference; NaN if in none."""
    squares = np.minimum(one.squares_to(other), other.squares_to(one))
    parting = tracks.nearby_sums(squares > _PARTING**2, np.arange(len(tracks)), 1) > 0
    stretch = np.cumsum((np.diff(parting, prepend=False) & parting) | np.isnan(tracks.gaps))
    distinct = np.bincount(stretch, squares > _APART**2)[stretch] > 0
    excess = np.bincount(stretch, (other.costs - one.costs) * parting)[stretch]
    return np.where(parting & distinct, excess, np.nan)


def _sides(problem: Problem) -> list[tuple[bool, float]]:
    """Whether to try above or below the array, and how much more that may cost and still be taken.

    The side that was stated, or else the upper, is the more often meant.
    """
    if problem.dims == 2:
        return []
    if problem.side:
        return [(problem.side == "above", AMBIGUITY)]
    return [(False, -AMBIGUITY), (True, AMBIGUITY)]


def _mirrored(fitter: Fitter, tracks: Tracks, upward: bool) -> Tracks | None:
    """With all of it on one side of the sensors' level; None if it is there already."""
    level = np.median(fitter.problem.coordinates[:, 2])
    if not (crossing := (tracks.point[:, 2] < level) == upward).any():
        return None
    point, velocity = tracks.point.copy(), tracks.velocity.copy()
    point[crossing, 2], velocity[crossing, 2] = (
        2 * level - point[crossing, 2],
        -velocity[crossing, 2],
    )
    return evolve(tracks, point=point.clip(*fitter.problem.bounds), velocity=velocity)


def _better_of(one: Fitted, other: Fitted, margin: float) -> Tracks:
    better = _excess(one.tracks, _Solution.of(one), _Solution.of(other)) < margin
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
