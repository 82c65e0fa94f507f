"""The density of false detections: an even background, repeats and echoes."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, kernel

# Jeffreys' prior for a Poisson rate: half a detection more than were seen.
_PRIOR_COUNT = 0.5
# Each sensor's rate is drawn toward the array's as if by this many detections.
_POOLING = 4.0
_PROPOSAL_CLUTTER_SHARE = 0.4
_EM_STEPS = 3
_EARLY_SIGMAS = 4.0
_DOUBLE_SHARE = 2 / 3
_ECHO_LIFETIMES = 8.0
# In crossing times.
_SILENCE = 1.0
# Decibels by which an echo may pass for louder than its parent.
_LOUDNESS_BLUR = 3.0


def value_ranges(window: Window) -> Array:
    """For each type, the width of the interval over which its values are spread."""
    layout = window.layout
    ranges = np.ones(len(layout.free))
    for kind, period in enumerate(layout.periods):
        measured = ~np.isnan(layout.values[:, kind])
        if not measured.any():
            continue
        values = np.sort(
            layout.values[measured, kind] % period if period else layout.values[measured, kind]
        )
        span = (
            period - np.diff(values, append=values[0] + period).max() if period else np.ptp(values)
        )
        span *= (len(values) + 1) / max(len(values) - 1, 1)
        if kind == layout.clock:
            # Nobody may have been listening in a long silence, so it says nothing of the clutter.
            crossing = np.nan_to_num(window.crossing_times, posinf=0).max()
            silences = (np.diff(values) - _SILENCE * crossing).clip(0).sum() if crossing else 0
            span = max(span - silences * (len(values) + 1) / max(len(values) - 1, 1), crossing)
        ranges[kind] = min(
            span + 6 * np.sqrt(layout.variances[measured, kind].max()), period or np.inf
        )
    return ranges


class Clutter:
    """Learns the density at each row by expectation-maximisation.

    Each direct arrival may be repeated within its own noise, and trails echoes at exponentially
    distributed delays: early ones a few sigmas behind, and late ones at a learned scale.
    A row just behind an arrival is therefore poor evidence for a new event,
    as far as the window shows such rows to be common, and no further.
    """

    def __init__(self, window: Window, ranges: Array, echoes: bool) -> None:
        self._window = window
        self._volumes = np.where(np.isnan(window.layout.values), 1, ranges).prod(axis=1)
        self._timed = echoes and window.problem.clock is not None
        self.count = _PRIOR_COUNT
        """The number of background detections."""
        self.log_likelihood = 0.0
        """Of the stray rows, as of the last `learn`."""
        if self._timed:
            self._duration = ranges[window.layout.clock]
            self._order = np.lexsort((window.times, window.channel))
            strength = window.problem.strength
            self._strength = (
                np.full(len(self._order), np.nan) if strength is None else strength[self._order]
            )
            self._sigmas = window.problem.sigmas[self._order, window.layout.clock]

    def density_for_proposals(self, direct: Array) -> Array:
        """A low density, so that hidden events get a hearing. They must pass the learned one."""
        return np.log(self._background(~direct * _PROPOSAL_CLUTTER_SHARE) / self._volumes)

    def learn(self, direct: Array) -> Array:
        """The log density at each row, given which rows are direct arrivals."""
        stray = ~direct
        rate = self._background(stray)
        if self._timed and direct.any() and stray.any():
            rate = self._with_echoes(direct, stray, rate)
        density = np.log(rate / self._volumes)
        # The background's rate is integrated out, which is what the logarithm allows for.
        self.log_likelihood = density[stray].sum() - stray.sum() - np.log(self.count) / 2
        return density

    def doubles(self, members: Array, scores: Array, settled: Array) -> Array:
        """Events whose rows are mostly repeats of a better event's: one pulse, reported twice."""
        if not self._timed:
            return np.zeros(len(members), dtype=bool)
        rank = np.where(settled, np.inf, -np.inf)
        taken = members >= 0
        rank[members[taken]] = np.broadcast_to(
            np.argsort(np.argsort(scores))[:, None], members.shape
        )[taken]
        order, window = self._order, self._window
        shadowed = np.empty(len(order), dtype=bool)
        values, sigmas = window.layout.values[order], window.problem.sigmas[order]
        shadowed[order] = _shadowed(
            values, sigmas, window.layout.clock, window.channel[order], rank[order]
        )
        return (shadowed[members] & taken).sum(axis=1) > _DOUBLE_SHARE * taken.sum(axis=1)

    def _background(self, shares: Array) -> Array:
        """Each row's sensor's expected count, from each row's share in the background."""
        window = self._window
        counts = np.bincount(window.channel, shares, window.channels)
        self.count = counts.sum() + _PRIOR_COUNT
        mean = self.count / (window.channels + window.silent)
        return (mean * (counts + _POOLING) / (mean + _POOLING))[window.channel]

    def _with_echoes(self, direct: Array, stray: Array, background: Array) -> Array:
        window, order, arrivals = self._window, self._order, direct.sum()
        times, channel, parents = window.times[order], window.channel[order], direct[order]
        shortest, longest = _EARLY_SIGMAS * np.nanmax(self._sigmas), self._duration / 8
        lifetime = max(min(window.crossing_times.max() / 10, longest), shortest)
        # For each arrival, the mean number of repeats, early echoes and late echoes.
        rates = np.array([0.2, 0.1, 0.4]) * stray.sum() / arrivals
        trails = np.empty((4, len(order)))
        for step in range(_EM_STEPS + 1):
            trails[:, order] = (
                _trails(times, channel, parents, self._sigmas, self._strength, lifetime)
                * self._duration
            )
            total = background + rates @ trails[:3]
            if step == _EM_STEPS:
                break
            *counts, delays = trails @ (stray / total) * rates[[0, 1, 2, 2]]
            background, rates = (
                self._background(stray * background / total),
                np.array(counts) / arrivals,
            )
            lifetime = max(min((delays + lifetime) / (counts[2] + 1), longest), shortest)
        return total


