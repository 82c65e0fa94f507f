"""Tracks from raw measurements."""

from geoloc_track.estimator import Track

__all__ = ["Track"]
