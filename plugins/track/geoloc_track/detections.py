"""Unlabelled rows, sorted so that a track can look up its next emission.

A *slot* is a run of rows, of which one emission has at most one. With arrival times it is all that
one channel heard, in order of time. Otherwise the rows come in *scans*, one for each time or
labelled event, and it is one channel's rows in one scan.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array, Problem
from geoloc_track.model import free_clock, moments

# Rows to each side, whose spacing gives the local rate of arrivals.
_NEIGHBOURS = 12
USUAL_PD = 0.85
# Log odds, beyond the log of the number of events that the prior allows for.
_CONVINCING = 7.0


class Rows(NamedTuple):
    """As the kernel takes them."""

    values: Array
    variances: Array
    times: Array
    """Shape (rows, 1): of arrival, or else of measurement; −∞ if there is neither."""
    places: Array
    log_densities: Array
    """Of rows that belong to no track, at each row's values."""
    taken: Array
    periods: Array
    ranges: Array
    """Over which each type's clutter is spread; 1 for arrival times, which have a rate."""
    offsets: Array
    """For each type, where its offset stands in a state, or -1."""
    clock: int
    span: float
    """The longest that a signal takes across the array."""


class Detections:
    """The rows of one recording, which share one origin."""

    def __init__(self, problem: Problem) -> None:
        clock = free_clock(problem)
        arrivals = np.full(len(problem), np.nan) if clock is None else problem.values[:, clock]
        times = np.nan_to_num(moments(problem), nan=-np.inf)
        channel = _channels(problem)
        self.in_scans = problem.labelled or bool(np.isnan(arrivals).all())
        scan = _scans(problem, times) if self.in_scans else np.zeros(len(problem), dtype=np.int64)
        slot = np.unique(scan * (channel.max() + 1) + channel, return_inverse=True)[1]
        self.order = np.lexsort((*problem.values.T, times, slot))
        """For each row here, its row in the problem that was given."""
        self.problem = problem = problem.take(self.order)
        self.slot, self.scan, self.channel = slot[self.order], scan[self.order], channel[self.order]
        self.edges = np.searchsorted(self.slot, np.arange(self.slot[-1] + 2))
        """Slot s has the rows from `edges[s]` up to `edges[s + 1]`."""
        times = times[self.order]
        self._keys = _keys(self.slot, times)
        self.scan_edges = np.searchsorted(self.scan[self.edges[:-1]], np.arange(self.scan[-1] + 2))
        self.scan_times = np.minimum.reduceat(
            np.where(times > -np.inf, times, np.inf), self.edges[self.scan_edges[:-1]]
        )
        self.scan_times[np.isinf(self.scan_times)] = 0.0
        self.untimed = np.isnan(arrivals[self.order][self.edges[:-1]])
        """Which slots have no arrival times."""
        known = times[times > -np.inf]
        self.duration = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        free, periods = np.array(problem.free), problem.readings.periods
        span = 0.0 if clock is None else problem.arrival_span
        ranges = np.fmax.reduce(problem.values) - np.fmin.reduce(problem.values)
        ranges = np.where(periods > 0, periods, ranges + 20 * np.fmax.reduce(problem.sigmas))
        if clock is not None:
            ranges[clock] = span if self.in_scans else 1.0
        self.rows = Rows(
            problem.values,
            problem.sigmas**2,
            times[:, None].copy(),
            np.ascontiguousarray(problem.coordinates),
            np.zeros(len(problem)),
            np.zeros(len(problem), dtype=bool),
            problem.readings.periods,
            np.nan_to_num(ranges, nan=1.0),
            np.where(free, 2 * problem.dims + np.cumsum(free) - 1, -1),
            -1 if clock is None else clock,
            span,
        )
        self.precision = 0.0 if clock is None else float(np.nanmedian(problem.sigmas[:, clock]))
        """The usual sigma of an arrival time."""
        self.spacing, self.rate = 1.0, 1.0
        """The usual time between a channel's free rows, or scans; and the rate of events."""
        self.pd = min(problem.pd or USUAL_PD, 0.99)
        self.learn_clutter()
        self.least_interval = self.spacing / 4
        """No emitter pings much oftener than rows come."""
        events = self.rate * (self.duration[1] - self.duration[0] + span)
        self.threshold = _CONVINCING + float(np.log(max(events, 1)))
        """The log odds that a track or a lone event needs."""

    def slots(self, scans: Array, times: Array) -> tuple[Array, Array]:
        """For each scan or time, its slots, padded with -1; and a row that stands for each."""
        first, stop = self.scan_edges[scans], self.scan_edges[scans + 1]
        slots = first[:, None] + np.arange((stop - first).max(initial=1))
        present = slots < stop[:, None]
        slots = np.where(present, slots, first[:, None])
        rows = self.edges[slots] if self.in_scans else self.first_after(slots, times[:, None])
        return np.where(present, slots, -1), np.minimum(rows, self.edges[slots + 1] - 1)

    def first_after(self, slots: Array, times: Array) -> Array:
        return np.searchsorted(self._keys, _keys(slots, times))

    def learn_clutter(self) -> None:
        """Take the rows that are still free as the clutter."""
        rows, problem = self.rows, self.problem
        free = np.flatnonzero(~rows.taken)
        counts = np.maximum(np.bincount(self.slot[free], minlength=len(self.untimed)), 1)
        length = self.duration[1] - self.duration[0] + rows.span
        rates = counts[self.slot].astype(float)
        if self.in_scans:
            self.spacing = length / max(len(self.scan_times) - 1, 1) or 1.0
            self.rate = float(counts.mean()) / self.spacing
        else:
            self.rate = float(np.mean(counts[~self.untimed])) / length
            start, stop = (np.searchsorted(free, self.edges[self.slot + end]) for end in (0, 1))
            place = np.searchsorted(free, np.arange(len(problem)))
            low, high = (
                np.maximum(place - _NEIGHBOURS, start),
                np.minimum(place + _NEIGHBOURS, stop),
            )
            times = np.append(np.nan_to_num(rows.times[free, 0], neginf=0.0), 0.0)
            # In a burst the rate is the burst's, and never less than the recording's.
            local = (high - low - 1) / (np.abs(times[high - 1] - times[low]) + rows.span / 2)
            timed = np.maximum(local, rates / length)
            self.spacing = float(np.median(1 / timed[~self.untimed[self.slot]]))
            stamped = np.maximum(timed * rows.span, 1)
            rates = np.where(
                self.untimed[self.slot], np.where(rows.times[:, 0] > -np.inf, stamped, rates), timed
            )
        rows.log_densities[:] = np.log(rates) - ~np.isnan(rows.values) @ np.log(rows.ranges)


def _keys(slots: Array, times: Array) -> Array:
    """Complex numbers sort by one part and then the other, and lose no digit of either."""
    keys = slots.astype(complex)
    keys.imag = times
    return keys


def _channels(problem: Problem) -> Array:
    """A sensor has several if it reports against several references, or types on separate rows."""
    measured = ~np.isnan(problem.values)
    together = np.linalg.matrix_power(measured.T @ measured, measured.shape[1])
    family = together.argmax(axis=1)[measured.argmax(axis=1)] * 2
    if (clock := free_clock(problem)) is not None:
        family += measured[:, clock]
    keys = (problem.sensor * (problem.reference.max() + 2) + problem.reference + 1) * (
        family.max() + 1
    )
    return np.unique(keys + family, return_inverse=True)[1]


def _scans(problem: Problem, times: Array) -> Array:
    """Numbered in order of time."""
    label = np.unique(problem.group if problem.labelled else times, return_inverse=True)[1]
    earliest = np.full(label.max() + 1, np.inf)
    np.minimum.at(earliest, label, np.where(times > -np.inf, times, np.inf))
    return np.argsort(np.argsort(earliest, kind="stable"))[label]
