"""Tracks from raw measurements."""

from geoloc_track.estimator import Track
from geoloc_track.streaming import TrackStream

__all__ = ["Track", "TrackStream"]
