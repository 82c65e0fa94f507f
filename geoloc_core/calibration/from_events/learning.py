"""Fitting all events, the shared terms and the noise together.

Each round linearises the model, weighs every value by the noise mixture, takes a Gauss-Newton step
in the shared terms with the events eliminated, and then updates the noise and the priors' widths.
The noise begins wide and Gaussian, so that no row is called an outlier for the model's own error.
"""

import numpy as np
from attrs import evolve
from scipy.special import chdtri, fdtri

from geoloc_core.base.arrays import Array, in_three_dimensions, length
from geoloc_core.calibration.from_events.array_model import ArrayModel, TypeNoise
from geoloc_core.calibration.from_events.bad_sensor import Fault
from geoloc_core.calibration.from_events.dense_equations import normal_equations
from geoloc_core.calibration.from_events.evidence import Evidence
from geoloc_core.calibration.from_events.explanations import explained
from geoloc_core.calibration.from_events.gusts import gusts_in
from geoloc_core.calibration.from_events.hand_bearings import are_by_hand
from geoloc_core.calibration.from_events.linear_model import Events, LinearModel, linear_model
from geoloc_core.calibration.from_events.noise import (
    Noise,
    components_of,
    posterior_of,
    working_values,
)
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.calibration.from_events.paths import Paths
from geoloc_core.calibration.from_events.priors import (
    may_vary,
    variation,
    width_priors,
    with_suspects,
)
from geoloc_core.calibration.from_events.sampling import Sample, epochs_of
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.starts import far_biases, first_scales
from geoloc_core.calibration.from_events.tails import ellipse_inflation, with_best_tails
from geoloc_core.calibration.from_events.terms import Terms, in_conditions
from geoloc_core.interfaces.problem import Problem

# Residuals under a tenth of a stated sigma, or at the level of rounding, are not worth explaining.
FINEST_STATED, _FINEST_SPAN = 0.1, 1e-7
_ROUNDS = 14
# A round that changes the noise by less than this share, and the terms by a sigma, is the last.
_SETTLED = 0.02
# The expected number of them, above which one is no chance.
_WILD_REFERENCES = 1.5


