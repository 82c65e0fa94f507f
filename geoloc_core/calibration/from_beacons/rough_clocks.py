"""Clocks to within a few sigmas, however far apart they are and however they jump.

One sensor is the reference, once its own jumps are taken out: those that it makes against most of
its partners. The others join one by one. Each is filtered against the median of those before it,
and then times the pings that they missed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array
from geoloc_core.calibration.from_beacons.clock_filter import JUMP
from geoloc_core.calibration.from_beacons.clock_history import INTENSITIES, History, Series

_PARTNERS, _CANDIDATES = 4, 3
_LEAST_FOR_NOISE = 8
# In sigmas. Free clocks do not stay this close by chance.
_AGREEMENT = 30.0
_LEAST_AGREEING = 3
# Two jumps whose sizes differ by less than this share may be the same one.
_SAME_SIZE = 0.4


class Readings(NamedTuple):
    """One entry an arrival of a beacon."""

    emitted: Array
    """The arrival less its travel time, and less the emission time if that is known."""
    sigma: Array
    sensor: Array
    ping: Array
    times: Array | None
    """When the ping was sent, if a column says so."""
    is_absolute: bool
    """Whether the emission times are known."""

    @property
    def stamps(self) -> Array:
        return self.emitted if self.times is None else self.times

    def take(self, rows: Array) -> "Readings":
        emitted, sigma, sensor, ping = (part[rows] for part in self[:4])
        times = None if self.times is None else self.times[rows]
        return Readings(emitted, sigma, sensor, ping, times, self.is_absolute)


class RoughClock(NamedTuple):
    rows: Array
    series: Series
    history: History

    @property
    def typical(self) -> float:
        return float(np.median(self.series.values[self.history.sound]))

    @property
    def drift(self) -> float:
        return float(np.median(self.history.rates))


class RoughClocks(NamedTuple):
    clocks: dict[int, RoughClock]
    reference: int | None
    times: Array
    """When each row's ping was sent; NaN if it could not be tied in."""
    agreeing: list[int]
    """The sensors whose clocks stay together, and with the reference's."""

    @property
    def sound(self) -> Array:
        """Which rows agree with their clocks."""
        sound = np.zeros(len(self.times), dtype=bool)
        for clock in self.clocks.values():
            sound[clock.rows] = clock.history.sound
        return sound


def rough_clocks(readings: Readings, crossing: float) -> RoughClocks:
    """`crossing` is the time that a signal takes to cross the array."""
    if readings.is_absolute:
        clocks = _fit_all(readings, np.zeros(len(readings.ping)))
        agreeing = _agreeing(clocks, float(np.median(readings.sigma)))
        return RoughClocks(clocks, None, readings.stamps, agreeing)

    rough = _one_array(readings, crossing)
    # Arrays that share no ping are tied by having kept time all along, if each of them has.
    tried = np.isin(readings.sensor, list(rough.clocks))
    while rough.agreeing:
        tried |= np.bincount(readings.ping, ~tried)[readings.ping] < 2
        if not len(rows := np.flatnonzero(~tried)):
            break
        other = _one_array(readings.take(rows), crossing)
        tried |= np.isin(readings.sensor, np.array([other.reference, *other.clocks]))
        if len(other.agreeing) == len(other.clocks):
            rough.clocks.update({s: c._replace(rows=rows[c.rows]) for s, c in other.clocks.items()})
            rough.agreeing.extend(other.agreeing)
            rough.times[rows] = np.fmax(rough.times[rows], other.times)
    return rough


def keeps_time(listed: Array, readings: Readings, rough: RoughClocks) -> bool:
    """Whether the times that are `listed` for each row's ping are as good as the arrivals."""
    rows = np.unique(np.where(np.isnan(rough.times), -1, readings.ping), return_index=True)[1]
    rows = rows[~np.isnan(rough.times[rows])]
    if np.isnan(listed).any() or len(rows) < _LEAST_AGREEING:
        return False
    rows = rows[np.argsort(listed[rows])]
    apart = rough.times[rows] - listed[rows]
    misses = _local_misses(listed[rows], apart) if len(rows) >= _LEAST_FOR_NOISE else np.diff(apart)
    noise = np.median([np.median(clock.series.variances) for clock in rough.clocks.values()])
    return bool(np.quantile(np.abs(misses), 0.75) < 1.5 * np.sqrt(noise))


