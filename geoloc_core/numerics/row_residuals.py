"""Measured minus predicted, for each member of each hypothesis."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.compiled_models import Models, run_model
from geoloc_core.numerics.jit import bare_kernel
from geoloc_core.numerics.jit_intrinsics import VECTOR, read
from geoloc_core.numerics.likelihood import Fit, fused_models
from geoloc_core.numerics.normal_equations import wrap
from geoloc_core.numerics.predictions import predict

_NOT_PREDICTED = np.empty((0, 0, 0))


def residuals(problem: Problem, members: Array, fit: Fit) -> Array:
    """Measured minus predicted, shape (hypotheses, slots, types); NaN where nothing is measured."""
    result = np.full((members.size, len(problem.free)), np.nan)
    put_residuals(problem, members, fit, np.arange(members.size).reshape(members.shape), result)
    return result.reshape(*members.shape, len(problem.free))


def put_residuals(problem: Problem, members: Array, fit: Fit, places: Array, out: Array) -> None:
    """Put each member's residuals in the row of `out` that its slot in `places` names."""
    members, models = np.ascontiguousarray(members, np.int64), fused_models(problem)
    count, slots, types = *members.shape, len(problem.free)
    points, offsets = np.empty((count, 3)), np.empty((count, types))
    points[:], offsets[:] = fit.coordinates, fit.offsets
    predicted = _NOT_PREDICTED
    if not len(models.addresses):
        predicted = np.asarray(predict(problem, problem.sites.take(members), points), float)
    measured = problem.values, problem.readings.periods
    room = np.empty(slots, np.int64), np.empty((slots, 4))
    _subtract(models, predicted, *measured, members, points, offsets, *room, places, out)


@bare_kernel
def _subtract(
    models: Models,
    predicted: Array,
    values: Array,
    periods: Array,
    members: Array,
    points: Array,
    offsets: Array,
    sites: Array,
    modelled: Array,
    places: Array,
    out: Array,
) -> None:
    compiled, slots = len(models.addresses) > 0, members.shape[1]
    for i in range(len(members)):
        for slot in range(slots if compiled else 0):
            if members[i, slot] >= len(values):
                raise IndexError("A member is past the problem's last row.")
            sites[slot] = models.site[max(members[i, slot], 0)]
        for kind in range(len(periods)):
            if compiled:
                run_model(
                    models.addresses, kind, read(points, i, VECTOR), sites, 0, slots, modelled
                )
            offset, period = offsets[i, kind], periods[kind]
            for slot in range(slots):
                row = members[i, slot]
                if row >= 0:
                    expected = modelled[slot, 0] if compiled else predicted[kind, i, slot]
                    difference = values[row, kind] - (expected + offset)
                    out[places[i, slot], kind] = wrap(difference, period)
