"""Any scalar measurement as a local quadratic in the emitter's state.

Models are probed inside the kernels where every type has a compiled one, and otherwise by NumPy.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import linearise, models_of, run_model, subkernel, wrap

# For differences: a share of the length scale, and a speed in m/s.
_STEP_SHARE, _SPEED_STEP = 1e-5, 1.0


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
        coordinates[:, :2], coordinates[:, 2] = states[:, :2], self._height
        return coordinates

    def residuals(self, index: int, east: Array, north: Array) -> Array:
        """One measurement minus its prediction, for a still emitter at each point."""
        problem, kind, (addresses, sites) = self.problem, self.kinds[index], self._models
        model, one, height = problem.measurements[kind], slice(index, index + 1), self._height
        with np.errstate(all="ignore"):
            if len(addresses):
                predicted = np.empty(len(east))
                _predict(addresses, kind, sites[one], east, north, height, np.empty(4), predicted)
            else:
                coordinates = np.array([east, north, np.full(len(east), height)]).T
                emitter = np.asfortranarray(problem.frame.cartesian(coordinates))
                predicted = model.predict(emitter, problem.sites.take(self.rows[one]))
            return model.residual(self.values[index], predicted)

    def expand(self, which: slice, states: Array) -> Quadratics:
        """Some measurements around each state. Hessians are differences of the Jacobian."""
        (addresses, sites), kinds, (count, size) = self._models, self.kinds[which], states.shape
        shape, step = (count, len(kinds), size, size), _STEP_SHARE * self.size
        if len(addresses) and size == 2:  # The compiled models take the emitter to be still.
            probed = np.empty((3, count, len(kinds), 4))
            _probe(addresses, kinds, sites[which], states, self._height, step, probed)
        else:
            probed = self._probe_by_numpy(which, states, step)
        local = Quadratics(np.empty(shape[:2]), np.empty(shape[:3]), np.zeros(shape))
        _differentiate(probed, self.values[which], self.periods[which], step, *local)
        return local

    def _probe_by_numpy(self, which: slice, states: Array, step: float) -> Array:
        """What `_probe` gives, for any type, and for states with a velocity too."""
        problem, kinds, (count, size) = self.problem, self.kinds[which], states.shape
        steps = np.eye(size + 1, size, -1) * (step, step, _SPEED_STEP, _SPEED_STEP)[:size]
        probes = (states + steps[:, None]).reshape(-1, size)
        coordinates, sites = self.coordinates(probes), problem.sites.take(self.rows[which])
        if size > 2:
            rates = probes[:, 2:] * problem.frame.stretch(coordinates)[:, :2]
            velocity = np.einsum("ni,nij->nj", rates, problem.frame.axes(coordinates)[:, :2])
            sites = sites.seen_from(velocity[:, None])
        predicted, slopes = linearise(problem, sites, coordinates)
        every_type = np.concatenate([predicted[:, None], slopes], axis=1).transpose(2, 3, 0, 1)
        own_type = every_type[:, np.arange(len(kinds)), kinds]
        return np.ascontiguousarray(own_type).reshape(size + 1, count, len(kinds), 4)

    @cached_property
    def _models(self) -> tuple[Array, Array]:
        """The compiled models' addresses, if there are any, and each value's site."""
        addresses, sites = models_of(self.problem, self.problem.sites)
        return addresses, sites[self.rows] if len(addresses) else sites

    @cached_property
    def _height(self) -> float:
        return float(self.problem.height[0])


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
def _predict(
    addresses: Array,
    kind: int,
    site: Array,
    east: Array,
    north: Array,
    height: float,
    modelled: Array,
    predicted: Array,
) -> None:
    for i in range(len(predicted)):
        run_model(addresses, kind, (east[i], north[i], height), site, 0, 1, modelled)
        predicted[i] = modelled[0]


@subkernel
def _probe(
    addresses: Array,
    kinds: Array,
    sites: Array,
    states: Array,
    height: float,
    step: float,
    probed: Array,
) -> None:
    """Fill in each prediction and its three slopes: shape (probes, states, measurements, 4).

    The probes are the state itself, then the state moved along each of its axes in turn.
    """
    for probe in range(3):
        for c in range(len(states)):
            point = states[c, 0] + step * (probe == 1), states[c, 1] + step * (probe == 2), height
            for m in range(len(kinds)):
                run_model(addresses, kinds[m], point, sites, m, m + 1, probed[probe, c])


@subkernel
def _differentiate(
    probed: Array,
    values: Array,
    periods: Array,
    position_step: float,
    residuals: Array,
    gradients: Array,
    hessians: Array,
) -> None:
    count, measurements, size = gradients.shape
    for c in range(count):
        for m in range(measurements):
            residuals[c, m] = wrap(values[m] - probed[0, c, m, 0], periods[m])
            for i in range(size):
                step = position_step if i < 2 else _SPEED_STEP
                by_velocity = (probed[i + 1, c, m, 0] - probed[0, c, m, 0]) / step
                gradients[c, m, i] = probed[0, c, m, i + 1] if i < 2 else by_velocity
                for j in range(2):
                    second = (probed[i + 1, c, m, j + 1] - probed[0, c, m, j + 1]) / step
                    hessians[c, m, i, j] = second
                    if i >= 2:
                        hessians[c, m, j, i] = second
