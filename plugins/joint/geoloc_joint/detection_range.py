"""Which sensors hear an event, when no Pd is given.

A quiet event is heard by its nearest sensors and missed by the rest, which one Pd for all would
count heavily against it. A chance alignment of clutter has no such pattern.
"""

from functools import lru_cache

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
    apart = window.homes - points[:, None]
    order = np.einsum("eci,eci->ec", apart, apart).argsort(axis=1)
    hits = (members[np.arange(len(members))[:, None], order] >= 0).cumsum(axis=1)
    inside, outside = _log_probabilities(window.channels, window.silent)
    cuts = np.arange(window.channels)
    terms = inside[cuts, hits] + outside[cuts, hits[:, -1:] - hits]
    peak = terms.max(axis=1)
    return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1) / window.channels)


@lru_cache(maxsize=8)
def _log_probabilities(channels: int, silent: int) -> tuple[Array, Array]:
    """Of one pattern on each side of the detection range, by k - 1 and the number of hits."""
    near, hits = np.arange(1, channels + 1)[:, None], np.arange(channels + 1)
    far = channels + silent - near
    return (
        betaln(hits + _WITHIN[0], (near - hits).clip(0) + _WITHIN[1]) - betaln(*_WITHIN),
        betaln(hits + _BEYOND[0], (far - hits).clip(0) + _BEYOND[1]) - betaln(*_BEYOND),
    )