def _one_array(readings: Readings, crossing: float) -> RoughClocks:
    sigma = float(np.median(readings.sigma))
    shared = pd.Series(readings.sensor).groupby(readings.ping).transform("nunique") > 1
    busiest = shared.groupby(readings.sensor).sum().sort_values(ascending=False, kind="stable")
    rough = _joined(readings, busiest.index[:_CANDIDATES].tolist())
    ranked = [sensor for sensor in busiest.index.tolist() if sensor in rough.clocks]
    if not ranked:
        return rough
    if agreeing := _agreeing(rough.clocks, sigma):
        suitable = [sensor for sensor in ranked if sensor in agreeing]
    else:
        # A reference that runs fast stretches every travel time, as a wrong speed would.
        drifts = np.array([rough.clocks[sensor].drift for sensor in ranked])
        stretch = np.abs(drifts - np.median(drifts)) * crossing
        suitable = np.array(ranked)[stretch <= max(sigma / 10, stretch.min())].tolist()
    if rough.reference not in suitable:
        again = _joined(readings, suitable[:_CANDIDATES])
        rough = again if len(again.clocks) >= len(rough.clocks) else rough
        agreeing = _agreeing(rough.clocks, sigma)
    return rough._replace(agreeing=agreeing if rough.reference in agreeing else [])


def _joined(readings: Readings, candidates: list[int]) -> RoughClocks:
    sensor, ping = readings.sensor, readings.ping
    trials = {candidate: _own_jumps(readings, candidate) for candidate in candidates}
    # What the reference does, all the others seem to. So the steadiest is taken.
    reference = min(trials, key=lambda s: (np.isnan(trials[s][0]).mean().round(1), trials[s][1]))
    corrected = np.full(len(ping), np.nan)
    corrected[sensor == reference] = readings.emitted[sensor == reference] - trials[reference][0]

    known, waiting = np.zeros(ping.max() + 1, dtype=bool), sensor != reference
    while True:
        known[ping[~np.isnan(corrected)]] = True
        if not (shared := waiting & known[ping]).any():
            break
        rows = np.flatnonzero(sensor == np.bincount(sensor[shared]).argmax())
        clock = _fit(readings, rows, _medians(corrected, ping, rows))
        corrected[rows] = readings.emitted[rows] - _errors_at(clock, readings, rows)
        waiting[rows] = False

    # Now each can be set against all the others, the reference too.
    others, everything = np.full(len(ping), np.nan), np.arange(len(ping))
    for index in np.unique(sensor[~waiting]):
        own = sensor == index
        others[own] = _medians(np.where(own, np.nan, corrected), ping, everything[own])
    times = _medians(corrected, ping, everything)
    times = np.where(np.isnan(times), np.nan, times if readings.times is None else readings.times)
    return RoughClocks(_fit_all(readings, others), reference, times, [])


def _own_jumps(readings: Readings, candidate: int) -> tuple[Array, tuple[float, float]]:
    """How far it has jumped at each of its rows, or NaN where that is not known. And how rough it
    is against its best partner: the breaks, and the intensity.
    """
    sensor, ping, stamps = readings.sensor, readings.ping, readings.stamps
    rows = np.flatnonzero(sensor == candidate)
    shared = pd.Series(sensor[np.isin(ping, ping[rows]) & (sensor != candidate)]).value_counts()
    found, spans, roughness = [], [], []
    for partner in shared.index[:_PARTNERS]:
        theirs = np.where(sensor == partner, readings.emitted, np.nan)
        clock = _fit(readings, rows, _medians(theirs, ping, rows))
        sound = np.flatnonzero(clock.history.sound)
        roughness.append((float(np.sum(clock.history.labels >= JUMP)), clock.history.intensity))
        spans.append((stamps[clock.rows].min(), stamps[clock.rows].max()))
        for jump in clock.history.jumps:
            ends = stamps[clock.rows[[sound[sound < jump][-1], jump]]]
            margin = np.ptp(clock.series.times) / len(clock.rows)
            found.append((ends.min(), ends.max(), margin, clock.history.innovations[jump]))

    jumped, left = np.zeros(len(rows)), np.array(found).reshape(-1, 4)
    while len(left):
        start, stop, margin, size = left.T
        same = (start - margin <= stop[0] + margin[0]) & (stop + margin >= start[0] - margin[0])
        same &= np.abs(size - size[0]) <= _SAME_SIZE * abs(size[0])
        witnesses = sum(first <= stop[0] and last >= start[0] for first, last in spans)
        if same.sum() > 1 and 2 * same.sum() >= witnesses:
            first, last = sorted([start[same].max(), stop[same].min()])
            jumped += np.median(size[same]) * (stamps[rows] >= last)
            jumped[(stamps[rows] >= first) & (stamps[rows] <= last)] = np.nan
        left = left[~same]
    return jumped, min(roughness, default=(np.inf, np.inf))


