"""Learning how hard each emitter manoeuvres: q ← q · misfit / freedom, which raises the evidence.

A run of echoes looks like a swerve. So q is first learned *stiff*, one for a track, with no stretch
counting for much more than the rest; that rejects what is far off. Then each stretch gets its own.

One unit is added to each track's misfit, so that q stops where the rows cease to show it. It would
otherwise fall to zero on a short or straight track, and promise too much.
"""

import numpy as np

from geoloc_core import Array
from geoloc_track.smoother import Smoothed
from geoloc_track.tracks import Tracks, medians

# Degrees of freedom: to each side of a gap, that make its stretch; and what the whole track's q
# counts for against them.
_STRETCH, _WHOLE_TRACK = 5.0, 2.0
# A stiff fit caps a stretch's misfit at this, for each degree of freedom. One in thirty is over it.
_STIFF = 2.0
# The greatest change of q in one step.
_STRIDE = 10.0


def likelier_noise(tracks: Tracks, smoothed: Smoothed, stiff: bool) -> Array:
    """The two level axes share their q."""
    noise, track = tracks.noise.copy(), tracks.track
    for axis in (0, *range(2, noise.shape[1])):
        axes = slice(axis, max(axis + 1, 2))
        counts = ~np.isnan(tracks.due) if axis == tracks.velocity.shape[1] else True
        freedom = np.clip(smoothed.freedom[:, axes].sum(axis=1), 0, 4) * counts + 1e-12
        misfit, own = smoothed.misfit[:, axes].sum(axis=1) * counts, noise[:, axis]
        along, whole = np.cumsum(freedom), np.bincount(track, freedom)
        nearby = tracks.nearby_sums(freedom, along, _STRETCH)
        usual = np.exp(np.bincount(track, freedom * np.log(own)) / whole)[track]
        if stiff:
            ratio = tracks.nearby_sums(misfit, along, _STRETCH) / (nearby + 1)
            capped = misfit / np.maximum(ratio / _STIFF, 1) * own / usual
            wanted = ((np.bincount(track, capped) + 1) / whole)[track]
        else:
            shown = misfit * own / usual + freedom / whole[track]
            wanted = (tracks.nearby_sums(shown, along, _STRETCH) + _WHOLE_TRACK) / (
                nearby + _WHOLE_TRACK
            )
        noise[:, axes] = (usual * wanted).clip(own / _STRIDE, own * _STRIDE)[:, None]
    return noise


def price_of_noise(tracks: Tracks, smoothed: Smoothed) -> Array:
    """For each gap, what a q above its track's usual one takes from twice the log evidence."""
    dims = tracks.velocity.shape[1]
    logs = np.log(tracks.noise[:, :dims])
    usual = np.column_stack([medians(tracks.track, own, len(tracks.first)) for own in logs.T])
    return (smoothed.freedom[:, :dims] * np.maximum(logs - usual[tracks.track], 0)).sum(axis=1)