@kernel
def _trails(
    times: Array, channel: Array, direct: Array, sigmas: Array, strength: Array, lifetime: float
) -> Array:
    """Each row's density of repeats, early echoes and late echoes, and the last times its delay."""
    trails = np.zeros((4, len(times)))
    for parent in np.flatnonzero(direct):
        for step in (-1, 1):
            row = parent + step
            reach = _ECHO_LIFETIMES * lifetime if step > 0 else 4 * sigmas[parent]
            while 0 <= row < len(times) and channel[row] == channel[parent]:
                delay = times[row] - times[parent]
                if not abs(delay) < reach:
                    break
                if abs(delay) < 4 * sigmas[parent]:
                    scaled = delay / sigmas[parent]
                    trails[0, row] += np.exp(-scaled * scaled / 2) / (
                        sigmas[parent] * np.sqrt(2 * np.pi)
                    )
                if delay > 0:
                    # Echoes are the quieter, so that half of all strengths is twice as dense.
                    louder = (strength[row] - strength[parent]) / _LOUDNESS_BLUR
                    share = 1.0 if np.isnan(louder) else 1 - np.tanh(louder / 2)
                    density = share * np.exp(-delay / lifetime) / lifetime
                    early = _EARLY_SIGMAS * sigmas[parent]
                    trails[1, row] += share * np.exp(-delay / early) / early
                    trails[2, row] += density
                    trails[3, row] += density * delay
                row += step
    return trails


@kernel
def _shadowed(values: Array, sigmas: Array, clock: int, channel: Array, rank: Array) -> Array:
    """Which rows agree, within their noise, with a row of higher rank at the same sensor."""
    shadowed = np.zeros(len(rank), np.bool_)
    for row in range(len(rank)):
        other = row + 1
        while other < len(rank) and channel[other] == channel[row]:
            if not values[other, clock] - values[row, clock] < 2 * sigmas[row, clock]:
                break
            if not (np.abs(values[other] - values[row]) > 2 * sigmas[row]).any():
                shadowed[row if rank[row] < rank[other] else other] |= rank[row] != rank[other]
            other += 1
    return shadowed
