"""Fitting the clocks, the shared terms and the noise to the beacons.

The model is self-calibration's, with two additions: the arrivals have clocks, and each ping's place
has a prior. Each round weighs the values by the noise mixture, chooses the priors' widths, and
takes a Gauss-Newton step. The first few, and every second one after, also look at each clock's
history anew.
"""

import numpy as np
from attrs import evolve
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.clock_terms import ClockTerms
from geoloc_core.calibration.from_beacons.equations import Equations
from geoloc_core.calibration.from_beacons.pings import Pings
from geoloc_core.calibration.from_beacons.places import Beacons, Places
from geoloc_core.calibration.from_beacons.starts import IGNORED, first_biases, first_noises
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
# Of the sigma that an unstated noise starts from, and of the one that reports start from.
_FINEST_UNSTATED, _FINEST_REPORT = 1e-4, 0.01
# It takes proof to overrule the stated speed, or to say that clocks which agree drift. And a survey
# that few beacons cannot check is trusted seven to one, as it is outright without them.
_LOG_ODDS = {"speed": -DECISIVE, "drift": -DECISIVE, "position": -2, "beacon": -2, "path": -2}
# With a smaller share of the values, paths that repeat cannot mislead the shared terms.
_FEW_REPEATS = 0.1
# Enough to choose the noise's tails from.
_VALUES_FOR_TAILS = 12_000
# Of the array's size, or of the speed: as far as one linearisation can be trusted.
_LONGEST_STEP = 0.1


class BeaconFit:
    """`vector` holds the terms, the paths, the fixed beacons' errors, and the clocks' `steady`."""

    def __init__(self, pings: Pings, beacons: Beacons, scales: Scales, free_speed: bool) -> None:
        problem, self.pings, self.scales = pings.problem, pings, scales
        self.problem, self.clocks = problem, pings.clocks
        # One row twice, since sensors that are each heard once would be taken to have no names.
        terms, _ = Terms.of(problem.take(np.arange(-1, len(problem))), scales.size)
        sizes = {name: size for name, size in terms.sizes.items() if not name.startswith("drift")}
        self.terms = evolve(terms, sizes=sizes)
        self.stations = self.terms.stations.of_rows(problem)

        beacon = pings.beacon[np.unique(problem.group, return_index=True)[1]]
        points = beacons.points[beacon]
        plain = linear_model(problem, self.terms, self.stations, problem.group, points)
        self.paths = Paths.of(problem, plain, points, scales.size)
        if self.paths.covered.mean() < _FEW_REPEATS:
            self.paths = Paths(self.paths.slopes[:, :0], {})
        self.places = Places.of(beacons, beacon, plain, problem.dims, scales.size)
        first = len(self.terms) + self.paths.slopes.shape[1]
        self.moves = slice(first, first + problem.dims * len(self.places.movable))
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
        # Clocks that agree, and show no drift, are taken to be locked together for good.
        priors = {n: p for n, p in self.priors.items() if self.variances[n] or "drift:" not in n}
        averaged = self.evidence.averaged(priors, self.variances)
        self._move_to(averaged.mean)
        return averaged

    def misses(self) -> tuple[Array, Array]:
        """How far each value is from what the rest of its ping says, and the variance of that."""
        linear, normal = self.linear, self.normal
        spare = np.maximum(1 - normal.leverages, 1e-6)
        theirs = normal.leverages / (spare * normal.weights)
        return normal.left_of(linear.residual) / spare, self.direct + theirs

    def _converge(self, thorough: int) -> None:
        types = len(self.problem.measurements)
        for count in range(_ROUNDS):
            before = [noise.scale for noise in self.noises[:types]]
            weights, residuals = self._weigh()
            is_settled = count >= max(thorough - 1, 1)
            if self.clocks and (count < thorough or count % 2):
                is_settled &= not self._review(self.clocks, weights, residuals, count < thorough)
            is_settled &= self._step(weights, residuals) < 1
            after = [noise.scale for noise in self.noises[:types]]
            if is_settled and np.abs(np.log(np.divide(after, before))).max() < _SETTLED:
                break

    def _review(self, clocks: ClockTerms, weights: Array, residuals: Array, thorough: bool) -> bool:
        """Whether any clock's jumps change. If so, its weights and residuals follow, in place."""
        timed = np.flatnonzero(self.linear.column == self.problem.clock)
        self.normal = NormalEquations(self.linear, weights, residuals, self._epochs)
        misses, variances = self.misses()
        changed = np.flatnonzero(clocks.review(misses[timed], variances[timed], thorough))
        if len(changed):
            old, self.linear = self.linear, self._linearised()
            residuals += self.linear.residual - old.residual
        for clock in changed:
            own = timed[clocks.rows[clock]]
            weights[own] = np.where(clocks.histories[clock].sound, 1, IGNORED) / self.direct[own]
            residuals[own] = self.linear.residual[own]
        return len(changed) > 0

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
        """The speed comes first, since paths can mimic it. The rest must explain more than they."""
        slices = {n: own for n, own in self.terms.slices.items() if n == "speed"}
        slices |= self.paths.slices | self.terms.slices
        if len(self.places.movable):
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
        slices = {
            name: own
            for name, own in self.evidence.slices.items()
            if name != "wind" and (name != "speed" or np.isnan(self.precisions[own]).all())
        }
        explained = max(equations.vector @ equations.information @ equations.vector, 0)
        misfit = np.sqrt(1 + explained / max(self.freedom, 1))
        priors = width_priors(self.problem, slices, self.terms.size, self.normal, misfit)
        if "beacon" in priors and self.places.are_surveyed:
            priors["beacon"] = surveyed(self.places.beacons.sigmas)
        odds = {name: _LOG_ODDS.get(name.partition(":")[0], 0.0) for name in priors}
        return {name: prior.favoured(odds[name]) for name, prior in priors.items()}

    def _finest(self) -> Array:
        """The least that each noise's scale can be."""
        generous = FINEST_STATED if self.freedom - self.fitted >= _LEAST_FREEDOM else 1.0
        unstated = [kind.name in self.problem.unstated for kind in self.problem.measurements]
        reports = 1.0 if self.places.are_surveyed else _FINEST_REPORT
        return np.append(np.where(unstated, _FINEST_UNSTATED, generous), [reports, reports])

    def _bounded(self, linear: LinearModel) -> LinearModel:
        """An outlier's Gaussian is wide, but a value that is seconds off would still pull."""
        most = 3 * np.array([noise.outlier_width for noise in self.noises])[linear.column]
        return linear._replace(residual=np.clip(linear.residual, -most, most))

    def _linearised(self) -> LinearModel:
        problem = self.terms.corrected(self.problem, self.shared, self.stations)
        if self.clocks:
            arrivals = problem.values[:, problem.clock]
            arrivals[~np.isnan(arrivals)] -= self.clocks.errors
        points = self.places.points(self.shared[self.moves])
        linear = linear_model(problem, self.terms, self.stations, problem.group, points)
        linear = self.paths.extended(linear, self.shared[: self.moves.start])
        slopes = [linear.shared_slopes, self.places.slopes(linear)]
        if self.clocks:
            every = sparse.eye_array(len(linear.row), format="csc")
            timed = sparse.csr_array(every[:, linear.column == problem.clock])
            slopes += [timed @ part for part in self.clocks.slopes]
        linear = linear._replace(shared_slopes=sparse.hstack(slopes, format="csr"))
        return self.places.held(linear, len(problem.measurements))
