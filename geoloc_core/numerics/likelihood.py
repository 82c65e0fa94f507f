"""The Gaussian likelihood of many hypotheses at once, for any mix of measurement types.

A hypothesis is a point in search coordinates and its *members*: the rows that it is to explain.
Batches of members have shape (hypotheses, slots), with -1 in the empty slots.
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem, Readings
from geoloc_core.numerics.compiled_models import NO_MODELS, Models, models_of
from geoloc_core.numerics.jit import bare_kernel
from geoloc_core.numerics.jit_intrinsics import VECTOR, read, write
from geoloc_core.numerics.linked_differences import linked_products
from geoloc_core.numerics.normal_equations import Lines, accumulate, gather
from geoloc_core.numerics.predictions import linearise

UNSCALED, _NOT_MODELLED = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))
# So that a NumPy model's temporary arrays stay in the processor's cache.
_SLOTS_AT_ONCE = 32_768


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
        if not isinstance(chosen, np.ndarray):
            return Fit(*(part[chosen] for part in self))
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return Fit(*[part.take(chosen, axis=0) for part in self])

    def put(self, chosen: Array, other: "Fit") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[chosen] = theirs


def evaluate(
    problem: Problem, members: Array, coordinates: Array, scales: Array | None = None
) -> Fit:
    """The fit of each point to its members. `scales` (hypotheses, slots, types) reweights them."""
    points = np.empty((len(members), 3))
    points[:] = coordinates
    return evaluate_owned(problem, members, np.arange(len(members)), points, scales)


def evaluate_owned(
    problem: Problem, members: Array, owner: Array, points: Array, scales: Array | None = None
) -> Fit:
    """`evaluate` for `members[owner]`. The fit keeps `points`, which must be in C order."""
    members, count, types = np.ascontiguousarray(members, np.int64), len(owner), len(problem.free)
    offsets = np.empty((count, types))
    offsets[:] = [np.nan if free else 0.0 for free in problem.free]
    fit = Fit(points, np.empty(count), np.empty((count, 3)), np.empty((count, 3, 3)), offsets)
    if scales is None:
        scales = UNSCALED
    else:
        scales = np.array(np.broadcast_to(scales, (*members.shape, types)), float, order="C")
    readings, lines = problem.readings, Lines.for_members(members, types)
    models = fused_models(problem)
    if len(models.addresses):
        _evaluate(models, readings, members, owner, _NOT_MODELLED, scales, lines, fit)
        return fit
    step = _SLOTS_AT_ONCE // max(members.shape[1], 1) + 1
    for chunk in (slice(start, start + step) for start in range(0, count, step)):
        own, part = members.take(owner[chunk], axis=0), Fit(*(field[chunk] for field in fit))
        predicted, slopes = linearise(problem, problem.sites.take(own), part.coordinates)
        modelled = np.concatenate([predicted[:, None], slopes], axis=1)
        _evaluate(models, readings, members, owner[chunk], modelled, scales, lines, part)
        _add_linked(problem, own, modelled, scales[owner[chunk]] if len(scales) else scales, part)
    return fit


def fused_models(problem: Problem) -> Models:
    """The problem's compiled models, if kernels need nothing from NumPy to find its likelihood."""
    models = NO_MODELS if problem.linked_networks else models_of(problem, problem.sites)
    return models if models.site.shape == (len(problem),) else NO_MODELS


def redundancy(problem: Problem, members: Array) -> tuple[Array, Array]:
    """For each hypothesis, the number of measured values and its degrees of freedom."""
    members = np.ascontiguousarray(members, np.int64)
    used, freedom = np.empty(len(members), np.int64), np.empty(len(members), np.int64)
    _count_values(problem.values, np.array(problem.free), problem.dims, members, used, freedom)
    return used, freedom


def _add_linked(problem: Problem, members: Array, modelled: Array, scales: Array, fit: Fit) -> None:
    for column, graph in problem.linked_networks.items():
        predicted, *slopes = modelled[column]
        misfit = problem.measurements[column].residual(problem.values[members, column], predicted)
        weights = problem.sigmas[members, column] ** -2
        if len(scales):
            weights *= scales[..., column]
        products = linked_products(graph, members, np.stack([misfit, *slopes], axis=-1), weights)
        fit.cost[:] += np.where(np.isfinite(products).all(axis=(1, 2)), products[:, 0, 0], np.inf)
        fit.pull[:] += products[:, 0, 1:]
        fit.information[:] += products[:, 1:, 1:]


@bare_kernel
def _count_values(
    values: Array, free: Array, dims: int, members: Array, used: Array, freedom: Array
) -> None:
    for hypothesis in range(len(members)):
        total, unknowns = 0, dims
        for kind in range(len(free)):
            count = 0
            for slot in range(members.shape[1]):
                row = members[hypothesis, slot]
                if row >= 0:
                    count += not math.isnan(values[row, kind])
            total, unknowns = total + count, unknowns + (free[kind] & (count > 0))
        used[hypothesis], freedom[hypothesis] = total, total - unknowns


@bare_kernel
def _evaluate(
    models: Models,
    readings: Readings,
    members: Array,
    owner: Array,
    modelled: Array,
    scales: Array,
    lines: Lines,
    fit: Fit,
) -> None:
    """Without models, `modelled` has what NumPy gave: shape (types, 4, hypotheses, slots)."""
    runs = 0
    for i in range(len(owner)):
        if i == 0 or owner[i] != owner[i - 1]:
            runs = gather(readings, models.site, members, scales, owner[i], lines)
        start = 0
        for run in range(runs if len(modelled) else 0):
            kind, stop, _ = read(lines.runs, run, (0, 0, 0))
            for line in range(start, stop):
                for part in range(4):
                    lines.modelled[line, part] = modelled[kind, part, i, lines.sites[line]]
            start = stop
        point = read(fit.coordinates, i, VECTOR)
        cost, pull, information = accumulate(
            models.addresses, readings.periods, lines, runs, point, fit.offsets, i
        )
        fit.cost[i] = cost
        write(fit.pull, i, pull)
        write(fit.information, i, information)
