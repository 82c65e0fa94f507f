"""Levenberg-Marquardt descent in a box, for many hypotheses at once.

`damped_steps` decides each step. With compiled models, a kernel takes one hypothesis all the way
down. NumPy's models are fast only in batches, so there all hypotheses take each step together.
"""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem, Readings
from geoloc_core.numerics.compiled_models import Models
from geoloc_core.numerics.damped_steps import CONTROL, Box, next_trial, step_in_box
from geoloc_core.numerics.jit import bare_kernel, subkernel
from geoloc_core.numerics.jit_intrinsics import MATRIX, VECTOR, read, write
from geoloc_core.numerics.likelihood import UNSCALED, Fit, evaluate_owned, fused_models
from geoloc_core.numerics.normal_equations import Lines, accumulate, gather
from geoloc_core.numerics.search_bounds import Footprint, footprint

TOLERANCE, ITERATIONS = 1e-9, 100


def descend(
    problem: Problem,
    members: Array,
    starts: Array,
    *,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
    area: Footprint | None = None,
) -> Fit:
    """Move each start to the nearest minimum of its members' chi-square, inside the region.

    A hypothesis stops when a step promises less than `tolerance` in chi-square.
    """
    area = footprint(problem, members) if area is None else _checked(area, len(members))
    each, points = np.arange(len(members)), np.empty((len(members), 3))
    np.minimum(np.maximum(starts, area.lower), area.upper, out=points)
    fit = evaluate_owned(problem, members, each, points)
    improve(problem, members, area, each, fit, each, tolerance, iterations)
    return fit


def improve(
    problem: Problem,
    members: Array,
    area: Footprint,
    owner: Array,
    fit: Fit,
    active: Array,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
) -> None:
    """Descend in place from the fits numbered in `active`. `owner` indexes `members` and `area`."""
    members, tolerance = np.ascontiguousarray(members, np.int64), float(tolerance)
    models = fused_models(problem)
    if len(models.addresses):
        given = models, problem.readings, members, UNSCALED, area
        room = Lines.for_members(members, len(problem.free)), np.empty(len(problem.free))
        _descend(*given, owner, fit, active, tolerance, iterations, *room)
        return
    gains, controls = np.zeros(len(owner)), np.zeros((len(owner), 3))
    for _ in range(iterations):
        points = np.empty((len(active), 3))
        _propose(area, owner, fit, active, tolerance, gains, controls, points)
        moving = ~np.isnan(controls[active, 1])
        if not len(active := active[moving]):
            break
        trial = evaluate_owned(problem, members, owner[active], points[moving])
        with np.errstate(invalid="ignore"):
            gains[active] = gain = fit.cost[active] - trial.cost
        fit.put(active[gain > 0], trial.take(gain > 0))


def newton_steps(fit: Fit, area: Footprint) -> Array:
    """The full Gauss-Newton step of each hypothesis, along the box's walls where it meets them."""
    steps = np.empty((len(fit.cost), 3))
    _newton_steps(Fit(*map(np.ascontiguousarray, fit)), _checked(area, len(steps)), steps)
    return steps


def _checked(area: Footprint, count: int) -> Footprint:
    area = Footprint(*[np.ascontiguousarray(part, float) for part in area])
    if min(map(len, area)) < count:
        raise ValueError(f"The area must have an entry for each of {count} hypotheses.")
    return area


@subkernel
def _box(area: Footprint, index: int) -> Box:
    centre, size, lower, upper = area
    walls = read(lower, index, VECTOR), read(upper, index, VECTOR)
    return read(centre, index, VECTOR), size[index], walls[0], walls[1]


@bare_kernel
def _newton_steps(fit: Fit, area: Footprint, steps: Array) -> None:
    for i in range(len(steps)):
        at, pull = read(fit.coordinates, i, VECTOR), read(fit.pull, i, VECTOR)
        write(steps, i, step_in_box(at, pull, read(fit.information, i, MATRIX), _box(area, i), 0.0))


@bare_kernel
def _descend(
    models: Models,
    readings: Readings,
    members: Array,
    scales: Array,
    area: Footprint,
    owner: Array,
    fit: Fit,
    active: Array,
    tolerance: float,
    iterations: int,
    lines: Lines,
    offsets: Array,
) -> None:
    gathered, runs = -1, 0
    for index in range(len(active)):
        i = active[index]
        at, box, control, gain = (
            read(fit.coordinates, i, VECTOR),
            _box(area, owner[i]),
            CONTROL,
            0.0,
        )
        best = fit.cost[i], read(fit.pull, i, VECTOR), read(fit.information, i, MATRIX)
        for _ in range(iterations):
            point, control = next_trial(at, best, gain, control, box, tolerance)
            if math.isnan(control[1]):
                break
            if gathered != owner[i]:
                gathered = owner[i]
                runs = gather(readings, models.site, members, scales, owner[i], lines)
            for kind in range(len(offsets)):
                offsets[kind] = fit.offsets[i, kind]
            trial = accumulate(
                models.addresses, readings.periods, lines, runs, point, fit.offsets, i
            )
            gain = best[0] - trial[0]
            if gain > 0:
                at, best = point, trial
            else:
                for kind in range(len(offsets)):
                    fit.offsets[i, kind] = offsets[kind]
        fit.cost[i] = best[0]
        write(fit.coordinates, i, at)
        write(fit.pull, i, best[1])
        write(fit.information, i, best[2])


@bare_kernel
def _propose(
    area: Footprint,
    owner: Array,
    fit: Fit,
    active: Array,
    tolerance: float,
    gains: Array,
    controls: Array,
    points: Array,
) -> None:
    for index in range(len(active)):
        i = active[index]
        at, control = read(fit.coordinates, i, VECTOR), read(controls, i, CONTROL)
        best = fit.cost[i], read(fit.pull, i, VECTOR), read(fit.information, i, MATRIX)
        point, control = next_trial(at, best, gains[i], control, _box(area, owner[i]), tolerance)
        write(points, index, point)
        write(controls, i, control)
