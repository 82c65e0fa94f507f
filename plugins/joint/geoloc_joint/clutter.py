"""The density of false detections: an even background, repeats and echoes."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window
from geoloc_joint.echoes import PRIOR_COUNT, Echoes, pooled

_PROPOSAL_CLUTTER_SHARE = 0.4
_DOUBLE_SHARE = 2 / 3
# In crossing times.
_SILENCE = 1.0


def value_ranges(window: Window) -> Array:
    """For each type, the width of the interval over which its values are spread."""
    layout = window.layout
    ranges = np.ones(len(layout.free))
    for kind, period in enumerate(layout.periods):
        measured = ~np.isnan(layout.values[:, kind])
        if not measured.any():
            continue
        values = layout.values[measured, kind]
        values = np.sort(values % period if period else values)
        gaps, span = values[1:] - values[:-1], values[-1] - values[0]
        if period:
            span = min(span, period - gaps.max(initial=0))
        span *= (len(values) + 1) / max(len(values) - 1, 1)
        if kind == layout.clock:
            # Nobody may have been listening in a long silence, so it says nothing of the clutter.
            crossing = window.crossing_times.max(where=window.crossing_times < np.inf, initial=0)
            silences = np.maximum(gaps - _SILENCE * crossing, 0).sum() if crossing else 0
            span = max(span - silences * (len(values) + 1) / max(len(values) - 1, 1), crossing)
        ranges[kind] = min(
            span + 6 * np.sqrt(layout.variances[measured, kind].max()), period or np.inf
        )
    return ranges


class Clutter:
    """Learns the density at each row.

    A row just behind an arrival is poor evidence for a new event, as far as the window shows such
    rows to be common, and no further.
    """

    def __init__(self, window: Window, ranges: Array, echoes: bool) -> None:
        self._window = window
        self._volumes = np.where(np.isnan(window.layout.values), 1, ranges).prod(axis=1)
        clock = window.problem.clock
        self._echoes = (
            Echoes(window, float(ranges[clock])) if echoes and clock is not None else None
        )
        self.count = PRIOR_COUNT
        """The number of background detections, as of the last `learn`."""
        self.log_likelihood = 0.0
        """Of the stray rows, likewise."""

    def density_for_proposals(self, direct: Array) -> Array:
        """A low density, so that hidden events get a hearing. They must pass the learned one."""
        return np.log(self._background(~direct * _PROPOSAL_CLUTTER_SHARE)[0] / self._volumes)

    def learn(self, direct: Array) -> Array:
        """The log density at each row, given which rows are direct arrivals."""
        stray = ~direct
        strays = np.count_nonzero(stray)
        if self._echoes and 0 < strays < len(stray):
            expected, self.count = self._echoes.expected_counts(direct)
        else:
            expected, self.count = self._background(stray)
        density = np.log(expected / self._volumes)
        # The background's rate is integrated out, which is what the logarithm allows for.
        self.log_likelihood = density[stray].sum() - strays - np.log(self.count) / 2
        return density

    def doubles(self, members: Array, scores: Array, settled: Array) -> Array:
        """Events whose rows are mostly repeats of a better event's: one pulse, reported twice."""
        if not self._echoes or not self._echoes.twins.size:
            return np.zeros(len(members), dtype=bool)
        rank = np.append(np.where(settled, np.inf, -np.inf), 0)
        rank[members] = scores.argsort().argsort()[:, None]
        first, second = self._echoes.twins
        shadowed = np.zeros(len(rank), dtype=bool)
        shadowed[first[rank[first] < rank[second]]] = True
        shadowed[second[rank[second] < rank[first]]] = True
        return shadowed[members].sum(axis=1) > _DOUBLE_SHARE * (members >= 0).sum(axis=1)

    def _background(self, shares: Array) -> tuple[Array, float]:
        """Each row's sensor's expected count, and the total, from each row's share in it."""
        window = self._window
        counts = np.bincount(window.channel, shares, window.channels)
        count = float(counts.sum()) + PRIOR_COUNT
        return pooled(counts, count / (window.channels + window.silent))[window.channel], count
