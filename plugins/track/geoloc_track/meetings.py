"""Where two tracks meet, growth may have taken the wrong way on.

So each is cut there, the pieces are joined by their courses, and the emissions in between go to
the nearest.
"""

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_core.numerics import invert
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.linking import joined, state_at
from geoloc_track.tracks import Tracks

# Two tracks meet within this many sigmas; but for more emissions than this, they travel together.
_MEETING, _LONGEST_MEETING = 4.0, 10
# An emission that is placed so much worse alone was taken on the strength of the prediction.
_BORROWED = 10


def relinked(detections: Detections, fitter: Fitter, fitted: Fitted) -> Tracks:
    tracks, meeting = fitted.tracks, _meetings(fitted)
    if not meeting.any():
        return joined(detections, fitter, fitted, tracks.track)
    pieces = tracks.split(np.roll(meeting, 1)).take(~meeting)
    pieces = evolve(pieces, track=np.unique(pieces.track, return_inverse=True)[1])
    whole = joined(detections, fitter, fitter.fit(pieces, 1, "kept"), tracks.track[~meeting])
    return _with_nearest(detections, fitter.fit(whole, 1, "kept"), fitted, np.flatnonzero(meeting))


def _meetings(fitted: Fitted) -> Array:
    """Which emissions have another track so near, for a short while, that it could own them."""
    tracks, dims = fitted.tracks, fitted.tracks.velocity.shape[1]
    intervals = np.nan_to_num(tracks.intervals)
    # About the variance of a prediction, one interval on; and that of the emission's own fix.
    spread = 4 * np.einsum("nii->n", fitted.smoothed.covariance[:, :dims, :dims])
    alone = np.einsum("nii->n", invert(np.ascontiguousarray(fitted.linear.information), dims))
    spread += np.fmin(alone, _BORROWED * spread)
    spread += tracks.noise.sum(axis=1) * intervals[tracks.track] ** 3
    order, near = np.argsort(tracks.time), np.zeros(len(tracks), dtype=bool)
    times = tracks.time[order]
    for track, (first, last) in enumerate(zip(tracks.first, tracks.last, strict=True)):
        slack, own = 2 * intervals[track], slice(first, last + 1)
        others = order[slice(*np.searchsorted(times, tracks.time[[first, last]] + (-slack, slack)))]
        others = others[tracks.track[others] != track]
        place = first + np.searchsorted(tracks.time[own], tracks.time[others]).clip(0, last - first)
        ahead = (tracks.time[others] - tracks.time[place])[:, None] * tracks.velocity[place]
        apart = (tracks.point[others] - tracks.point[place])[:, :dims] - ahead
        near[others] |= (apart**2).sum(axis=1) < _MEETING**2 * spread[others]
    stretch = np.cumsum(np.diff(near, prepend=False) | np.isnan(tracks.gaps))
    lengths = np.bincount(stretch)[stretch]
    return near & (lengths <= _LONGEST_MEETING) & (lengths < tracks.sizes[tracks.track] - 1)


def _with_nearest(detections: Detections, whole: Fitted, before: Fitted, loose: Array) -> Tracks:
    """`loose` are emissions of the fit `before`, each to be given to one of the `whole` tracks."""
    tracks, times = whole.tracks, before.tracks.time
    reach = _LONGEST_MEETING * np.nan_to_num(tracks.intervals, nan=detections.spacing)
    begins, ends = tracks.time[tracks.first] - reach, tracks.time[tracks.last] + reach
    bids = [
        (_cost(before, emission, *_between(whole, track, times[emission])), emission, track)
        for emission in loose.tolist()
        for track in np.flatnonzero((begins < times[emission]) & (times[emission] < ends)).tolist()
    ]
    held, chosen = np.split(tracks.time, tracks.first[1:]), {}
    for cost, emission, track in sorted(bids):
        if emission in chosen or cost > _MEETING**2 * tracks.velocity.shape[1]:
            continue
        if np.abs(held[track] - times[emission]).min() > tracks.shortest[track]:
            chosen[emission], held[track] = track, np.append(held[track], times[emission])
    emissions, track_of = np.array(list(chosen.items()), dtype=np.int64).reshape(-1, 2).T
    return (tracks + evolve(before.tracks.take(emissions), track=track_of)).in_order()


def _cost(fitted: Fitted, emission: int, mean: Array, covariance: Array) -> float:
    """−2 log of the likelihood of an emission's rows, averaged over a Gaussian position."""
    dims = len(mean)
    information = fitted.linear.information[emission, :dims, :dims]
    pull, step = (
        fitted.linear.gradient[emission, :dims],
        mean - fitted.tracks.point[emission, :dims],
    )
    # χ²(mean) − gᵀ·(P⁻¹ + A)⁻¹·g + log |I + P·A|, with g the gradient at the mean
    gradient, widened = pull - information @ step, np.eye(dims) + covariance @ information
    eased = gradient @ np.linalg.lstsq(widened, covariance @ gradient)[0]
    return float(step @ (information @ step - 2 * pull) - eased + np.linalg.slogdet(widened)[1])


def _between(fitted: Fitted, track: int, time: float) -> tuple[Array, Array]:
    """A track's position at any time, from the emissions to either side, and its covariance."""
    tracks, dims = fitted.tracks, fitted.tracks.velocity.shape[1]
    first, last = tracks.first[track], tracks.last[track]
    after = first + np.searchsorted(tracks.time[first : last + 1], time)
    ends = np.unique(np.clip([after - 1, after], first, last))
    mean, covariance = state_at(fitted, ends[0], time, tracks.noise[ends[-1]])
    for emission in ends[1:]:
        other, doubt = state_at(fitted, emission, time, tracks.noise[emission])
        gain = covariance @ np.linalg.pinv(covariance + doubt, hermitian=True)
        mean, covariance = mean + gain @ (other - mean), gain @ doubt
    return mean[:dims], covariance[:dims, :dims]