def _medians(values: Array, ping: Array, rows: Array) -> Array:
    """For each of these rows, the median over its ping."""
    wanted = np.zeros(ping.max() + 1, dtype=bool)
    wanted[ping[rows]] = True
    used = wanted[ping]
    return pd.Series(values[used]).groupby(ping[used]).median()[ping[rows]].to_numpy()


def _fit_all(readings: Readings, others: Array) -> dict[int, RoughClock]:
    return {
        index: _fit(readings, np.flatnonzero(own := readings.sensor == index), others[own])
        for index in np.unique(readings.sensor[~np.isnan(others)]).tolist()
    }


def _fit(readings: Readings, rows: Array, others: Array) -> RoughClock:
    """`others` is what these rows should read, or NaN."""
    times = others if readings.times is None else readings.times[rows] + 0 * others
    order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
    rows, times, values = rows[order], times[order], readings.emitted[rows[order]] - others[order]
    sigma = np.sqrt(2) * readings.sigma[rows]
    if len(rows) >= _LEAST_FOR_NOISE:
        # A misplaced sensor is noisy until it is moved. Neighbours show that, whatever the clock.
        misses = _local_misses(times, values) / sigma[1:-1]
        sigma = sigma * max(MAD_TO_SIGMA * np.median(np.abs(misses)), 1)
    series = Series(times, values, sigma**2)
    # From wander that the whole run would barely show, to wander that each reading would.
    wander = INTENSITIES * np.ptp(times) ** 3 / np.median(sigma) ** 2
    telling = INTENSITIES[(wander > 1) & (wander < 100 * len(rows) ** 3)]
    return RoughClock(rows, series, History.of(series, np.append(0, telling[::5])))


def _local_misses(times: Array, values: Array) -> Array:
    """How far each value is from the line through its neighbours, scaled to its own noise."""
    share = (times[1:-1] - times[:-2]) / np.maximum(times[2:] - times[:-2], 1e-9)
    misses = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return misses / np.sqrt(1 + share**2 + (1 - share) ** 2)


def _errors_at(clock: RoughClock, readings: Readings, rows: Array) -> Array:
    """NaN for a row that could be on either side of a jump, or is wild."""
    history, stamps = clock.history, readings.stamps
    sound = np.flatnonzero(history.sound)
    errors, claims = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=int)
    pieces = np.split(sound, np.flatnonzero(history.labels[sound] == JUMP))
    for count, piece in enumerate(pieces if len(sound) else []):
        known, rate = stamps[clock.rows[piece]], history.rates[piece[-1]]
        inside = np.clip(stamps[rows], known.min(), known.max())
        own = (stamps[rows] >= inside) | (count == 0)
        own &= (stamps[rows] <= inside) | (count == len(pieces) - 1)
        course = np.interp(inside, known, history.errors[piece]) + rate * (stamps[rows] - inside)
        errors[own], claims = course[own], claims + own
    errors[claims > 1] = np.nan
    errors[np.searchsorted(rows, clock.rows)] = np.where(history.sound, history.errors, np.nan)
    return errors


def _agreeing(clocks: dict[int, RoughClock], sigma: float) -> list[int]:
    """The largest set of clocks that stay close to one of them, if it is large enough to tell."""
    clocks = {index: clock for index, clock in clocks.items() if clock.history.sound.any()}
    if not clocks:
        return []
    busiest = sorted(clocks.values(), key=lambda clock: -len(clock.rows))
    typical = np.array([clock.typical for clock in busiest])
    crowds = (np.abs(typical[:, None] - typical) < 10 * _AGREEMENT * sigma).sum(axis=1)
    # Seen from a reference that runs free, clocks agree by making the same error at the same time.
    centre, agreeing = busiest[crowds.argmax()], []
    course = centre.series.times[centre.history.sound], centre.history.errors[centre.history.sound]
    for index, clock in clocks.items():
        apart = clock.history.errors - np.interp(clock.series.times, *course)
        if np.abs(apart[clock.history.sound]).max() < _AGREEMENT * sigma:
            agreeing.append(index)
    return agreeing if len(agreeing) >= _LEAST_AGREEING else []
