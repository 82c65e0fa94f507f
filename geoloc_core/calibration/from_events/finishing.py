"""An estimator's fixes, under all that was learned.

Every covariance gains S·C·Sᵀ, where C is that of the shared terms and S says how the fix moves
with them. Where the noise has tails or the conditions vary, which no estimator knows of, each fix
is first fitted again from the estimator's position and rows.
"""

from collections.abc import Iterator

import numpy as np
from attrs import evolve
from scipy.linalg import block_diag

from geoloc_core.base.arrays import Array, group_by, length
from geoloc_core.calibration.along_tracks import neighbours
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.learning import stepped
from geoloc_core.calibration.from_events.linear_model import (
    Events,
    LinearModel,
    covariance_root,
    linear_model,
    residuals_at,
)
from geoloc_core.calibration.from_events.mixture_filter import Components, Posterior
from geoloc_core.calibration.from_events.noise import (
    Noise,
    components_of,
    posterior_of,
    working_values,
)
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.calibration.from_events.sampling import epochs_of
from geoloc_core.calibration.from_events.terms import are_ranges, in_conditions
from geoloc_core.interfaces.fixes import Fixes, owners
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import cost_limit, grade, in_metres
from geoloc_core.numerics.status import note_left_out

# Rows at a time, which bounds the memory.
_ROWS_AT_ONCE = 20_000
# The estimator's fix is within a few sigmas, so one more linearisation is enough for a position.
_ROUNDS, _ROUNDS_WITH_VARIATION = 2, 4


def finished(
    model: ArrayModel,
    problem: Problem,
    fixes: Fixes,
    windows: Array,
    floor: Array | None = None,
    refit: bool = True,
) -> Fixes:
    """`problem` is the corrected one. No ellipse ends smaller than the sigmas `floor` make it."""
    tracked = "track" in fixes.extras
    refit = refit and model.needs_refit and not tracked
    owner = owners(problem, fixes) if refit else fixes.assignment
    events = Events.of(problem, fixes, owner)
    if not len(events.fix):
        return fixes
    result = fixes.take(np.arange(len(fixes)))
    rows = group_by(events.event)
    if model.is_gusty:
        epochs = np.arange(len(events.fix))
    else:
        freedom = rows.sizes - problem.dims - sum(problem.free)
        epochs = epochs_of(problem, windows, events.rows[rows.first], freedom)
    for chosen in _whole_epochs(epochs, rows.sizes):
        part = events.take(chosen)
        batch = _Batch(
            model, problem.take(part.rows), part, np.unique(epochs[chosen], return_inverse=True)[1]
        )
        if refit:
            batch.refit(result, windows[part.rows])
        else:
            batch.linearise()
        if tracked:
            batch.widen_tracks(result, fixes)
        else:
            batch.widen(result, None if floor is None else floor[part.rows])
    return result


