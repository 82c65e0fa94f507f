"""Step 4: Gauss-Newton with a line search and random steps (section 2.6)."""

from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import Fit, evaluate, invert, newton_steps
from geoloc_tala.association import Candidates, Gate

_RANDOM_STEPS = 20
_ITERATIONS = 60
# Association and position can chase each other for ever, so the association is frozen at last.
_REASSOCIATIONS = 15
_FARTHEST_SIZES = 1e3


@frozen
class GaussNewton:
    gate: Gate
    line_steps: int
    random_step: float | None
    tolerance: float
    reassociate: bool
    exclusive: bool
    correlated: bool

    def maximise_likelihood(self, start: Candidates, rng: np.random.Generator) -> Candidates:
        """The candidates that converge, at their maximum-likelihood positions."""
        if not len(start.points):
            return start
        window = self.gate.window
        problem = window.problem
        if not self.correlated:
            problem = evolve(problem, reference=np.arange(len(problem)))
        area, members = window.area(len(start.points)), start.members.copy()
        fit = self._evaluate(problem, members, np.clip(start.points, area.lower, area.upper))
        attempts = np.zeros(len(members), dtype=int)
        for iteration in range(_ITERATIONS):
            steps = newton_steps(fit, area)
            # The gradient's length in sigmas, which unlike the paper's test has no unit.
            converged = np.abs((steps * fit.pull).sum(axis=1)) < self.tolerance**2
            lost = np.abs(fit.coordinates - area.centre).max(axis=1) > _FARTHEST_SIZES * area.size
            active = np.flatnonzero(~converged & ~lost & (attempts < _RANDOM_STEPS))
            if not len(active):
                break
            stuck = self._improve(problem, members, fit, active, self._line(fit, active, steps))
            if len(stuck):
                attempts[stuck] += 1
                self._improve(problem, members, fit, stuck, self._random(fit, stuck, rng))
            if self.reassociate and iteration < _REASSOCIATIONS:
                held = members if self.exclusive else None
                nearest = self.gate.associate(fit.coordinates, fit.offsets, held).members
                if len(moved := np.flatnonzero((nearest != members).any(axis=1))):
                    members[moved] = nearest[moved]
                    fit.put(moved, self._evaluate(problem, members[moved], fit.coordinates[moved]))
        cost = fit.cost + self.gate.threshold * (members < 0).sum(axis=1)
        return Candidates(fit.coordinates, members, cost).take(converged & np.isfinite(cost))

    def _line(self, fit: Fit, active: Array, steps: Array) -> Array:
        """±1/m, ±2/m, … ±1 of the Newton step (equation 21), cut short at the region's edge."""
        area, steps, points = self.gate.window.area(), steps[active], fit.coordinates[active]
        with np.errstate(all="ignore"):
            room = (np.where(steps > 0, area.upper, area.lower) - points) / steps
            stride = 2 * (np.linalg.norm(points - area.centre, axis=1) + area.size)
            longest = np.minimum(stride / np.linalg.norm(steps, axis=1), 1)
        longest = np.minimum(longest, np.where(steps != 0, room * (1 + 1e-9), 1).min(axis=1))
        shares = np.arange(1, self.line_steps + 1) / self.line_steps
        return np.append(shares, -shares)[:, None] * (steps * longest[:, None])[:, None]

    def _random(self, fit: Fit, stuck: Array, rng: np.random.Generator) -> Array:
        window = self.gate.window
        dims = window.problem.dims
        directions = rng.standard_normal((len(stuck), 3)) * (1, 1, dims == 3)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        deviation = np.sqrt(np.einsum("nii->n", invert(fit.information[stuck], dims)))
        lengths = self.random_step or np.fmin(deviation, window.area().size)[:, None]
        return (directions * lengths)[:, None]

    def _improve(
        self, problem: Problem, members: Array, fit: Fit, active: Array, moves: Array
    ) -> Array:
        """Take each candidate's best move if it raises the likelihood. Returns the others."""
        area, choices = self.gate.window.area(), moves.shape[1]
        points = np.clip(fit.coordinates[active, None] + moves, area.lower, area.upper)
        trials = self._evaluate(
            problem, members[active].repeat(choices, axis=0), points.reshape(-1, 3)
        )
        best = trials.cost.reshape(-1, choices).argmin(axis=1) + choices * np.arange(len(active))
        better = trials.cost[best] < fit.cost[active]
        fit.put(active[better], trials.take(best[better]))
        return active[~better]

    def _evaluate(self, problem: Problem, members: Array, points: Array) -> Fit:
        if self.correlated:
            return evaluate(problem, members, points)
        # Independent DDOAs: the reference counts as exact, and the others take on its noise.
        scales = np.ones((*members.shape, len(problem.free)))
        for kind in np.flatnonzero(problem.free):
            measured = (members >= 0) & ~np.isnan(problem.values[members, kind])
            nearest_middle = np.where(measured, self._off_centre, np.inf).argmin(axis=1)
            scales[..., kind] = 0.5
            scales[np.arange(len(members)), nearest_middle, kind] = 1e6
        return evaluate(problem, members, points, scales)

    @cached_property
    def _off_centre(self) -> Array:
        window = self.gate.window
        return np.linalg.norm(window.homes - window.area().centre, axis=1)
