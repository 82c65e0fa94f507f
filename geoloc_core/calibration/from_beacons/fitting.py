"""Fitting the clocks, the shared terms and the noise to the beacons.

The model is self-calibration's, with two additions. The arrivals have clocks. And each ping's place
has a prior: a fixed beacon's error is a shared term, while a reported place is one more measurement
of its ping, whose noise and outliers are learned like any other type's.
"""

import numpy as np
from attrs import evolve
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.equations import Equations
from geoloc_core.calibration.from_beacons.pings import Beacons, Pings
from geoloc_core.calibration.from_beacons.starts import first_biases, first_noises
from geoloc_core.calibration.from_events.evidence import DECISIVE, Averaged, Evidence, WidthPrior
from geoloc_core.calibration.from_events.learning import FINEST_STATED
from geoloc_core.calibration.from_events.linear_model import LinearModel, linear_model
from geoloc_core.calibration.from_events.noise import components_of, posterior_of, working_values
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.calibration.from_events.paths import Paths
from geoloc_core.calibration.from_events.priors import surveyed, width_priors, with_suspects
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.tails import with_best_tails
from geoloc_core.calibration.from_events.terms import Terms

_ROUNDS, _THOROUGH_ROUNDS = 14, 4
# A round that changes the noise by less than this share is the last.
_SETTLED = 0.02
# With fewer degrees of freedom, residuals cannot show that the stated noise is generous.
_LEAST_FREEDOM = 30
_MOST_FIXED_BEACONS = 100
# Enough to choose the noise's tails from.
_VALUES_FOR_TAILS = 12_000
# Of the array's size, or of the speed: as far as one linearisation can be trusted.
_LONGEST_STEP = 0.1


