"""Which sensors hear an event, when no Pd is given.

A quiet event is heard by its nearest sensors and missed by the rest, which one Pd for all would
count heavily against it. A chance alignment of clutter has no such pattern.
"""

import numpy as np
from scipy.special import betaln

from geoloc_core import Array
from geoloc_core.numerics import Window

# Beta priors on Pd, as (hits, misses): high within detection range, and low beyond it.
_WITHIN, _BEYOND = (9.0, 1.0), (1.0, 9.0)


def log_detection_pattern(window: Window, members: Array, points: Array) -> Array:
    """The probability of each event's hits and misses, if it carries to its k nearest sensors.

    k is summed out, and so is Pd on either side of it. Silent sensors count as the furthest.
    """
    distances = np.linalg.norm(window.homes - points[:, None], axis=-1)
    heard = np.take_along_axis(members >= 0, np.argsort(distances, axis=1), axis=1)
    hits, near = np.cumsum(heard, axis=1), np.arange(1, window.channels + 1)
    far_hits: Array = hits[:, -1:] - hits
    far = window.channels + window.silent - near
    inside = betaln(hits + _WITHIN[0], near - hits + _WITHIN[1]) - betaln(*_WITHIN)
    outside = betaln(far_hits + _BEYOND[0], far - far_hits + _BEYOND[1]) - betaln(*_BEYOND)
    return np.logaddexp.reduce(inside + outside, axis=1) - np.log(window.channels)
