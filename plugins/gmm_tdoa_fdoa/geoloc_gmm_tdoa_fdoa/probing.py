"""Any scalar measurement as a local quadratic in the emitter's state."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import linearise, subkernel, wrap

_STEP_SHARE = 1e-5


class Quadratics(NamedTuple):
    """Shapes start with (states, measurements)."""

    residuals: Array
    gradients: Array
    hessians: Array


@frozen(eq=False)
class Scalars:
    """A problem's values one by one, in the order in which the filter takes them."""

    problem: Problem
    rows: Array
    kinds: Array
    variances: Array
    size: float
    """The problem's length scale."""

    @classmethod
    def of(cls, problem: Problem, size: float) -> "Scalars":
        rows, kinds = (problem.values == problem.values).nonzero()
        # Types that ignore velocity go first: they can be tiled in the plane.
        moving = np.array([kind.uses_velocity for kind in problem.measurements])[kinds]
        times = np.where(np.isnan(problem.time), 0, problem.time)
        order = np.lexsort((problem.values[rows, kinds], kinds, moving, times[rows]))
        rows, kinds = rows[order], kinds[order]
        variances = problem.sigmas[rows, kinds] ** 2
        times.sort()
        if (times[1:] == times[:-1]).any():
            # The filter takes values as independent. For n that share a sensor at one time,
            # (n + 1) / 2 times the variance is the least that never claims too much.
            variances *= (_fellows(problem, rows, kinds) + 1) / 2
        return cls(problem, rows, kinds, variances, size)

    @cached_property
    def values(self) -> Array:
        return self.problem.values[self.rows, self.kinds]

    @cached_property
    def periods(self) -> Array:
        """Zero for values that do not wrap."""
        return np.array([kind.period or 0.0 for kind in self.problem.measurements])[self.kinds]

    def __len__(self) -> int:
        return len(self.rows)

    def starting_at(self, index: int) -> "Scalars":
        """The same values, with the first `index` moved to the end."""
        parts = (np.roll(part, -index) for part in (self.rows, self.kinds, self.variances))
        rows, kinds, variances = parts
        return Scalars(self.problem, rows, kinds, variances, self.size)

    def coordinates(self, states: Array) -> Array:
        coordinates = np.empty((len(states), 3))
        coordinates[:, :2], coordinates[:, 2] = states[:, :2], self.problem.height[0]
        return coordinates

    def residuals(self, index: int, coordinates: Array) -> Array:
        """One measurement minus its prediction, for a still emitter at each point."""
        problem = self.problem
        emitter = np.asfortranarray(problem.frame.cartesian(coordinates))
        model = problem.measurements[self.kinds[index]]
        with np.errstate(all="ignore"):
            predicted = model.predict(emitter, problem.sites.take(self.rows[index : index + 1]))
            return model.residual(self.values[index], predicted)

    def expand(self, which: slice, states: Array) -> Quadratics:
        """Some measurements around each state. Hessians are differences of the Jacobian."""
        problem, rows, (count, size) = self.problem, self.rows[which], states.shape
        steps = self._steps[: size + 1, :, :size]
        probes = (states + steps).reshape(-1, size)
        coordinates, sites = self.coordinates(probes), problem.sites.take(rows)
        if size > 2:
            rates = probes[:, 2:] * problem.frame.stretch(coordinates)[:, :2]
            velocity = np.einsum("ni,nij->nj", rates, problem.frame.axes(coordinates)[:, :2])
            sites = sites.seen_from(velocity[:, None])
        shape = count, len(rows), size, size
        local = Quadratics(np.empty(shape[:2]), np.empty(shape[:3]), np.zeros(shape))
        measured = self.kinds[which], self.values[which], self.periods[which]
        _differentiate(*linearise(problem, sites, coordinates), *measured, self._steps, local)
        return local

    @cached_property
    def _steps(self) -> Array:
        """Shape (5, 1, 4): no step, then one along each axis of the state."""
        steps = np.zeros((5, 1, 4))
        steps[1, 0, 0] = steps[2, 0, 1] = _STEP_SHARE * self.size
        steps[3, 0, 2] = steps[4, 0, 3] = 1.0
        return steps


def _fellows(problem: Problem, rows: Array, kinds: Array) -> Array:
    """For each value, how many have a sensor in common with it, itself included."""
    share = problem.readings.share[rows, kinds]
    groups = (share + 1) * len(problem.free) + kinds
    fellows = np.where(share >= 0, np.bincount(groups)[groups], 1)
    for column, graph in problem.linked_networks.items():
        own = (kinds == column) & graph.linked[rows]
        ends = np.array([graph.sensor[rows[own]], graph.reference[rows[own]]])
        fellows[own] = np.bincount(ends.ravel())[ends].sum(axis=0) - 1
    return fellows


@subkernel
def _differentiate(
    predicted: Array,
    slopes: Array,
    kinds: Array,
    values: Array,
    periods: Array,
    steps: Array,
    local: Quadratics,
) -> None:
    """The probes are every state, then every state moved along its first axis, and so on."""
    residuals, gradients, hessians = local
    count, measurements, size = gradients.shape
    for c in range(count):
        for m in range(measurements):
            kind = kinds[m]
            residuals[c, m] = wrap(values[m] - predicted[kind, c, m], periods[m])
            for i in range(size):
                moved, step = (i + 1) * count + c, steps[i + 1, 0, i]
                by_velocity = (predicted[kind, moved, m] - predicted[kind, c, m]) / step
                gradients[c, m, i] = slopes[kind, i, c, m] if i < 2 else by_velocity
                for j in range(2):
                    second = (slopes[kind, j, moved, m] - slopes[kind, j, c, m]) / step
                    hessians[c, m, i, j] = second
                    if i >= 2:
                        hessians[c, m, j, i] = second
