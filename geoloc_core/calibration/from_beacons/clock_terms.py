"""All clocks as unknowns of one linear model:

    error(t) = offset + drift · phase(t) + Σ jumps before t + wander(t)

The wander is a cubic spline on knots that all clocks share. Its second differences have the
variance q·h³, as they would if the rate were a random walk of intensity q. A ping touches four
neighbouring knots, so the wander's equations are block tridiagonal, and time is linear in the run.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.clock_filter import KINK, QUARTZ
from geoloc_core.calibration.from_beacons.clock_history import History, Series, pooled_intensities
from geoloc_core.calibration.from_beacons.rough_clocks import RoughClocks

KNOTS_IN_A_BLOCK = 3
# Knots times sensors squared, which bounds the memory at about 300 MB.
_BUDGET = 1.5e6
_READINGS_A_KNOT, _USUAL_KNOTS = 6, 100
# A prior much stiffer than this, against the data, would drown them in rounding.
_STIFFEST = 1e10
# A jump can hide in wander, and wander can pass for jumps, so both ways are tried.
_RETRIED = np.array([1e-2, 1.0, 1e2])
# Readings by which one clock may show a jump later than another.
_BLUR = 3


class ClockTerms:
    """`steady` holds the offsets, the drifts and the jumps; `wander` goes knot by knot."""

    def __init__(self, rough: RoughClocks, sensor: Array, times: Array, travel: Array) -> None:
        """The arrays have one entry an arrival. `times` are those of the pings."""
        self.sensors, self.clock = np.unique(sensor, return_inverse=True)
        self.reference, self.times, self.travel = rough.reference, times, travel
        self.agrees = np.isin(self.sensors, rough.agreeing)
        order = np.lexsort((times, self.clock))
        self.rows = np.split(order, np.cumsum(np.bincount(self.clock))[:-1])
        self.start, self.span = times.min(), max(np.ptp(times), np.ptp(travel), 1e-6)

        clocks = [rough.clocks[index] for index in self.sensors]
        self.series = [clock.series for clock in clocks]
        self.histories = [clock.history for clock in clocks]
        self._pool()
        self.knots = self._knots()
        self.wander = np.zeros((self.knots + 3) * len(self))
        self._splines = self.wander_slopes(self.clock, times)
        # The reference's wander is in all the others. Equal priors let the ensemble sort that out.
        if self.reference is not None and not self.agrees.all():
            self.intensities[:] = self.intensities.max()
        self.moments: list[Array] = [np.empty(0)] * len(self)
        self.steady = np.zeros(2 * len(self))
        self._restart(np.ones(len(self), dtype=bool))

    def __len__(self) -> int:
        return len(self.sensors)

    @property
    def errors(self) -> Array:
        """At each arrival."""
        return self.slopes[0] @ self.steady + self.slopes[1] @ self.wander

    @property
    def knot_times(self) -> Array:
        return self.start + np.linspace(0, self.span, self.knots + 1)

    def jumps_of(self, clock: int) -> slice:
        """Where they are in `steady`."""
        first = 2 * len(self) + sum(map(len, self.moments[:clock]))
        return slice(first, first + len(self.moments[clock]))

    def steady_slopes(self, clock: Array, times: Array, travel: Array | float) -> sparse.csr_array:
        rows, ones = np.arange(len(clock)), np.ones(len(clock))
        entries = [(ones, rows, clock), (self.phase(times + travel), rows, len(self) + clock)]
        for index, moments in enumerate(self.moments):
            for column, moment in enumerate(moments, self.jumps_of(index).start):
                after = rows[(clock == index) & (times >= moment)]
                entries.append((ones[after], after, np.full(len(after), column)))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array(
            (data, places), shape=(len(rows), self.jumps_of(len(self) - 1).stop)
        )

    def wander_slopes(self, clock: Array, times: Array) -> sparse.csr_array:
        basis = self.basis(times).tocoo()
        places = basis.row, basis.col * len(self) + clock[basis.row]
        return sparse.csr_array((basis.data, places), shape=(len(clock), len(self.wander)))

    def basis(self, times: Array) -> sparse.csr_array:
        along = np.clip((times - self.start) / self.span, 0, 1) * self.knots
        return BSpline.design_matrix(along, np.arange(-3.0, self.knots + 4), 3)

    def bending(self) -> sparse.csr_array:
        """The map from `wander` to numbers whose prior is N(0, 1). Its two ends are held."""
        spacing, count = self.span / self.knots, self.knots + 3
        kinks = np.zeros((count, len(self)))
        for index, (series, history) in enumerate(zip(self.series, self.histories, strict=True)):
            for kink in np.flatnonzero(history.labels == KINK).tolist():
                rates = history.rates[[kink - 1, min(kink + 5, len(history.rates) - 1)]]
                knot = round((series.times[kink] - self.start) / spacing) + 1
                kinks[max(knot - 2, 1) : knot + 2, index] += (np.ptp(rates) * spacing) ** 2
        # A kink that most clocks share is one of the rest's, which the next review will show.
        if self.reference is not None:
            kinks[2 * np.count_nonzero(kinks, axis=1) > len(self)] = 0
        variances = self.intensities * spacing**3 + kinks
        noise = np.median([np.median(series.variances) for series in self.series])
        least = noise * self.knots / max(map(len, self.rows)) / _STIFFEST
        second = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(count - 2, count))
        ends = sparse.eye_array(count, format="csr")
        both = sparse.kron(
            sparse.vstack([ends[[0]], second, ends[[-1]]]), sparse.eye_array(len(self))
        )
        return sparse.csr_array(
            sparse.diags_array(np.maximum(variances, least).ravel() ** -0.5) @ both
        )

    def free_precisions(self) -> Array:
        """For `steady`: the prior's precision, or NaN where the evidence is to choose it."""
        held = self.agrees | (self.sensors == self.reference)
        drift = (QUARTZ * self.span / 2) ** -2
        own = [np.where(held, np.nan, precision) for precision in (0.0, drift)]
        return np.concatenate([*own, np.zeros(len(self.steady) - 2 * len(self))])

    def review(self, misses: Array, variances: Array, thorough: bool) -> Array:
        """Find each clock's history anew, given how far each arrival is from its ping's others.

        Returns which clocks' jumps have changed.
        """
        shared = self._shared_jumps()
        values, before = self.errors + misses - shared, list(self.moments)
        for index, rows in enumerate(self.rows):
            self.series[index] = Series(self.times[rows], values[rows], variances[rows])
            old = self.histories[index]
            tried = np.unique(old.intensity * _RETRIED) if thorough else np.array([old.intensity])
            self.histories[index] = History.of(self.series[index], tried, 1 - old.sound.mean())
        self._pool()
        changed = np.array(
            [not np.array_equal(self._moments(k), moments) for k, moments in enumerate(before)]
        )
        if shared.any():
            changed[:] = True
        if changed.any():
            self._restart(changed)
        return changed

    def _shared_jumps(self) -> Array:
        """At each arrival. Where most clocks seem to jump together, it is the rest that do."""
        shared = np.zeros(len(self.times))
        if self.reference is None:
            return shared
        # For each jump: the clock's last ping before it, its first after, the clock, and the size.
        left = np.array(
            [
                (*self.series[k].times[[max(first - _BLUR, 0), first]], k, size)
                for k, history in enumerate(self.histories)
                for first, size in zip(history.jumps, self.steady[self.jumps_of(k)], strict=True)
            ]
        ).reshape(-1, 4)
        first, last = np.array([series.times[[0, -1]] for series in self.series]).T
        while len(left):
            start, stop, clock, size = left.T
            same = (start <= stop[0]) & (stop >= start[0])
            steps = np.bincount(clock[same].astype(int), size[same], len(self))
            moments = np.full(len(self), np.median(stop[same]))
            moments[clock[same].astype(int)] = stop[same]
            steps = steps[(first < moments) & (last >= moments)]
            if 2 * np.count_nonzero(steps) > len(steps):
                shared += np.quantile(steps, 0.5, method="lower") * (
                    self.times >= moments[self.clock]
                )
            left = left[~same]
        return shared

    def phase(self, times: Array) -> Array:
        return 2 * (times - self.start) / self.span - 1

    def _moments(self, clock: int) -> Array:
        """Each jump is put just before the first ping that shows it."""
        jumps = self.histories[clock].jumps
        return self.series[clock].times[np.array([jumps - 1, jumps])].mean(axis=0)

    def _pool(self) -> None:
        self.intensities = np.zeros(len(self))
        for agrees in np.unique(self.agrees):
            own = np.flatnonzero(self.agrees == agrees)
            self.intensities[own] = pooled_intensities([self.histories[k] for k in own], agrees)

    def _knots(self) -> int:
        """Enough that the prior smooths the roughest clock, and the knots do not."""
        noise = np.median([np.median(series.variances) for series in self.series])
        most = max(map(len, self.rows))
        wanted: float = min(most // _READINGS_A_KNOT, _USUAL_KNOTS)
        for series, history in zip(self.series, self.histories, strict=True):
            if len(series.times) > 1 and (gap := np.diff(series.times).mean()) > 0:
                # A smoothing spline's bandwidth is (σ² · gap / q)^¼.
                wanted = max(wanted, self.span * (history.intensity / (noise * gap)) ** 0.25)
            if (history.labels == KINK).any():
                wanted = max(wanted, min(most / 2, 3 * _USUAL_KNOTS))
        wanted = min(wanted, 2 * most, _BUDGET / len(self) ** 2)
        return KNOTS_IN_A_BLOCK * (int(wanted) // KNOTS_IN_A_BLOCK + 2)

    def _restart(self, changed: Array) -> None:
        """Give these clocks their new jumps, at sizes that leave the next step small."""
        count = len(self)
        sizes = [self.steady[self.jumps_of(k)] for k in range(count)]
        for k in np.flatnonzero(changed).tolist():
            self.moments[k], sound = self._moments(k), self.histories[k].sound
            times, values = (part[sound] for part in self.series[k][:2])
            left = values - self.wander_slopes(np.full(len(times), k), times) @ self.wander
            is_free = not self.agrees[k] and self.sensors[k] != self.reference
            middle = self.phase(times).mean() if len(times) else 0.0
            line = [np.ones(len(times)), (self.phase(times) - middle) * is_free]
            design = np.column_stack([*line, times[:, None] >= self.moments[k]])
            fitted = np.linalg.lstsq(design, left, rcond=1e-6)[0]
            self.steady[[k, count + k]] = fitted[0] - fitted[1] * middle, fitted[1]
            sizes[k] = fitted[2:]
        self.steady = np.concatenate([self.steady[: 2 * count], *sizes])
        self.slopes = self.steady_slopes(self.clock, self.times, self.travel), self._splines
