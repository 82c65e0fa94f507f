"""Step 4: Gauss-Newton with a line search and random steps (section 2.6)."""

import math
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import Fit, Footprint, evaluate, invert, newton_steps, subkernel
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
        fit = self._evaluate(problem, members, self._inside(start.points))
        attempts, farthest = np.zeros(len(members), dtype=int), _FARTHEST_SIZES * area.size
        for iteration in range(_ITERATIONS):
            steps = newton_steps(fit, area)
            # The gradient's length in sigmas, which unlike the paper's test has no unit.
            converged = np.abs(np.vecdot(steps, fit.pull)) < self.tolerance**2
            lost = np.abs(fit.coordinates - area.centre).max(axis=1) > farthest
            active = (~(converged | lost) & (attempts < _RANDOM_STEPS)).nonzero()[0]
            if not len(active):
                break
            line = np.empty((len(active), 2 * self.line_steps, 3))
            _along_line(fit.coordinates, steps, area, active, line)
            if len(stuck := self._improve(problem, members, fit, active, line)):
                attempts[stuck] += 1
                self._improve(problem, members, fit, stuck, self._random(fit, stuck, rng))
            if self.reassociate and iteration < _REASSOCIATIONS:
                held = members if self.exclusive else None
                nearest = self.gate.reassociate(fit.coordinates, fit.offsets, held)
                if len(moved := (nearest != members).any(axis=1).nonzero()[0]):
                    members[moved] = nearest[moved]
                    fit.put(moved, self._evaluate(problem, members[moved], fit.coordinates[moved]))
        cost = fit.cost + self.gate.threshold * (members < 0).sum(axis=1)
        # Steps this short are surely downhill, and need no line search.
        fit = self._evaluate(problem, members, self._inside(fit.coordinates + steps))
        points = self._inside(fit.coordinates + newton_steps(fit, area))
        return Candidates(points, members, cost).take(converged & np.isfinite(cost))

    def _random(self, fit: Fit, stuck: Array, rng: np.random.Generator) -> Array:
        window = self.gate.window
        dims = window.problem.dims
        directions = rng.standard_normal((len(stuck), 3)) * (1, 1, dims == 3)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        deviation = np.sqrt(np.einsum("nii->n", invert(fit.information[stuck], dims)))
        lengths = self.random_step or np.fmin(deviation, self._area.size)[:, None]
        return self._inside(fit.coordinates[stuck] + directions * lengths)[:, None]

    def _improve(
        self, problem: Problem, members: Array, fit: Fit, active: Array, points: Array
    ) -> Array:
        """Move each candidate to the best of its points, if likelier. Returns the others."""
        choices = points.shape[1]
        repeated = members.take(active.repeat(choices), axis=0)
        trials = self._evaluate(problem, repeated, points.reshape(-1, 3))
        best = trials.cost.reshape(-1, choices).argmin(axis=1) + choices * np.arange(len(active))
        better = trials.cost[best] < fit.cost[active]
        fit.put(active[better], trials.take(best[better]))
        return active[~better]

    def _inside(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self._area.lower), self._area.upper)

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
    def _area(self) -> Footprint:
        return self.gate.window.area()

    @cached_property
    def _off_centre(self) -> Array:
        return np.linalg.norm(self.gate.window.homes - self._area.centre, axis=1)


@subkernel
def _along_line(at: Array, steps: Array, area: Footprint, active: Array, line: Array) -> None:
    """±1/m, ±2/m, … ±1 of the Newton step (equation 21), cut short at the region's edge."""
    centre, size, lower, upper = area
    m = line.shape[1] // 2
    for index in range(len(active)):
        i, longest, away, length = active[index], 1.0, 0.0, 0.0
        for axis in range(3):
            step, apart = steps[i, axis], at[i, axis] - centre[i, axis]
            away, length = away + apart * apart, length + step * step
            if step != 0:
                wall = upper[i, axis] if step > 0 else lower[i, axis]
                longest = min(longest, (wall - at[i, axis]) / step * (1 + 1e-9))
        longest = min(longest, 2 * (math.sqrt(away) + size[i]) / math.sqrt(length))
        for choice in range(2 * m):
            share = (choice + 1 if choice < m else m - 1 - choice) / m
            for axis in range(3):
                moved = at[i, axis] + share * longest * steps[i, axis]
                line[index, choice, axis] = min(max(moved, lower[i, axis]), upper[i, axis])