class BeaconFit:
    """`vector` holds the terms, the paths, the fixed beacons' errors, and the clocks' `steady`."""

    def __init__(self, pings: Pings, beacons: Beacons, scales: Scales, free_speed: bool) -> None:
        self.problem, self.clocks, self.beacons = pings.problem, pings.clocks, beacons
        problem, self.pings, self.scales = self.problem, pings, scales
        self.beacon = pings.beacon[np.unique(problem.group, return_index=True)[1]]
        terms = Terms.of(problem, scales.size)
        sizes = {name: size for name, size in terms.sizes.items() if "drift" not in name}
        self.terms = evolve(terms, sizes=sizes)
        self.stations = self.terms.stations.of_rows(problem)

        points = beacons.points[self.beacon]
        plain = linear_model(problem, self.terms, self.stations, problem.group, points)
        self.paths = Paths.of(problem, plain, points, scales.size)
        self.movable = np.argsort(-np.bincount(self.beacon), kind="stable")
        self.movable = self.movable[
            : min(len(set(self.beacon)), _MOST_FIXED_BEACONS) * beacons.are_fixed
        ]
        first = len(self.terms) + self.paths.slopes.shape[1]
        self.moves = slice(first, first + problem.dims * len(self.movable))
        self.shared, self.precisions = np.zeros(self.moves.stop), np.full(self.moves.stop, np.nan)
        first_biases(problem, self.terms, plain, self.shared, self.precisions)
        if free_speed:
            self.precisions[self.terms.slices["speed"]] = 0
        self.variances: dict[str, float] = {}
        self.freedom = float(np.maximum(plain.freedom + problem.dims, 0).sum())
        self._epochs = np.zeros(len(points), dtype=int)

    @property
    def vector(self) -> Array:
        return np.append(self.shared, self.clocks.steady if self.clocks else [])

    def fit(self) -> None:
        self.linear, stations = self._linearised(), len(self.terms.stations)
        self.noises, weights = first_noises(self.pings, self.linear, self.scales, stations)
        self._step(weights, self.linear.residual)
        self._converge(_THOROUGH_ROUNDS)
        sample = self._bounded(self.linear).some(_VALUES_FOR_TAILS)
        tails = with_best_tails(sample, self.noises, self._finest(), np.zeros(len(sample.row)))
        if any(noise.has_tails for noise in tails):
            self.noises = tails
            self._converge(0)

    def averaged(self) -> Averaged:
        """Take the last step again, to the average over the priors' widths."""
        self.shared = self.equations.vector[: len(self.shared)]
        if self.clocks:
            self.clocks.steady = self.equations.vector[len(self.shared) :]
            self.clocks.wander = self.equations.wander
        averaged = self.evidence.averaged(self.priors, self.variances)
        self._move_to(averaged.mean)
        return averaged

    def misses(self) -> tuple[Array, Array]:
        """How far each value is from what the rest of its ping says, and the variance of that."""
        linear, normal = self.linear, self.normal
        spare = np.maximum(1 - normal.leverages, 1e-6)
        theirs = normal.leverages / (spare * normal.weights)
        return normal.left_of(linear.residual) / spare, self.direct + theirs

    def _converge(self, thorough: int) -> None:
        for count in range(_ROUNDS):
            before = [noise.scale for noise in self.noises[: len(self.problem.measurements)]]
            weights, residuals = self._weigh()
            is_settled = count >= max(thorough - 1, 1)
            if self.clocks and (count < thorough or count % 2):
                timed = np.flatnonzero(self.linear.column == self.problem.clock)
                self.normal = NormalEquations(self.linear, weights, residuals, self._epochs)
                misses, variances = (part[timed] for part in self.misses())
                changed = self.clocks.review(misses, variances, count < thorough)
                if changed.any():
                    is_settled, old, self.linear = False, self.linear, self._linearised()
                    residuals = residuals + self.linear.residual - old.residual
                    for clock in np.flatnonzero(changed):
                        own, sound = (
                            timed[self.clocks.rows[clock]],
                            self.clocks.histories[clock].sound,
                        )
                        weights[own] = np.where(sound, 1, 1e-20) / self.direct[own]
                        residuals[own] = self.linear.residual[own]
            is_settled &= self._step(weights, residuals) < 1
            after = [noise.scale for noise in self.noises[: len(before)]]
            if is_settled and np.abs(np.log(np.divide(after, before))).max() < _SETTLED:
                break

    def _weigh(self) -> tuple[Array, Array]:
        """Improve the noise, and return the weights and residuals for the next step."""
        linear = self._bounded(self.linear)
        fitted = min(self.fitted / max(self.freedom, 1), 0.8)
        components = components_of(linear, self.noises)
        posterior = posterior_of(linear, components)
        for column, (noise, finest) in enumerate(zip(self.noises, self._finest(), strict=True)):
            if (own := linear.column == column).any():
                seen = posterior.moments[:, own], linear.sigma[own], linear.station[own]
                self.noises[column] = noise.updated(*seen, fitted, finest)
        components = components_of(linear, self.noises)
        self.direct = components.variances[:, 0]
        return working_values(posterior_of(linear, components), components)

    def _step(self, weights: Array, residuals: Array) -> float:
        """Returns the squared change of the values, in sigmas, for each ten terms in play."""
        vector, clocks, terms = self.vector, self.clocks, self.terms
        precisions = np.append(self.precisions, clocks.free_precisions() if clocks else [])
        self.normal = NormalEquations(self.linear, weights, residuals, self._epochs)
        equations = self.equations = Equations(self.normal, vector, precisions, clocks)
        self.evidence = Evidence(equations.information, equations.gradient, self._slices())
        self.priors = with_suspects(
            self.evidence, self._priors(), self.variances, len(terms.stations)
        )
        self.variances = {name: self.variances.get(name, 0.0) for name in self.priors}
        self.variances = self.evidence.likeliest(self.priors, self.variances)
        mean, covariance = self.evidence.posterior(self.variances)
        self.fitted = equations.freedom + float((covariance * equations.information).sum())
        step = self._move_to(mean)
        return float(step @ equations.information @ step) / max(self.fitted / 10, 1)

    def _move_to(self, weighed: Array) -> Array:
        """Step from where `equations` were made, and linearise again."""
        (step, wander), terms = self.equations.steps(weighed), self.terms
        moves = np.append(terms.by_station(step, "position"), step[self.moves]) / terms.size
        reach = np.abs(np.append(moves, step[terms.slices.get("speed", slice(0))])).max()
        share = min(_LONGEST_STEP / max(reach, 1e-300), 1)
        self.shared = self.shared + share * step[: len(self.shared)]
        if self.clocks:
            self.clocks.steady = self.clocks.steady + share * step[len(self.shared) :]
            self.clocks.wander = self.clocks.wander + share * wander
        self.linear = self._linearised()
        return step

    def _slices(self) -> dict[str, slice]:
        """Paths come first, so that a shared term must explain more than they can."""
        slices = self.paths.slices | self.terms.slices
        if len(self.movable):
            slices["beacon"] = self.moves
        if (clocks := self.clocks) and self.problem.clock is not None:
            name, first = self.problem.measurements[self.problem.clock].name, len(self.shared)
            del slices[f"bias:{name}"]
            if clocks.agrees.any():
                slices[f"offset:{name}"] = slice(first, first + len(clocks))
                slices[f"drift:{name}"] = slice(first + len(clocks), first + 2 * len(clocks))
        return slices

    def _priors(self) -> dict[str, WidthPrior]:
        equations = self.equations
        slices = {n: s for n, s in self.evidence.slices.items() if n not in ("speed", "wind")}
        explained = max(equations.vector @ equations.information @ equations.vector, 0)
        misfit = np.sqrt(1 + explained / max(self.freedom, 1))
        priors = width_priors(self.problem, slices, self.terms.size, self.normal, misfit)
        if "beacon" in priors and (self.beacons.sigmas > 0).any():
            priors["beacon"] = surveyed(self.beacons.sigmas)
        # Clocks that agree are taken to be locked together, unless they plainly drift.
        return {n: p.favoured(-DECISIVE) if "drift" in n else p for n, p in priors.items()}

    def _finest(self) -> Array:
        """The least that each noise's scale can be."""
        generous = FINEST_STATED if self.freedom - self.fitted >= _LEAST_FREEDOM else 1.0
        problem = self.problem
        types = [
            1e-4 if kind.name in problem.unstated else generous for kind in problem.measurements
        ]
        return np.array(types + [1.0 if (self.beacons.sigmas > 0).any() else 0.01] * 2)

    def _bounded(self, linear: LinearModel) -> LinearModel:
        """An outlier's Gaussian is wide, but a value that is seconds off would still pull."""
        most = 3 * np.array([noise.outlier_width for noise in self.noises])[linear.column]
        return linear._replace(residual=np.clip(linear.residual, -most, most))

    def _linearised(self) -> LinearModel:
        problem, dims = (
            self.terms.corrected(self.problem, self.shared, self.stations),
            self.problem.dims,
        )
        if self.clocks:
            problem.values[~np.isnan(problem.values[:, problem.clock]), problem.clock] -= (
                self.clocks.errors
            )
        points = self.beacons.points.copy()
        points[self.movable, :dims] += self.shared[self.moves].reshape(-1, dims)
        linear = linear_model(
            problem, self.terms, self.stations, problem.group, points[self.beacon]
        )
        linear = self.paths.extended(linear, self.shared[: self.moves.start])

        place = np.full(len(points), -1)
        place[self.movable] = np.arange(len(self.movable))
        place = place[self.beacon[linear.event]]
        value, axis = np.nonzero(np.tile(place[:, None] >= 0, dims))
        entries = linear.own_slopes[value, axis], (value, place[value] * dims + axis)
        shape = len(place), dims * len(self.movable)
        slopes = [linear.shared_slopes, sparse.csr_array(entries, shape=shape)]
        if self.clocks:
            timed = sparse.eye_array(len(place), format="csc")[:, linear.column == problem.clock]
            slopes += [sparse.csr_array(timed @ part) for part in self.clocks.slopes]
        linear = linear._replace(shared_slopes=sparse.hstack(slopes, format="csr"))
        if self.beacons.are_fixed:
            return linear._replace(
                own_slopes=linear.own_slopes * (np.arange(linear.own_slopes.shape[1]) >= dims)
            )
        return _with_reports(linear, self._report_sigmas(linear), dims, len(problem.measurements))

    def _report_sigmas(self, linear: LinearModel) -> Array:
        """Each ping's, as stated; or else a start that matters half as much as the noise."""
        stated = self.beacons.sigmas
        if (stated > 0).any():
            return np.where(stated > 0, stated, np.median(stated[stated > 0]))[self.beacon]
        if not hasattr(self, "_usual"):
            slopes = np.sqrt((linear.own_slopes[:, : self.problem.dims] ** 2).sum(axis=1))
            self._usual = 0.5 / max(np.median(slopes / linear.sigma), 1 / self.terms.size)
        return np.full(len(self.beacon), self._usual)


def _with_reports(linear: LinearModel, sigmas: Array, dims: int, types: int) -> LinearModel:
    """With each coordinate of each event's place as a value. Heights are a type of their own."""
    event, axis = np.indices((len(sigmas), dims)).reshape(2, -1)
    order = np.argsort(np.append(linear.event, event), kind="stable")
    more = {
        "row": linear.row[linear.first][event],
        "column": types + (axis == 2),
        "event": event,
        "station": np.full(len(event), -1),
        "sigma": sigmas[event],
        "residual": np.zeros(len(event)),
        "own_slopes": np.eye(linear.own_slopes.shape[1])[axis],
        "condition_slopes": np.zeros((len(event), 3)),
    }
    joined = {name: np.concatenate([getattr(linear, name), v])[order] for name, v in more.items()}
    none = sparse.csr_array((len(event), linear.shared_slopes.shape[1]))
    return linear._replace(
        first=linear.first + dims * np.arange(len(sigmas)),
        shared_slopes=sparse.vstack([linear.shared_slopes, none], format="csr")[order],
        **joined,
    )
