"""One window of unlabelled detections, laid out for association."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, least_by, number_rows
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import subkernel
from geoloc_core.numerics.predictions import linearise, predict
from geoloc_core.numerics.search_bounds import Footprint, footprint

# A ratio of speeds. Air from -20 °C to 40 °C spans 1.11, and P over S is at least √2.
_OTHER_WAVE = 1.2
# In array sizes: how far off an emitter may be, for its two waves to be tried together.
_FURTHEST_TWO_WAVES = 3.0


class Layout(NamedTuple):
    """A window's rows as kernels take them: sorted by channel, then site, then arrival time."""

    values: Array
    variances: Array
    periods: Array
    free: Array
    site: Array
    """The site of each row."""

    site_rows: Array
    """Site s has the rows from `site_rows[s]` up to `site_rows[s + 1]`."""

    channel_sites: Array
    """Likewise, the sites of each channel."""

    clock: int
    """The column of arrival times, or -1."""

    clock_variances: Array
    """Each site's greatest variance of arrival time; infinite if one of its rows has no time."""


class Window:
    """Detections grouped into *channels*, each of which hears an event at most once.

    A channel is a sensor, unless that sensor reports against several references, or reports
    different types or waves on separate rows. A *site* is a channel at one position, so rows of one
    site share their predictions. The order depends on neither names nor the order of the input.
    """

    def __init__(self, problem: Problem) -> None:
        cure = "Add a window column that splits them."
        limits.enforce(len(problem), limits.WINDOW_ROWS, "measurements in one window", cure)
        places = number_rows(*problem.sites.varying())
        channel = _channels(problem, places)
        site = number_rows(channel, places)
        clock = [] if problem.clock is None else [problem.values[:, problem.clock]]
        self.rows = np.lexsort((*problem.values.T, *clock, site))
        """For each row here, its row in the problem that was given."""
        self.problem = problem.take(self.rows)
        self.channel, site = channel[self.rows], site[self.rows]
        self.channels = int(self.channel[-1]) + 1
        limits.enforce(self.channels, limits.WINDOW_SENSORS, "sensors in one window", cure)
        self.channel_rows = np.searchsorted(self.channel, np.arange(self.channels + 1))
        site_rows = np.searchsorted(site, np.arange(site[-1] + 2))
        self.sites = self.problem.sites.take(site_rows[:-1])
        self.measures = np.logical_or.reduceat(
            ~np.isnan(self.problem.values), self.channel_rows[:-1]
        )
        """Shape (channels, types): what each channel reports."""
        variances = self.problem.sigmas**2
        timed = np.full(len(site), np.nan) if problem.clock is None else variances[:, problem.clock]
        self.layout = Layout(
            self.problem.values,
            variances,
            self.problem.readings.periods,
            np.array(problem.free),
            site,
            site_rows,
            np.searchsorted(site_rows, self.channel_rows),
            -1 if problem.clock is None else problem.clock,
            np.maximum.reduceat(np.where(np.isnan(timed), np.inf, timed), site_rows[:-1]),
        )

    @cached_property
    def _area(self) -> Footprint:
        return footprint(self.problem, np.arange(len(self.problem))[None])

    def area(self, count: int = 1) -> Footprint:
        """The whole array's footprint, once for each of `count` hypotheses."""
        return self._area.take(np.zeros(count, dtype=int))

    @cached_property
    def times(self) -> Array:
        """Each row's arrival time, or NaN."""
        clock = self.problem.clock
        return (
            np.full(len(self.rows), np.nan) if clock is None else self.layout.values[:, clock] + 0
        )

    @cached_property
    def crossing_times(self) -> Array:
        """Shape (channels, channels): how far apart one event's noise-free arrivals can be."""
        problem = self.problem
        if problem.clock is None:
            return np.full((self.channels, self.channels), np.inf)
        kind, first = problem.measurements[problem.clock], self.channel_rows[:-1]
        homes = problem.sites.take(first)
        between = kind.predict(homes.position[:, None], homes)
        moved = kind.predict(homes.position[self.channel], problem.sites)
        wander = np.fmax.reduceat(moved, first)
        lag = np.zeros(())
        if self.has_two_waves:
            slowness = 1 / homes["speed"]
            lag = np.abs(slowness - slowness[:, None]) * _FURTHEST_TWO_WAVES * self._area.size
        crossing = np.fmax(between, between.T) + wander + wander[:, None] + lag
        return np.where(np.isnan(crossing), np.inf, crossing)

    @cached_property
    def pair_sigmas(self) -> Array:
        """Shape (channels, channels): the greatest noise of a difference of arrival times."""
        variances = np.fmax(self.layout.variances[:, self.layout.clock], 0)
        noise = np.maximum.reduceat(variances, self.channel_rows[:-1])
        return np.sqrt(noise + noise[:, None])

    @cached_property
    def by_time(self) -> Array:
        """The rows in order of channel, and then of arrival time."""
        return np.lexsort((self.times, self.channel))

    @cached_property
    def has_two_waves(self) -> bool:
        return self.problem.clock is not None and bool(wave_types(self.problem).any())

    def predict(self, coordinates: Array) -> Array:
        """Shape (types, points, sites)."""
        return predict(self.problem, self.sites, coordinates)

    def linearise(self, coordinates: Array) -> tuple[Array, Array]:
        """`predict`, and its slopes: shape (types, 3, points, sites)."""
        return linearise(self.problem, self.sites, coordinates)

    def restore(self, fixes: Fixes) -> Fixes:
        """Fixes for `self.problem`, with their rows back in the order that was given."""
        back = np.argsort(self.rows)
        return evolve(
            fixes, assignment=fixes.assignment[back], row_residuals=fixes.row_residuals[back]
        )

    @cached_property
    def silent(self) -> int:
        """How many sensors were listening, but heard nothing at all."""
        problem = self.problem
        told = problem.listening is not None and not np.isnan(problem.listening).all()
        listening = int(np.nanmin(problem.listening)) if told else problem.listed_sensors  # type: ignore[arg-type]
        return max(
            listening - len({*problem.sensor.tolist(), *problem.reference.tolist()} - {-1}), 0
        )

    @cached_property
    def reported(self) -> list[list[int]]:
        """`measures` as the columns of each channel."""
        return [[i for i, seen in enumerate(row) if seen] for row in self.measures.tolist()]

    @cached_property
    def homes(self) -> Array:
        """Each channel's place, in search coordinates."""
        return self.problem.coordinates[self.channel_rows[:-1]]

    def chunks(self, count: int) -> list[slice]:
        """Slices of `count` points whose predictions fit in the processor's cache."""
        step = max(16, 16_384 // (len(self.layout.site_rows) - 1))
        return [slice(start, start + step) for start in range(0, count, step)]


def solve_windows(problem: Problem, solve: Callable[[Problem], Fixes]) -> Fixes:
    """Apply `solve` to each window in turn, and unite the fixes.

    A labelled event is searched as a window with one emitter and its own sensors, and always
    gets its row.
    """
    parts = []
    for rows in problem.groups():
        part = problem if len(rows) == len(problem) else problem.take(rows)
        fixes = solve(
            evolve(part, count=1, listed_sensors=0, listening=None) if problem.labelled else part
        )
        if problem.labelled and not len(fixes):
            fixes = Fixes.failed(part, np.array([0]), "no position explains these rows")
        parts.append((rows, fixes))
    return Fixes.join(problem, parts)


@subkernel
def first_at_least(values: Array, column: int, start: int, stop: int, least: float) -> int:
    """Binary search in the sorted rows `start` to `stop` of one column."""
    while start < stop:
        middle = (start + stop) // 2
        if values[middle, column] < least:
            start = middle + 1
        else:
            stop = middle
    return start


@subkernel
def rows_in_gate(
    values: Array, column: int, start: int, stop: int, earliest: float, latest: float
) -> tuple[int, int]:
    """The run of the sorted rows `start` to `stop` whose value in one column is inside a gate."""
    start = end = first_at_least(values, column, start, stop, earliest)
    while end < stop and values[end, column] <= latest:
        end += 1
    return start, end


def wave_types(problem: Problem) -> Array:
    """Number the rows by speed, where those are as far apart as a P and an S wave's."""
    if "speed" not in problem.sites or not np.ndim(speeds := problem.sites["speed"]):
        return np.zeros(len(problem), dtype=np.int64)
    distinct, index = np.unique(np.nan_to_num(speeds, nan=np.nanmin(speeds)), return_inverse=True)
    return np.cumsum(np.append(0, distinct[1:] > _OTHER_WAVE * distinct[:-1]))[index]


def _channels(problem: Problem, places: Array) -> Array:
    measured = ~np.isnan(problem.values)
    together = np.linalg.matrix_power(measured.T @ measured, measured.shape[1])
    keys = [problem.reference, together.argmax(axis=1)[measured.argmax(axis=1)]]
    if problem.clock is not None:
        keys.append(wave_types(problem))
    else:
        # Each time is a fresh look at the same emitters, unless it only tells apart the
        # detections of one scan by fixed sensors.
        stations = number_rows(problem.sensor, *problem.coordinates.T).max() + 1
        moving, repeated = (
            stations > len(set(problem.sensor.tolist())),
            number_rows(problem.time).max() + 1 < len(problem),
        )
        keys += [problem.time] * bool(moving or repeated or problem.count == 1)
        keys += list(problem.coordinates.T) * bool(moving)
    identity = number_rows(problem.sensor, *keys)
    place = least_by(identity, number_rows(places, *keys[1:]))
    return number_rows(place, identity)
