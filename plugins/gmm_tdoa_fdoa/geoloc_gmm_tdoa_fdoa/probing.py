"""Any scalar measurement as a local quadratic in the emitter's state."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import linearise

_STEP_SHARE = 1e-5


class Quadratics(NamedTuple):
    """Shapes start with (states, measurements)."""

    residuals: Array
    gradients: Array
    hessians: Array


@frozen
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
        rows, kinds = np.nonzero(~np.isnan(problem.values))
        # Types that ignore velocity go first: they can be tiled in the plane.
        moving = np.array([kind.uses_velocity for kind in problem.measurements])[kinds]
        keys = problem.values[rows, kinds], kinds, moving, np.nan_to_num(problem.time[rows])
        order = np.lexsort(keys)
        rows, kinds = rows[order], kinds[order]
        # The filter takes values as independent. For n that share a sensor, (n + 1) / 2 times
        # the variance is the least that never claims too much.
        share = problem.readings.share[rows, kinds]
        groups = (share + 1) * len(problem.free) + kinds
        fellows = np.where(share >= 0, np.bincount(groups)[groups], 1)
        for column, graph in problem.linked_networks.items():
            own = (kinds == column) & graph.linked[rows]
            ends = np.array([graph.sensor[rows[own]], graph.reference[rows[own]]])
            fellows[own] = np.bincount(ends.ravel())[ends].sum(axis=0) - 1
        return cls(problem, rows, kinds, problem.sigmas[rows, kinds] ** 2 * (fellows + 1) / 2, size)

    def __len__(self) -> int:
        return len(self.rows)

    def starting_at(self, index: int) -> "Scalars":
        """The same values, with the first `index` moved to the end."""
        parts = (np.roll(part, -index) for part in (self.rows, self.kinds, self.variances))
        rows, kinds, variances = parts
        return Scalars(self.problem, rows, kinds, variances, self.size)

    def residuals(self, index: int, points: Array) -> Array:
        """One measurement minus its prediction, for a still emitter at each point in the plane."""
        problem, row, kind = self.problem, self.rows[index], self.kinds[index]
        emitter = np.asfortranarray(problem.frame.cartesian(self._coordinates(points)))
        model = problem.measurements[kind]
        with np.errstate(all="ignore"):
            predicted = model.predict(emitter, problem.sites.take(self.rows[index : index + 1]))
            return model.residual(problem.values[row, kind], predicted)

    def expand(self, which: slice, states: Array) -> Quadratics:
        """Some measurements around each state. Hessians are differences of the Jacobian."""
        problem, rows, kinds = self.problem, self.rows[which], self.kinds[which]
        count, size = states.shape
        steps = np.array([_STEP_SHARE * self.size] * 2 + [1.0] * (size - 2))
        probes = (states + np.vstack([np.zeros(size), np.diag(steps)])[:, None]).reshape(-1, size)
        coordinates, sites = self._coordinates(probes), problem.sites.take(rows)
        if size > 2:
            rates = probes[:, 2:] * problem.frame.stretch(coordinates)[:, :2]
            velocity = np.einsum("ni,nij->nj", rates, problem.frame.axes(coordinates)[:, :2])
            sites = sites.seen_from(velocity[:, None])
        predicted, slopes = linearise(problem, sites, coordinates)
        each = np.arange(len(rows))
        predicted = predicted[kinds, :, each].T.reshape(size + 1, count, -1)
        slopes = slopes[kinds, :2, :, each].transpose(2, 0, 1).reshape(size + 1, count, -1, 2)

        gradients, hessians = (
            np.empty((count, len(rows), size)),
            np.zeros((count, len(rows), size, size)),
        )
        gradients[..., :2] = slopes[0]
        gradients[..., 2:] = (predicted[3:] - predicted[0]).transpose(1, 2, 0)
        hessians[..., :2] = (slopes[1:] - slopes[0]).transpose(1, 2, 0, 3) / steps[:, None]
        hessians[..., :2, 2:] = hessians[..., 2:, :2].swapaxes(2, 3)
        residuals = np.ascontiguousarray(problem.values[rows, kinds] - predicted[0])
        for column, kind in enumerate(problem.measurements):
            if kind.period:
                own = kinds == column
                residuals[:, own] = kind.residual(residuals[:, own], np.zeros(()))
        return Quadratics(residuals, gradients, hessians)

    def _coordinates(self, states: Array) -> Array:
        coordinates = np.full((len(states), 3), self.problem.height[0])
        coordinates[:, :2] = states[:, :2]
        return coordinates
