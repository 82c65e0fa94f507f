"""The Gaussian likelihood of many hypotheses at once, for any mix of measurement types.

A hypothesis is a point in search coordinates and its *members*: the rows that it is to explain.
Batches of members have shape (hypotheses, slots), with -1 in the empty slots.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.interfaces.problem import Problem, Readings
from geoloc_core.interfaces.sites import Sites
from geoloc_core.numerics.jit import kernel, subkernel
from geoloc_core.numerics.linked_differences import linked_products

_UNSCALED = np.empty((0, 0, 0))
_wrapped = kernel(wrapped)


class Fit(NamedTuple):
    """How well each hypothesis explains its members, with the offsets at their best values."""

    coordinates: Array
    cost: Array
    """Chi-square; infinite where the model is undefined."""

    pull: Array
    """Jᵀ Σ⁻¹ r, shape (hypotheses, 3): the direction in which the fit improves."""

    information: Array
    """Jᵀ Σ⁻¹ J, shape (hypotheses, 3, 3), net of what the unknown offsets absorb."""

    offsets: Array
    """Shape (hypotheses, types). Zero for types without one, NaN where no member measures it."""

    @property
    def gradient(self) -> Array:
        """`pull`, under its usual name: the gradient of the log-likelihood."""
        return self.pull

    def take(self, chosen: Array) -> "Fit":
        return Fit(*(part[chosen] for part in self))

    def put(self, chosen: Array, other: "Fit") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[chosen] = theirs


def predict(problem: Problem, sites: Sites, coordinates: Array) -> Array:
    """Shape (types, points, slots), for sites of shape (points, slots) or (slots,)."""
    emitter = _emitters(problem, coordinates)
    with np.errstate(all="ignore"):
        return np.array([kind.predict(emitter, sites) for kind in problem.measurements], order="C")


def linearise(problem: Problem, sites: Sites, coordinates: Array) -> tuple[Array, Array]:
    """`predict`, and its slopes along the search coordinates: shape (types, 3, points, slots)."""
    predicted = predict(problem, sites, coordinates)
    emitter = _emitters(problem, coordinates)
    slopes = np.empty((len(predicted), 3, *predicted.shape[1:]))
    with np.errstate(all="ignore"):
        for index, kind in enumerate(problem.measurements):
            slopes[index] = kind.jacobian(emitter, sites).transpose(2, 0, 1)
    if problem.frame.curved:
        tangents = problem.frame.axes(coordinates) * problem.frame.stretch(coordinates)[..., None]
        slopes = np.ascontiguousarray((tangents @ slopes.swapaxes(1, 2)).swapaxes(1, 2))
    return predicted, slopes


def evaluate(
    problem: Problem, members: Array, coordinates: Array, scales: Array | None = None
) -> Fit:
    """The fit of each point to its members. `scales` (hypotheses, slots, types) reweights them."""
    members = np.ascontiguousarray(members)
    predicted, slopes = linearise(problem, problem.sites.take(members), coordinates)
    count = len(members)
    fit = Fit(
        np.array(coordinates, order="C"),
        np.zeros(count),
        np.zeros((count, 3)),
        np.zeros((count, 3, 3)),
        np.zeros((count, len(predicted))),
    )
    scales = _UNSCALED if scales is None else scales
    _accumulate(problem.readings, np.array(problem.free), members, predicted, slopes, scales, fit)
    for column, graph in problem.linked_networks.items():
        misfit = problem.measurements[column].residual(
            problem.values[members, column], predicted[column]
        )
        lines = np.stack([misfit, *slopes[column]], axis=-1)
        weights = problem.sigmas[members, column] ** -2 * (
            scales[..., column] if len(scales) else 1
        )
        products = linked_products(graph, members, lines, weights)
        fit.cost[:] += np.where(np.isfinite(products).all(axis=(1, 2)), products[:, 0, 0], np.inf)
        fit.pull[:] += products[:, 0, 1:]
        fit.information[:] += products[:, 1:, 1:]
    return fit


def residuals(problem: Problem, members: Array, fit: Fit) -> Array:
    """Measured minus predicted, shape (hypotheses, slots, types); NaN where nothing is measured."""
    predicted = predict(problem, problem.sites.take(members), fit.coordinates)
    result = np.empty((*members.shape, len(predicted)))
    for index, kind in enumerate(problem.measurements):
        expected = predicted[index] + fit.offsets[:, index, None]
        result[..., index] = kind.residual(problem.values[:, index][members], expected)
    result[members < 0] = np.nan
    return result


@kernel
def count_values(values: Array, free: Array, members: Array) -> tuple[Array, Array]:
    """For each hypothesis, the number of measured values and of offsets to estimate."""
    used, offsets = np.zeros(len(members), np.int64), np.zeros(len(members), np.int64)
    for hypothesis in range(len(members)):
        for kind in range(len(free)):
            before = used[hypothesis]
            for slot in range(members.shape[1]):
                row = members[hypothesis, slot]
                used[hypothesis] += row >= 0 and not np.isnan(values[row, kind])
            offsets[hypothesis] += free[kind] and used[hypothesis] > before
    return used, offsets


def redundancy(problem: Problem, members: Array) -> tuple[Array, Array]:
    """For each hypothesis, the number of measured values and its degrees of freedom."""
    members = np.ascontiguousarray(members)
    used, offsets = count_values(problem.values, np.array(problem.free), members)
    return used, used - offsets - problem.dims


@subkernel
def wrap(difference: float, period: float) -> float:
    """A residual wrapped at `period`, or left alone if that is zero."""
    if period > 0 and abs(difference) > period / 2:
        return _wrapped(difference, period)
    return difference


def _emitters(problem: Problem, coordinates: Array) -> Array:
    return np.asfortranarray(problem.frame.cartesian(coordinates))[:, None]


@subkernel
def _circular_mean(
    readings: Readings, members: Array, predicted: Array, hypothesis: int, kind: int
) -> float:
    """Residuals are wrapped around this, since an offset can put them on both sides of the cut."""
    turn, sine, cosine = 2 * np.pi / readings.periods[kind], 0.0, 0.0
    for slot in range(members.shape[1]):
        row = members[hypothesis, slot]
        if row >= 0 and readings.weights[row, kind] > 0:
            angle = turn * (readings.values[row, kind] - predicted[kind, hypothesis, slot])
            sine += readings.weights[row, kind] * np.sin(angle)
            cosine += readings.weights[row, kind] * np.cos(angle)
    return np.arctan2(sine, cosine) / turn


@kernel
def _accumulate(
    readings: Readings,
    free: Array,
    members: Array,
    predicted: Array,
    slopes: Array,
    scales: Array,
    fit: Fit,
) -> None:
    """Sum the normal equations, with every shared term eliminated.

    A shared term's best value is the weighted mean of its residuals, its prior counting as one
    more residual of zero. Taking the means off residuals and slopes first is exact, and keeps the
    digits that a large emission time would cancel.
    """
    values, weights, share, shared_weights, periods = readings
    _, cost, gradient, information, offsets = fit
    slots = members.shape[1]
    # One line a value, then one a prior: weight, residual and three slopes.
    lines, sums = np.empty((2 * slots, 5)), np.empty((slots, 5))
    term_of, terms = np.empty(2 * slots, np.int64), np.empty(slots, np.int64)
    for hypothesis in range(len(members)):
        rr = rx = ry = rz = xx = xy = xz = yy = yz = zz = 0.0
        for kind in range(len(free)):
            count = term_count = 0
            centre = 0.0
            if free[kind] and periods[kind] > 0:
                centre = _circular_mean(readings, members, predicted, hypothesis, kind)
            for slot in range(slots):
                row = members[hypothesis, slot]
                if row < 0 or weights[row, kind] == 0:
                    continue
                term = -1
                if share[row, kind] >= 0:
                    term = term_count - 1
                    while term >= 0 and terms[term] != share[row, kind]:
                        term -= 1
                    if term < 0:
                        term, term_count = term_count, term_count + 1
                        terms[term], term_of[count] = share[row, kind], term
                        for part in range(5):
                            lines[count, part] = sums[term, part] = 0.0
                        lines[count, 0] = sums[term, 0] = shared_weights[row, kind]
                        count += 1
                weight = weights[row, kind]
                if len(scales):
                    weight *= scales[hypothesis, slot, kind]
                difference = values[row, kind] - predicted[kind, hypothesis, slot] - centre
                lines[count, 0], lines[count, 1] = weight, wrap(difference, periods[kind])
                for axis in range(3):
                    lines[count, 2 + axis] = slopes[kind, axis, hypothesis, slot]
                term_of[count] = term
                if term >= 0:
                    sums[term, 0] += weight
                    for part in range(1, 5):
                        sums[term, part] += weight * lines[count, part]
                count += 1

            for term in range(term_count):
                inverse = 1 / sums[term, 0]
                for part in range(1, 5):
                    sums[term, part] *= inverse
            if free[kind]:
                offsets[hypothesis, kind] = centre + sums[0, 1] if term_count else np.nan
            for line in range(count):
                weight, term = lines[line, 0], term_of[line]
                r, x, y, z = lines[line, 1], lines[line, 2], lines[line, 3], lines[line, 4]
                if term >= 0:
                    r, x = r - sums[term, 1], x - sums[term, 2]
                    y, z = y - sums[term, 3], z - sums[term, 4]
                wr, wx, wy = weight * r, weight * x, weight * y
                rr, rx, ry, rz = rr + wr * r, rx + wr * x, ry + wr * y, rz + wr * z
                xx, xy, xz = xx + wx * x, xy + wx * y, xz + wx * z
                yy, yz, zz = yy + wy * y, yz + wy * z, zz + weight * z * z

        cost[hypothesis] = rr if np.isfinite(rr + xx + yy + zz) else np.inf
        gradient[hypothesis, 0], gradient[hypothesis, 1], gradient[hypothesis, 2] = rx, ry, rz
        information[hypothesis, 0, 0], information[hypothesis, 1, 1] = xx, yy
        information[hypothesis, 2, 2] = zz
        information[hypothesis, 0, 1] = information[hypothesis, 1, 0] = xy
        information[hypothesis, 0, 2] = information[hypothesis, 2, 0] = xz
        information[hypothesis, 1, 2] = information[hypothesis, 2, 1] = yz
