"""What the rows' strengths say: an event's are loud, and fall with range.

    strength = the event's level − 20·log₁₀(range) + scatter

is weighed against strengths that are drawn, like clutter's, from those of the whole window. The
scatter is summed over a few values. So is the chance that strengths say nothing, as with unequal
gains, which bounds the harm that they can do.
"""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window

# Decibels: open ground, woodland and streets.
_SCATTERS = np.array([2.0, 4.0, 8.0])
_UNINFORMATIVE = 0.2
# In standard deviations of all strengths: how much louder an event's rows are expected to be.
_LOUDER = 0.5
# In array sizes. Nearer than this, the range is not known well enough to take its logarithm.
_NEAREST = 0.02


def log_loudness_ratios(window: Window, members: Array, points: Array) -> Array | float:
    strength = window.problem.strength
    if (
        strength is None
        or np.count_nonzero(~np.isnan(strength)) < 2
        or not (spread := np.nanstd(strength))
    ):
        return 0.0
    used = (members >= 0) & ~np.isnan(strength[members])
    count = np.maximum(used.sum(axis=1), 1)
    loudness = np.where(used, strength[members] - np.nanmean(strength), 0)
    ranges = np.linalg.norm(window.problem.coordinates[members] - points[:, None], axis=-1)
    levels = used * (loudness + 20 * np.log10(ranges + _NEAREST * window.area().size))
    # The rows' mean strength is as free as any row's. Their differences follow from the ranges.
    squares = (levels**2).sum(axis=1) - levels.sum(axis=1) ** 2 / count
    scatters = _SCATTERS[:, None] / spread
    variance = 1 + scatters**2 / count
    as_event = -squares / (2 * _SCATTERS[:, None] ** 2) - (count - 1) * np.log(scatters)
    as_event -= (
        (loudness.sum(axis=1) / count / spread - _LOUDER) ** 2 / variance + np.log(count * variance)
    ) / 2
    as_clutter = -(loudness**2).sum(axis=1) / (2 * spread**2)
    ratios = np.logaddexp.reduce(as_event, axis=0) - np.log(len(_SCATTERS)) - as_clutter
    return np.logaddexp(
        np.log(_UNINFORMATIVE), np.log1p(-_UNINFORMATIVE) + ratios * used.any(axis=1)
    )