def _whole_epochs(epochs: Array, sizes: Array) -> Iterator[Array]:
    batches = (np.cumsum(np.bincount(epochs, sizes)) // _ROWS_AT_ONCE)[epochs]
    return (batches == batch for batch in np.unique(batches))


class _Batch:
    def __init__(self, model: ArrayModel, problem: Problem, events: Events, epochs: Array) -> None:
        self.model, self.problem, self.events, self.epochs = model, problem, events, epochs
        self.points, self.stations = events.points, model.stations_of(problem)
        self.varies, self.inflation = False, 1.0

    def linearise(self) -> None:
        """Under Gaussian noise, as the estimator had it."""
        linear = self._linear(self.problem)
        self.equations = NormalEquations(linear, linear.sigma**-2, linear.residual, self.epochs)
        self.covariance = self.equations.root @ self.equations.root.swapaxes(1, 2)

    def refit(self, fixes: Fixes, windows: Array) -> None:
        model, dims, problem = self.model, self.problem.dims, self.problem
        self.varies = bool(
            model.variation.any() and ("speed" in problem.sites or are_ranges(problem).any())
        )
        noises = [self._noise(kind.name) for kind in problem.measurements]
        unsettled = np.array(
            [
                model.noise[k.name].variation if k.name in model.noise else 0
                for k in problem.measurements
            ]
        )
        local = np.zeros((self.epochs.max() + 1, 3))
        for count in range(_ROUNDS_WITH_VARIATION if self.varies else _ROUNDS):
            if local.any():
                problem = in_conditions(self.problem, local[self.epochs[self.events.event]])
            linear = self._linear(problem)
            components = components_of(linear, noises, unsettled[linear.column] * (count == 0))
            posterior = posterior_of(linear, components)
            self.equations = NormalEquations(
                linear, *working_values(posterior, components), self.epochs
            )
            steps = posterior.mean
            if self.varies and count < _ROUNDS_WITH_VARIATION - 1:
                information, gradient, _ = self.equations.local
                pull = gradient + np.einsum("eij,ej->ei", information, local)
                new = np.einsum(
                    "eij,ej->ei", self.equations.local_covariances(model.variation), pull
                )
                steps = steps + self.equations.event_steps(np.zeros(len(model.terms)), new - local)
                local = new
            self.points = stepped(
                problem, self.points, steps[:, :dims], self.events.event, model.terms.size
            )
        # Conditions that slide by d in the course of an epoch have the variance d² / 12 in it.
        window = np.empty(len(local), dtype=windows.dtype)
        window[self.epochs[self.events.event]] = windows
        changes = np.diff(local, axis=0)[(np.diff(window) == 0) & (not model.is_gusty)]
        self.sliding = np.diag((changes**2).sum(axis=0) / (12 * max(len(changes), 1)))
        self.inflation = model.tail_inflation
        posterior = posterior._replace(covariance=self.inflation * posterior.covariance)
        self.covariance = posterior.covariance
        self._record(fixes, problem, linear, posterior, components)

    def widen(self, fixes: Fixes, floor: Array | None) -> None:
        equations, dims, fix = self.equations, self.problem.dims, self.events.fix
        linear, root = equations.model, equations.root[:, :dims]
        absorbed = equations.absorbed.toarray().reshape(len(root), root.shape[2], -1)
        spread = np.zeros(equations.root.shape)
        if self.varies:
            # Each epoch's conditions are uncertain too, and make up for part of a shared error.
            local, conditions = (
                equations.local_covariances(self.model.variation),
                equations.conditions[0],
            )
            absorbed -= conditions @ (local @ equations.local[2])[self.epochs]
            spread += conditions @ (local[self.epochs] + self.sliding) @ conditions.swapaxes(1, 2)
        weighted = (absorbed.reshape(-1, absorbed.shape[2]) @ self.model.covariance).reshape(
            absorbed.shape
        )
        extra = root @ (spread + weighted @ absorbed.swapaxes(1, 2)) @ root.swapaxes(1, 2)

        extra *= self.inflation
        own = self.covariance[:, :dims, :dims]
        if floor is not None:
            least = covariance_root(linear, floor[linear.row, linear.column] ** -2)[:, :dims]
            extra += _power(least @ least.swapaxes(1, 2) - own, 1)
        own, extra = (in_metres(self.problem, part, self.points) for part in (own, extra))
        # Where the estimator's covariance is not the linear one, the rest is bent the same way.
        stated = np.flatnonzero(np.isfinite(fixes.covariance[fix] + own + extra).all(axis=(1, 2)))
        bend = _power(fixes.covariance[fix[stated]], 0.5) @ _power(own[stated], -0.5)
        fixes.covariance[fix[stated]] += bend @ extra[stated] @ bend.swapaxes(1, 2)

    def widen_tracks(self, result: Fixes, fixes: Fixes) -> None:
        """A track is not fitted again, so conditions that vary are one more shared error."""
        equations, dims, fix = self.equations, self.problem.dims, self.events.fix
        root = equations.root[:, :dims]
        absorbed = equations.absorbed.toarray().reshape(len(root), root.shape[2], -1)
        response = root @ np.concatenate([absorbed, equations.conditions[0]], axis=2)
        response *= self.problem.frame.stretch(self.points)[:, :dims, None]
        information = np.linalg.inv(
            in_metres(self.problem, root @ root.swapaxes(1, 2), self.points)
        )
        near = neighbours(fixes.take(fix), information)
        pooled, coupling = (
            (near @ part.reshape(len(fix), -1)).reshape(part.shape)
            for part in (information, information @ response)
        )
        response = np.linalg.pinv(pooled, rcond=1e-6, hermitian=True) @ coupling
        shared = block_diag(self.model.covariance, np.diag(self.model.variation))
        result.covariance[fix] += response @ shared @ response.swapaxes(1, 2)

    def _noise(self, name: str) -> Noise:
        """The tails alone: the corrected problem's sigmas are the direct noise already."""
        factors = np.ones(len(self.model.terms.stations) + 1)
        if name not in self.model.noise:
            return Noise(scale=1.0, factors=factors, outlier_width=0.0)
        return evolve(self.model.noise[name].mixture, scale=1.0, factors=factors)

    def _linear(self, problem: Problem) -> LinearModel:
        return linear_model(
            problem, self.model.terms, self.stations, self.events.event, self.points, by_sensor=True
        )

    def _record(
        self,
        fixes: Fixes,
        problem: Problem,
        linear: LinearModel,
        posterior: Posterior,
        components: Components,
    ) -> None:
        """Replace the fixes for which the linear model holds. The others stay the estimator's."""
        events, dims = self.events, problem.dims
        covariance = posterior.covariance[:, :dims, :dims]
        reach = self.model.terms.size + length(
            self.points - problem.coordinates[linear.row[linear.first]]
        )
        moved = np.einsum("eii->e", covariance) + (posterior.mean[:, :dims] ** 2).sum(axis=1)
        sound = moved < (reach / 4) ** 2
        fix, in_sound = events.fix[sound], sound[events.event]

        chance, first, second, _ = posterior.moments
        squares = (
            second - 2 * first * components.means + chance * components.means**2
        ) / components.variances
        # A wild reference costs a degree of freedom, but its rows still count against each other.
        is_outlier = chance[:, -1] > 0.5
        wild = np.bincount(linear.row, is_outlier & ~linear.of_reference, len(problem)) > 0
        lost = np.where(linear.of_reference, is_outlier, wild[linear.row])
        cost = linear.by_event(squares[:, :-1].sum(axis=1))[sound]
        freedom = (linear.freedom - linear.by_event(lost * 1))[sound]
        was_pruned = np.bincount(events.event, fixes.assignment[events.rows] < 0)[sound] > 0

        residuals, offsets = residuals_at(
            problem, events.event, problem.frame.cartesian(self.points)[events.event]
        )
        fitted = linear.offsets.copy()
        fitted[:, np.array(problem.free)] += posterior.mean[:, dims : dims + sum(problem.free)]
        residuals += np.nan_to_num(offsets - fitted)[events.event]
        fixes.row_residuals[events.rows[in_sound]] = residuals[in_sound]
        fixes.assignment[events.rows[in_sound]] = np.where(wild, -1, events.fix[events.event])[
            in_sound
        ]
        for column, kind in enumerate(problem.measurements):
            if problem.free[column] and column == problem.clock:
                fixes.time[fix] = fitted[sound, column]
            elif problem.free[column] and kind.offset in fixes.extras:
                fixes.extras[kind.offset][fix] = fitted[sound, column] / kind.scale

        before = fixes.take(fix)
        after = evolve(
            before,
            covariance=in_metres(problem, covariance, self.points)[sound],
            residual=np.sqrt(cost / np.maximum(freedom, 1)),
            status=before.status.copy(),
            reason=np.full(len(fix), "", dtype=object),
        )
        grade(after, ambiguous=before.status == "ambiguous", poor=cost > cost_limit(freedom))
        dropped = np.bincount(events.event, wild) + linear.by_event(lost * 1 * linear.of_reference)
        note_left_out(after, dropped.astype(int)[sound], freedom)
        # An estimator's doubt stands, unless it came from taking the noise as Gaussian.
        limit = cost_limit(linear.freedom[sound]) / np.maximum(linear.freedom[sound], 1)
        doubted = (before.status == "poor_fit") & ~was_pruned & ~(before.residual**2 > limit)
        after.status[doubted], after.reason[doubted] = "poor_fit", before.reason[doubted]
        fixes.position[fix] = problem.frame.positions(self.points[sound])
        fixes.used[fix] = np.bincount(
            events.event, (~np.isnan(problem.values)).sum(axis=1) * ~wild
        )[sound]
        for name in ("covariance", "residual", "status", "reason"):
            getattr(fixes, name)[fix] = getattr(after, name)


def _power(matrices: Array, exponent: float) -> Array:
    """Of symmetric matrices, whose negative eigenvalues count as zero."""
    values, axes = np.linalg.eigh(np.nan_to_num(matrices))
    least = 1e-14 * values[:, -1:].clip(1e-200) if exponent < 0 else 0
    return (axes * np.maximum(values, least)[:, None] ** exponent) @ axes.swapaxes(1, 2)
