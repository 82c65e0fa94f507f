"""Repeats and echoes: the part of the clutter that trails direct arrivals.

Each direct arrival may be repeated within its own noise, and trails echoes at exponentially
distributed delays: early ones a few sigmas behind, and late ones at a learned scale. Their numbers,
that scale and the background's rate are fitted together by expectation-maximisation.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, subkernel

# Jeffreys' prior for a Poisson rate: half a detection more than were seen.
PRIOR_COUNT = 0.5
# Each sensor's rate is drawn toward the array's as if by this many detections.
_POOLING = 4.0
_EM_STEPS = 3
_ROOT_TAU = float(np.sqrt(2 * np.pi))
_EARLY_SIGMAS = 4.0
_ECHO_LIFETIMES = 8.0
# Decibels by which an echo may pass for louder than its parent.
_LOUDNESS_BLUR = 3.0
# At the outset, the stray rows' shares of repeats, early echoes and late echoes.
_FIRST_SHARES = np.array([0.2, 0.1, 0.4])


class Arrivals(NamedTuple):
    """A window's rows, sorted by channel and then time."""

    times: Array
    sigmas: Array
    power: Array
    """exp(strength / `_LOUDNESS_BLUR`), or NaN."""
    channel: Array


class Echoes:
    def __init__(self, window: Window, duration: float) -> None:
        self._order = order = window.by_time
        strength, sigmas = window.problem.strength, window.problem.sigmas[:, window.layout.clock]
        power = np.full(len(order), np.nan)
        if strength is not None:
            power = np.exp(((strength - np.fmax.reduce(strength)) / _LOUDNESS_BLUR).clip(-700))
        self._arrivals = Arrivals(
            window.times[order], sigmas[order], power[order], window.channel[order]
        )
        shortest, longest = _EARLY_SIGMAS * float(np.fmax.reduce(sigmas)), duration / 8
        first = max(min(float(window.crossing_times.max()) / 10, longest), shortest)
        self._scales = duration, shortest, longest, first
        self._channels, self._sensors = window.channels, window.channels + window.silent
        self.twins = _twins(window, order)
        """Shape (2, pairs): rows of one channel that agree within their noise."""

    def expected_counts(self, direct: Array) -> tuple[Array, float]:
        """The clutter's density at each row times the duration, and the background's count."""
        rows, arrivals = len(direct), np.count_nonzero(direct)
        rates = _FIRST_SHARES * ((rows - arrivals) / arrivals)
        work, counts = np.zeros((5, rows)), np.zeros(self._channels)
        count = _fit(
            self._arrivals, direct[self._order], self._scales, self._sensors, rates, counts, work
        )
        expected = np.empty(rows)
        expected[self._order] = work[4]
        return expected, count


def pooled(counts: Array, mean: float) -> Array:
    """A sensor's expected count of background rows, from its own and the array's mean."""
    return mean * (counts + _POOLING) / (mean + _POOLING)


_pooled = subkernel(pooled)


def _twins(window: Window, order: Array) -> Array:
    values, reach = window.layout.values[order], 2 * window.problem.sigmas[order]
    times, channel, clock = window.times[order], window.channel[order], window.layout.clock
    first, found = np.arange(len(order)), [np.empty((2, 0), dtype=int)]
    for lag in range(1, len(order)):
        first = first[first + lag < len(order)]
        close = times[first + lag] - times[first] < reach[first, clock]
        first = first[close & (channel[first + lag] == channel[first])]
        if not len(first):
            break
        alike = first[~(np.abs(values[first + lag] - values[first]) > reach[first]).any(axis=1)]
        found.append(order[np.array([alike, alike + lag])])
    return np.concatenate(found, axis=1)


@subkernel
def _fit(
    arrivals: Arrivals,
    direct: Array,
    scales: tuple[float, float, float, float],
    sensors: int,
    rates: Array,
    counts: Array,
    work: Array,
) -> float:
    """`rates` are each arrival's mean number of repeats, early echoes and late echoes.

    `work` (5, rows) and `counts` (channels) begin as zeros. The result is left in `work[4]`.
    """
    times, sigmas, power, channel = arrivals
    duration, shortest, longest, lifetime = scales
    repeats, early, decay, background, total = work[0], work[1], work[2], work[3], work[4]
    rows, parents, count = len(times), 0, 0.0
    for row in range(rows):
        parents += direct[row]
        background[row] = not direct[row]
        # A repeat may come before its parent too.
        other = row + 1
        while other < rows and channel[other] == channel[row]:
            delay = times[other] - times[row]
            if not delay < shortest:
                break
            for parent, child in ((row, other), (other, row)):
                scaled = delay / sigmas[parent]
                if direct[parent] and scaled < 4:
                    repeats[child] += np.exp(-scaled * scaled / 2) / (sigmas[parent] * _ROOT_TAU)
            other += 1

    for step in range(_EM_STEPS + 1):
        count = PRIOR_COUNT
        for index in range(len(counts)):
            counts[index] = 0.0
        for row in range(rows):
            counts[channel[row]] += background[row]
            count += background[row]
        repeated = soon = later = delays = 0.0
        for row in range(rows):
            decay[row] = np.exp((times[row - 1] - times[row]) / lifetime) if row else 0.0
            if direct[row] and 0 < step < _EM_STEPS:
                continue
            late, lateness, density, parent = 0.0, 0.0, 1 / lifetime, row - 1
            while parent >= 0 and channel[parent] == channel[row]:
                delay, density = times[row] - times[parent], density * decay[parent + 1]
                if not delay < _ECHO_LIFETIMES * lifetime:
                    break
                if direct[parent] and delay > 0:
                    # Echoes are the quieter, so that half of all strengths is twice as dense.
                    share = 2 * power[parent] / (power[parent] + power[row])
                    share = 1.0 if np.isnan(share) else share
                    late += share * density
                    lateness += share * density * delay
                    scale = _EARLY_SIGMAS * sigmas[parent]
                    if step == 0 and delay < 2 * _ECHO_LIFETIMES * scale:
                        early[row] += share * np.exp(-delay / scale) / scale
                parent -= 1
            even = _pooled(counts[channel[row]], count / sensors)
            trailing = rates[0] * repeats[row] + rates[1] * early[row] + rates[2] * late
            total[row] = even + duration * trailing
            if not direct[row]:
                background[row], weight = even / total[row], duration / total[row]
                repeated += weight * rates[0] * repeats[row]
                soon += weight * rates[1] * early[row]
                later += weight * rates[2] * late
                delays += weight * rates[2] * lateness
        rates[0], rates[1], rates[2] = repeated / parents, soon / parents, later / parents
        lifetime = max(min((delays + lifetime) / (later + 1), longest), shortest)
    return count
