"""From the fit to each sensor's entry in the calibration."""

from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve
from scipy import sparse

from geoloc_core.base.arrays import Array, in_three_dimensions, length
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.from_beacons.clock_records import clock_records
from geoloc_core.calibration.from_beacons.fitting import BeaconFit
from geoloc_core.calibration.from_beacons.pings import NodeArrival
from geoloc_core.calibration.from_beacons.posterior import Posterior, own_variances
from geoloc_core.calibration.from_events.storage import terms_data
from geoloc_core.calibration.sensor_entry import Move, SensorCalibration
from geoloc_core.io.json_documents import plain

_LEAST_FOR_NOISE = 8
_WILD = 10
_PROBABLE = 0.99
# In sigmas: about what is left of a wide tail, once an estimator has dropped the wild rows.
_KEPT_TAIL = 2.5
# Of the range. Nobody would calibrate on places that are known worse than this.
_WORST_REPORT = 0.01
# Of the time to cross the array. A row that is less sure than this does more harm than good.
_MOST_DOUBT = 0.05


class Summary:
    """Averages over the priors' widths, and takes the fit to that average."""

    def __init__(self, fit: BeaconFit) -> None:
        self.fit, self.averaged = fit, fit.averaged()
        self.posterior = Posterior.of(fit, self.averaged.covariance)
        self.misses, self.variances = fit.misses()
        problem, terms = fit.problem, fit.terms
        self.sensor = problem.sensor[fit.linear.row]
        self.shifts = in_three_dimensions(terms.by_station(fit.shared, "position")[:-1])
        self.listed = problem.frame.from_cartesian(np.nan_to_num(terms.stations.homes))
        self.found = self.listed + self.shifts / problem.frame.stretch(self.listed)

    @property
    def speed_factor(self) -> float:
        return float(np.exp(self.fit.shared[self.fit.terms.slices.get("speed", slice(0))].sum()))

    def is_sure(self, group: str) -> bool:
        """Whether a group of terms is all but certainly needed."""
        return self.averaged.probabilities.get(group, 0) > _PROBABLE

    def common(self, name: str) -> float:
        return float(self.fit.shared[self.fit.terms.slices.get(f"common:{name}", slice(0))].sum())

    def entries(self) -> dict[int, SensorCalibration]:
        fit, problem, clocks = self.fit, self.fit.problem, self._clocks()
        sensors = np.union1d(problem.sensor, problem.reference[problem.reference >= 0]).tolist()
        entries = {s: SensorCalibration(clock=clocks.get(s), moves=self._moves(s)) for s in sensors}
        for column, kind in enumerate(problem.measurements):
            measured = ~np.isnan(problem.values[:, column])
            stations = fit.stations[: 1 + kind.differential, measured]
            counts = np.bincount(stations.ravel() + 1, minlength=len(fit.terms.stations) + 1)[1:]
            biases = fit.terms.by_station(fit.shared, f"bias:{kind.name}")[:, 0]
            doubts = self._doubts(column, counts > 0)
            # A sensor that stood in several places is known by its busiest.
            for station in np.argsort(counts)[np.count_nonzero(counts == 0) :]:
                if (entry := entries.get(fit.terms.stations.sensor[station])) is not None:
                    entry.doubt[kind.name] = float(doubts[station] / kind.scale)
                    if column != problem.clock:
                        bias = biases[station] + self.common(kind.name)
                        entry.bias[kind.name] = float(bias / kind.scale)
            for sensor, noise in self.noises(column).items():
                entries[sensor].sigma[kind.name] = noise / kind.scale
        return {s: entry for s, entry in entries.items() if entry.clock or entry.bias}

    def noises(self, column: int) -> dict[int, float]:
        """By sensor, in SI units and radians; nothing if the rows are too few to show it."""
        fit, kind = self.fit, self.fit.problem.measurements[column]
        own = fit.linear.column == column
        if min(own.sum(), fit.freedom - fit.fitted) < _LEAST_FOR_NOISE:
            return {}
        # To an emitter anywhere else, the errors of the beacons' paths are noise.
        path = self.averaged.variances.get(f"path:{kind.name}", 0.0)
        direct = fit.direct * (1 + fit.noises[column].wide_share * (_KEPT_TAIL**2 - 1))
        variances = pd.Series((direct + path + self._shared_by_pings())[own])
        variances = variances.groupby(self.sensor[own]).median()
        if isinstance(kind, NodeArrival):
            variances += variances.median()
        return np.sqrt(variances).to_dict()

    def residuals(self, names: Array) -> pd.DataFrame:
        fit, problem, parts = self.fit, self.fit.problem, []
        for column, kind in enumerate(problem.measurements):
            own = fit.linear.column == column
            is_timed = fit.clocks and column == problem.clock
            when = (
                fit.clocks.times if fit.clocks and is_timed else problem.time[fit.linear.row[own]]
            )
            # Scaled so that each is as large as its own noise, whatever its ping absorbed.
            sizes = (self.misses * np.sqrt(fit.direct / self.variances))[own] / kind.scale
            points = {"sensor": names[self.sensor[own]], "time": when, "residual": sizes}
            parts.append(pd.DataFrame(points | {"type": f"{kind.name} ({kind.unit})"}))
        return pd.concat(parts)

    def uncertainty(self, names: Array) -> dict[str, Any]:
        fit, frame = self.fit, self.fit.problem.frame
        homes = np.where(fit.terms.stations.fixed[:, None], frame.cartesian(self.found), np.nan)
        terms = evolve(fit.terms, stations=evolve(fit.terms.stations, homes=homes))
        data = terms_data(terms, self.posterior.terms, frame, names)
        return plain(data | {"settles_places": self.is_sure("position")})

    @property
    def most_doubt(self) -> float | None:
        fit, column = self.fit, self.fit.problem.clock
        return (
            None if column is None else float(_MOST_DOUBT * fit.scales.spans(fit.problem)[column])
        )

    def _shared_by_pings(self) -> Array | float:
        """For each value, the variance that passed for its report's error, but is too large to be.

        Bearings that are taken by hand, for one, agree better with each other than with the truth.
        """
        fit, linear, places = self.fit, self.fit.linear, self.fit.places
        if not (reports := linear.column == len(fit.problem.measurements)).any():
            return 0.0
        ranges = length(
            places.points(np.empty(0))[linear.event] - fit.problem.coordinates[linear.row]
        )
        stated = np.nan_to_num(places.beacons.sigmas[places.beacon[linear.event]])
        credible = np.maximum(_WORST_REPORT * np.median(ranges), stated)
        excess = np.maximum(np.median(fit.direct[reports]) - credible**2, 0)
        return excess * (linear.own_slopes[:, :2] ** 2).sum(axis=1)

    def _clocks(self) -> dict[int, Clock]:
        fit = self.fit
        if fit.clocks is None or (column := fit.problem.clock) is None:
            return {}
        timed, kind = fit.linear.column == column, fit.problem.measurements[column]
        seen = self.misses[timed], self.variances[timed]
        elsewhere = isinstance(kind, NodeArrival)
        records = clock_records(
            fit.clocks, self.posterior, *seen, self.common(kind.name), elsewhere
        )
        # A sensor whose arrivals are mostly wild has no clock to speak of.
        typical = pd.Series(np.abs(seen[0])).groupby(self.sensor[timed]).median()
        most = max(self.most_doubt or 0, _WILD * typical.median())
        return {sensor: clock for sensor, clock in records.items() if typical[sensor] <= most}

    def _moves(self, sensor: int) -> tuple[Move, ...]:
        fit, frame, moves = self.fit, self.fit.problem.frame, []
        for station in np.flatnonzero(fit.terms.stations.sensor == sensor):
            if self.shifts[station].any():
                places = fit.problem.coordinates[fit.stations[0] == station]
                strays = length((places - self.listed[station]) * (1, 1, 0)).max(initial=0)
                moves.append(
                    Move(
                        listed=tuple(frame.positions(self.listed[station]).tolist()),
                        shift=tuple(self.shifts[station].tolist()),
                        within=float(max(1.5 * strays, length(self.shifts[station]) / 10)),
                    )
                )
        return tuple(moves)

    def _doubts(self, column: int, heard: Array) -> Array:
        """For each station, the standard error that the terms leave in a typical value."""
        fit, terms, covariance = self.fit, self.fit.terms, self.posterior.terms
        kind = fit.problem.measurements[column]
        own = np.flatnonzero((fit.linear.column == column) & (fit.linear.station >= 0))
        station = fit.linear.station[own]
        shape = len(terms.stations), len(fit.linear.row)
        mean = sparse.csr_array((1 / np.bincount(station)[station], (station, own)), shape)
        slopes = (mean @ fit.linear.shared_slopes[:, : len(terms)]).toarray()
        slopes[:, terms.slices[f"bias:{kind.name}"]] = np.eye(len(heard))
        is_relative = fit.problem.free[column] or kind.differential
        variances = np.zeros(len(heard))
        variances[heard] = own_variances(slopes[heard] @ covariance @ slopes[heard].T, is_relative)
        # From other directions than the beacons', a position's error shows on its own.
        places = np.diag(covariance)[terms.slices["position"]].reshape(len(heard), -1)[:, :2]
        slope = np.nan_to_num(fit.scales.slopes[column]) * terms.survey
        return np.sqrt(variances + places.mean(axis=1) * slope**2)
