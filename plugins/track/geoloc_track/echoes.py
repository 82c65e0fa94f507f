"""Echoes off one surface move as their emitter does, and make a track of their own."""

import numpy as np

from geoloc_track.detections import Detections
from geoloc_track.tracks import Tracks

# The share of a track's rows that, coming just after another's, makes it an echo.
_ECHOED = 0.7


def without_echoes(detections: Detections, tracks: Tracks) -> Tracks:
    if detections.in_scans:
        return tracks
    rows = np.flatnonzero((tracks.owner >= 0) & ~detections.untimed[detections.slot])
    track, times = tracks.track[tracks.owner[rows]], detections.rows.times[rows, 0]
    count = len(tracks.first)
    intervals = np.nan_to_num(tracks.intervals, nan=np.inf)
    soon = np.diff(times) < np.minimum(intervals[track[:-1]] / 4, detections.rows.span)
    after = soon & (np.diff(detections.slot[rows]) == 0) & (np.diff(track) != 0)
    pairs, counts = np.unique(track[1:][after] * count + track[:-1][after], return_counts=True)
    echo, source = np.divmod(pairs, count)
    sizes = np.bincount(track, minlength=count)
    # Two emitters with one interval can keep in step too, but are heard as well as each other.
    is_echo = (counts > _ECHOED * sizes[echo]) & (sizes[echo] < sizes[source])
    # Some of its emissions may have strayed into the emitter's own track.
    strays = tracks.gaps < np.minimum(tracks.shortest[tracks.track] / 2, detections.rows.span)
    return tracks.take(~np.isin(tracks.track, echo[is_echo]) & ~strays).in_order()
