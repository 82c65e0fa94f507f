"""Levenberg-Marquardt descent in a box, for many hypotheses at once.

With the gradient g = Jᵀ Σ⁻¹ r and the information H = Jᵀ Σ⁻¹ J, a step δ solves

    (H + λ·I) δ = g

over the coordinates that are not held at a wall of the box. The linear model predicts that
chi-square falls by 2·gᵀδ − δᵀHδ. The damping λ rises if less than a quarter of that comes true,
and falls if more than three quarters do (Fletcher's rule).
"""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics.jit import kernel, subkernel
from geoloc_core.numerics.likelihood import Fit, evaluate
from geoloc_core.numerics.search_bounds import Footprint, footprint


def descend(
    problem: Problem,
    members: Array,
    starts: Array,
    *,
    tolerance: float = 1e-9,
    iterations: int = 100,
    area: Footprint | None = None,
) -> Fit:
    """Move each start to the nearest minimum of its members' chi-square, inside the region.

    A hypothesis stops when a step promises less than `tolerance` in chi-square.
    """
    area = footprint(problem, members) if area is None else area
    best = evaluate(problem, members, np.clip(starts, area.lower, area.upper))
    active = np.arange(len(members))
    damping, predicted, curvature = np.zeros((3, len(members)))
    trial = best
    for _ in range(iterations):
        active, points = _advance(
            best, trial, active, damping, predicted, curvature, area, tolerance
        )
        if not len(active):
            break
        trial = evaluate(problem, members.take(active, axis=0), points)
    return best


def newton_steps(fit: Fit, area: Footprint) -> Array:
    """The full Gauss-Newton step of each hypothesis, along the box's walls where it meets them."""
    return _newton_steps(fit, area)


@kernel
def _newton_steps(fit: Fit, area: Footprint) -> Array:
    steps = np.empty_like(fit.pull)
    for i in range(len(steps)):
        steps[i, 0], steps[i, 1], steps[i, 2] = _step(
            fit.coordinates, fit.pull, fit.information, area.lower, area.upper, i, 0.0
        )
    return steps


@kernel
def _advance(
    best: Fit,
    trial: Fit,
    active: Array,
    damping: Array,
    predicted: Array,
    curvature: Array,
    area: Footprint,
    tolerance: float,
) -> tuple[Array, Array]:
    """Keep the trials that improved, and return the unfinished hypotheses with their next trial."""
    at, cost, gradient, information, offsets = best
    trial_at, trial_cost, trial_gradient, trial_information, trial_offsets = trial
    centre, size, lower, upper = area
    unfinished, points, count = np.empty_like(active), np.empty((len(active), 3)), 0
    for index in range(len(active)):
        i = active[index]
        gain = cost[i] - trial_cost[index]
        if gain > 0:
            cost[i] = trial_cost[index]
            for axis in range(3):
                at[i, axis], gradient[i, axis] = trial_at[index, axis], trial_gradient[index, axis]
                for other in range(3):
                    information[i, axis, other] = trial_information[index, axis, other]
            for kind in range(offsets.shape[1]):
                offsets[i, kind] = trial_offsets[index, kind]
        if not gain >= 0.25 * predicted[i]:
            # Damping by the curvature along the failed step about halves it, whatever the scale.
            damping[i] = max(4 * damping[i], curvature[i])
        elif gain > 0.75 * predicted[i]:
            damping[i] /= 5

        x, y, z = _step(at, gradient, information, lower, upper, i, damping[i])
        slope = x * gradient[i, 0] + y * gradient[i, 1] + z * gradient[i, 2]
        if not slope > tolerance + 1e-13 * cost[i]:
            continue
        step, squared = (x, y, z), x * x + y * y + z * z
        away = math.hypot(at[i, 0] - centre[i, 0], at[i, 1] - centre[i, 1])
        fraction = min(
            1.0, 2 * (size[i] + away + abs(at[i, 2] - centre[i, 2])) / math.sqrt(squared)
        )
        for axis in range(3):
            if step[axis] != 0:
                wall = upper[i, axis] if step[axis] > 0 else lower[i, axis]
                fraction = min(fraction, (wall - at[i, axis]) / step[axis] * (1 + 1e-9))
        for axis in range(3):
            moved = at[i, axis] + fraction * step[axis]
            points[count, axis] = min(max(moved, lower[i, axis]), upper[i, axis])
        predicted[i] = fraction * (2 * slope - fraction * (slope - damping[i] * squared))
        curvature[i] = slope / squared
        unfinished[count] = i
        count += 1
    return unfinished[:count], points[:count]


@subkernel
def _step(
    at: Array,
    gradient: Array,
    information: Array,
    lower: Array,
    upper: Array,
    i: int,
    damping: float,
) -> tuple[float, float, float]:
    """Solve the damped 3×3 system, holding each coordinate that would leave the box."""
    trace = information[i, 0, 0] + information[i, 1, 1] + information[i, 2, 2]
    ridge = damping + 1e-14 * trace + 1e-300
    held_x = is_blocked(at[i, 0], gradient[i, 0], lower[i, 0], upper[i, 0])
    held_y = is_blocked(at[i, 1], gradient[i, 1], lower[i, 1], upper[i, 1])
    held_z = is_blocked(at[i, 2], gradient[i, 2], lower[i, 2], upper[i, 2])
    while True:
        x, y, z = damped_step(information, gradient, i, ridge, (held_x, held_y, held_z))
        if not held_x and is_blocked(at[i, 0], x, lower[i, 0], upper[i, 0]):
            held_x = True
        elif not held_y and is_blocked(at[i, 1], y, lower[i, 1], upper[i, 1]):
            held_y = True
        elif not held_z and is_blocked(at[i, 2], z, lower[i, 2], upper[i, 2]):
            held_z = True
        else:
            return x, y, z


@subkernel
def damped_step(
    information: Array, gradient: Array, i: int, damping: float, held: tuple[bool, bool, bool]
) -> tuple[float, float, float]:
    """Solve (H + λ·I) δ = g for hypothesis `i`, with δ zero along the `held` axes."""
    xx, yy, zz = information[i, 0, 0], information[i, 1, 1], information[i, 2, 2]
    # L·D·Lᵀ, in which a held coordinate has an infinite pivot.
    over_x = 0.0 if held[0] else 1 / (xx + damping)
    yx, zx = information[i, 1, 0] * over_x, information[i, 2, 0] * over_x
    over_y = 0.0 if held[1] else 1 / (yy + damping - yx * information[i, 1, 0])
    coupling = information[i, 2, 1] - zx * information[i, 1, 0]
    zy = coupling * over_y
    over_z = 0.0 if held[2] else 1 / (zz + damping - zx * information[i, 2, 0] - zy * coupling)
    reduced_y = gradient[i, 1] - yx * gradient[i, 0]
    z = (gradient[i, 2] - zx * gradient[i, 0] - zy * reduced_y) * over_z
    y = reduced_y * over_y - zy * z
    return gradient[i, 0] * over_x - yx * y - zx * z, y, z


@kernel
def is_blocked(at: float, direction: float, lower: float, upper: float) -> bool:
    """Whether a coordinate stands at a bound, and `direction` does not lead back inside."""
    return (at <= lower and direction <= 0) or (at >= upper and direction >= 0)