class Learner:
    def __init__(
        self, sample: Sample, events: Events, scales: Scales, outlier_widths: Array
    ) -> None:
        self.problem, self.event, self.points = (
            sample.problem.take(events.rows),
            events.event,
            events.points.copy(),
        )
        terms, self.stations = Terms.of(self.problem, scales.size)
        self.terms = terms.with_height(self.problem).with_scale(self.problem)
        self.linear = self._without_paths(self.problem)
        self.paths = Paths.of(self.problem, self.linear, self.points, scales.size)
        # Paths come first, so that a shared term must explain more than they can.
        # Then the ranges' scale, which a survey and a speed together could stand in for.
        scale = {name: own for name, own in self.terms.slices.items() if name == "scale"}
        self.slices = self.paths.slices | scale | self.terms.slices
        self.vector = np.zeros(len(self.terms) + self.paths.slopes.shape[1])
        self.variances: dict[str, float] = {}
        self.variation, self.is_gusty = np.zeros(3), False
        firsts = events.rows[np.searchsorted(events.event, np.arange(len(events.points)))]
        self.epochs = epochs_of(sample.problem, sample.windows, firsts, self.linear.freedom)
        self.local = np.zeros((self.epochs.max() + 1, 3))
        self.freedom = float(np.maximum(self.linear.freedom, 0).sum())

        unstated = [kind.name in self.problem.unstated for kind in self.problem.measurements]
        self._finest = np.where(unstated, _FINEST_SPAN * scales.spans(self.problem), FINEST_STATED)
        self._outlier_widths, self._fitted_terms = outlier_widths, 0.0
        self._unresolved = np.zeros(len(unstated))
        self.noises: list[Noise] = []

    def learn(self, fault: Fault | None = None) -> ArrayModel:
        """`fault` is one to start from. Raises `LinAlgError` if the fit diverges."""
        self._start(fault)
        self._converge()
        if self._start_gusts():
            self._converge()
        tails = with_best_tails(self.linear, self.noises, self._finest, self._extra(self.linear))
        if any(noise.has_tails for noise in tails):
            self.noises = tails
            self._converge()
            self.noises = [noise.without_empty_tails() for noise in self.noises]
        return self._model()

    def _start(self, fault: Fault | None) -> None:
        problem, terms = self.problem, self.terms
        scales = first_scales(self.linear, self.freedom, self._finest)
        self.vector[: len(terms)] = (
            fault.vector(terms)
            if fault
            else far_biases(problem, self.linear, terms, self.stations, scales)
        )
        if self.vector.any():
            # Under a noise that is as wide as they are, those errors would be dropped as needless.
            rest = self._linearised(terms.corrected(problem, self.vector, self.stations))
            scales = first_scales(rest, self.freedom, self._finest)
        self.noises = [
            Noise(scale=scale, factors=np.ones(len(terms.stations) + 1), outlier_width=width)
            for scale, width in zip(scales.tolist(), self._outlier_widths.tolist(), strict=True)
        ]

    def _start_gusts(self) -> bool:
        """Give each event conditions of its own, if they explain much of what passed for noise."""
        if not may_vary(self.priors):
            return False
        each, old = np.arange(len(self.points)), self.equations
        residuals = old.residuals / np.sqrt(old.weights)
        equations = NormalEquations(self.linear, old.weights, residuals, each)
        speed = np.nanmedian(self.problem.sites["speed"]) if "speed" in self.priors else 1
        if not (gusts := gusts_in(equations, float(speed))):
            return False
        self.local, self.epochs, self.is_gusty = self.local[self.epochs], each, True
        self.variation = self.variation + gusts.variation
        for column in np.unique(self.linear.column[self.linear.condition_slopes[:, 0] != 0]):
            self.noises[column] = evolve(
                self.noises[column], scale=self.noises[column].scale * gusts.noise
            )
        step = equations.local_covariances(gusts.variation / gusts.noise**2)
        step = np.einsum("eij,ej->ei", step, equations.local_alone[1])
        moves = equations.event_steps(np.zeros(len(self.vector)), step)[:, : self.problem.dims]
        self.points = stepped(self.problem, self.points, moves, self.event, self.terms.size)
        self.local = self.local + step
        return True

    def _converge(self) -> None:
        for count in range(_ROUNDS):
            before = [(n.scale, n.late_mean or 1, n.late_share or 1) for n in self.noises]
            step = self._round(by_station=count > 1)
            after = [(n.scale, n.late_mean or 1, n.late_share or 1) for n in self.noises]
            if count > 1 and step < 1 and np.abs(np.log(np.divide(after, before))).max() < _SETTLED:
                break

    def _round(self, by_station: bool) -> float:
        """Returns the shared terms' squared step in sigmas, for each ten that are in play."""
        problem = self.terms.corrected(self.problem, self.vector, self.stations)
        if "height" in self.terms.sizes:
            self.points[self.event, 2] = problem.height
        if self.local.any():
            problem = in_conditions(problem, self.local[self.epochs[self.event]])
        linear = self.linear = self._linearised(problem)
        components = components_of(linear, self.noises, self._extra(linear))
        posterior = posterior_of(linear, components)
        self._outliers = posterior.moments[0, :, -1]
        equations = self.equations = normal_equations(
            linear, *working_values(posterior, components), self.epochs
        )
        misfit = np.sqrt(
            1 + max(self.vector @ equations.information @ self.vector, 0) / self.freedom
        )
        self.priors = width_priors(self.problem, self.slices, self.terms.size, equations, misfit)
        step, local_step = self._shared_step(equations)

        moves = (posterior.mean + equations.event_steps(step, local_step))[:, : problem.dims]
        self.points = stepped(problem, self.points, moves, self.event, self.terms.size)
        self.vector, self.local = self.vector + step, self.local + local_step
        shared = min(self._fitted_terms / self.freedom, 0.8)
        for column, noise in enumerate(self.noises):
            if (own := linear.column == column).any():
                seen = posterior.moments[:, own], linear.sigma[own], linear.station[own]
                self.noises[column] = noise.updated(*seen, shared, self._finest[column], by_station)
        return float(step @ equations.information @ step) / max(self._fitted_terms / 10, 1)

    def _shared_step(self, equations: NormalEquations) -> tuple[Array, Array]:
        """Choose the priors' widths, and solve for the shared terms and each epoch's conditions."""
        # The priors are centred on zero, so the gradients are carried back to there.
        information = equations.information
        gradient = equations.gradient + information @ self.vector
        local, fitted = np.zeros(self.local.shape), 0.0
        if may_vary(self.priors):
            local_information, local_gradient, coupling = equations.local
            local_gradient = local_gradient + np.einsum("eij,ej->ei", local_information, self.local)
            gradient = gradient + np.einsum("eit,ei->t", coupling, self.local)
            self.variation = variation(
                local_information, local_gradient, self.priors, self.variation
            )
        if self.variation.any():
            local_gradient = local_gradient + coupling @ self.vector
            covariances = equations.local_covariances(self.variation)
            gains = (covariances @ coupling).reshape(-1, len(gradient))
            information = information - coupling.reshape(gains.shape).T @ gains
            gradient = gradient - local_gradient.ravel() @ gains
            fitted = float((covariances * local_information).sum())

        self.evidence = Evidence(information, gradient, dict(self.slices))
        self.priors = with_suspects(
            self.evidence, self.priors, self.variances, len(self.terms.stations)
        )
        self.variances = {name: self.variances.get(name, 0.0) for name in self.priors}
        self.variances = self.evidence.likeliest(self.priors, self.variances)
        vector, covariance = self.evidence.posterior(self.variances)
        self._fitted_terms = fitted + float((covariance * information).sum())
        self._unresolved = self._prior_variances(self.variances)
        if self.variation.any():
            local = np.einsum("eij,ej->ei", covariances, local_gradient - coupling @ vector)
        if not np.isfinite(vector).all():
            raise np.linalg.LinAlgError("the shared terms diverged")
        # Speed and wind are far from linear, so their step is held to a tenth of the speed.
        share = 1.0
        if "speed" in self.terms.sizes:
            change = np.abs(vector - self.vector)[:3]
            change[1:] /= np.nanmin(self.problem.sites["speed"])
            share = min(0.1 / max(change.max(), 1e-300), 1)
        return share * (vector - self.vector), share * (local - self.local)

    def _linearised(self, problem: Problem) -> LinearModel:
        return self.paths.extended(self._without_paths(problem), self.vector)

    def _without_paths(self, problem: Problem) -> LinearModel:
        return linear_model(
            problem, self.terms, self.stations, self.event, self.points, by_sensor=True
        )

    def _extra(self, linear: LinearModel) -> Array:
        """An error without a term is noise: a rare sensor's, or a lone path's."""
        rare, lone = self.stations[0, linear.row] < 0, ~self.paths.covered
        return (
            self._unresolved[linear.column] * rare
            + self._path(self.variances)[linear.column] * lone
        )

    def _path(self, variances: dict[str, float]) -> Array:
        return np.array([variances.get(f"path:{k.name}", 0.0) for k in self.problem.measurements])

    def _prior_variances(self, variances: dict[str, float]) -> Array:
        """For each type, the variance that an unknown station's terms add to a value."""
        own = np.zeros(len(self.vector))
        for name in (
            name for name in self.slices if name.startswith(("bias", "drift", "position"))
        ):
            own[self.slices[name]] = variances.get(name, 0.0)
        linear, known = self.linear, self.stations[0, self.linear.row] >= 0
        totals = np.bincount(linear.column, linear.shared_slopes.power(2) @ own, len(self.noises))
        return totals / np.maximum(np.bincount(linear.column, known, len(self.noises)), 1)

    def _model(self) -> ArrayModel:
        averaged, decisive = explained(
            self.evidence, self.priors, self.variances, self.paths.slices, self.terms.size
        )
        if not decisive and len(self.problem) < 2 * len(self.terms.stations):
            averaged.covariance[:] = 0  # To a station that is heard once, its bias is its noise.
        shared, path = slice(len(self.terms)), self._path(averaged.variances)
        linear, freedom = self.linear, max(self.freedom - self._fitted_terms, 1)
        inflation = float(np.sqrt(2 * fdtri(2, freedom, 0.95) / chdtri(2, 0.05)))
        prior, spare = self._prior_variances(averaged.variances), self.freedom / len(linear.row)
        changing = self.equations.conditions[1] ** 2 @ self.variation / spare
        noise = {}
        for column, kind in enumerate(self.problem.measurements):
            if not (own := linear.column == column).any():
                continue
            mixture, unit = self.noises[column], float(np.median(linear.sigma[own]))
            # A station's terms act on its residuals as about two unknowns would.
            counts = np.bincount(
                self.stations[0, linear.row[own]] + 1, minlength=len(mixture.factors)
            )
            precisions = np.append(counts[1:], 0) * spare / (2 * (mixture.scale * unit) ** 2)
            noise[kind.name] = TypeNoise(
                mixture=mixture.diluted((mixture.scale * unit) ** 2, path[column]),
                unit=unit,
                inflation=inflation,
                path=float(path[column]),
                unresolved=prior[column] / (1 + prior[column] * precisions),
                variation=float(changing[own].sum() / self.equations.weights[own].sum()),
            )
        return ArrayModel(
            terms=self.terms,
            mean=averaged.mean[shared],
            covariance=averaged.covariance[shared, shared],
            probabilities=averaged.probabilities,
            variation=self.variation,
            is_gusty=self.is_gusty,
            has_wild_references=bool(self._outliers[linear.of_reference].sum() > _WILD_REFERENCES),
            is_by_hand=are_by_hand(self.problem),
            noise=noise,
            tail_inflation=ellipse_inflation(linear, self.noises),
            has_structure=decisive or bool(self.variation.any()),
        )


def stepped(problem: Problem, points: Array, moves: Array, event: Array, size: float) -> Array:
    """The points after a step that stays in the region, and where the linear model is of use."""
    moves = in_three_dimensions(np.nan_to_num(moves))
    reach = (
        size + length(points - problem.coordinates[np.searchsorted(event, np.arange(len(points)))])
    ) / 4
    share = np.minimum(reach / np.maximum(length(moves), 1e-300), 1)
    return np.clip(points + share[:, None] * moves, *problem.bounds)
