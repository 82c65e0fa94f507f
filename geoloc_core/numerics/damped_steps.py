"""One step of Levenberg-Marquardt in a box.

With the gradient g = Jᵀ Σ⁻¹ r and the information H = Jᵀ Σ⁻¹ J, a step δ solves

    (H + λ·I) δ = g

over the coordinates that are not held at a wall of the box. The linear model predicts that
chi-square falls by 2·gᵀδ − δᵀHδ. The damping λ rises if less than a quarter of that comes true,
and falls if more than three quarters do (Fletcher's rule).
"""

import math

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import subkernel
from geoloc_core.numerics.jit_intrinsics import Matrix, Vector
from geoloc_core.numerics.normal_equations import Equations

Box = tuple[Vector, float, Vector, Vector]
"""One entry of a `Footprint`."""

CONTROL = (0.0, 0.0, 0.0)
"""The damping, and the fall and the curvature that were predicted for the last step."""


@subkernel
def next_trial(
    at: Vector, best: Equations, gain: float, control: Vector, box: Box, tolerance: float
) -> tuple[Vector, Vector]:
    """The point to try next and its control, after a trial that lowered chi-square by `gain`.

    The predicted fall is NaN when the descent is over.
    """
    (cost, gradient, information), (damping, predicted, curvature) = best, control
    if not gain >= 0.25 * predicted:
        # Damping by the curvature along the failed step about halves it, whatever the scale.
        damping = max(4 * damping, curvature)
    elif gain > 0.75 * predicted:
        damping *= 0.2
    step = x, y, z = step_in_box(at, gradient, information, box, damping)
    slope = x * gradient[0] + y * gradient[1] + z * gradient[2]
    if not slope > tolerance + 1e-13 * cost:
        return at, (damping, math.nan, curvature)

    (centre, size, lower, upper), squared = box, x * x + y * y + z * z
    fraction, point = 1.0, (at[0] + x, at[1] + y, at[2] + z)
    if squared > 4 * size * size or _clip(point, lower, upper) != point:
        east, north = at[0] - centre[0], at[1] - centre[1]
        away = math.sqrt(east * east + north * north) + abs(at[2] - centre[2])
        fraction = min(1.0, 2 * (size + away) / math.sqrt(squared))
        for axis in range(3):
            if step[axis] != 0:
                wall = upper[axis] if step[axis] > 0 else lower[axis]
                fraction = min(fraction, (wall - at[axis]) / step[axis] * (1 + 1e-9))
        point = at[0] + fraction * x, at[1] + fraction * y, at[2] + fraction * z
        point = _clip(point, lower, upper)
    predicted = fraction * (2 * slope - fraction * (slope - damping * squared))
    return point, (damping, predicted, slope / squared)


@subkernel
def step_in_box(
    at: Vector, gradient: Vector, information: Matrix, box: Box, damping: float
) -> Vector:
    """Solve the damped 3×3 system, holding each coordinate that would leave the box."""
    lower, upper = box[2:]
    ridge = damping + 1e-14 * (information[0][0] + information[1][1] + information[2][2]) + 1e-300
    held_x = is_blocked(at[0], gradient[0], lower[0], upper[0])
    held_y = is_blocked(at[1], gradient[1], lower[1], upper[1])
    held_z = is_blocked(at[2], gradient[2], lower[2], upper[2])
    while True:
        x, y, z = _solve(information, gradient, ridge, (held_x, held_y, held_z))
        if not held_x and is_blocked(at[0], x, lower[0], upper[0]):
            held_x = True
        elif not held_y and is_blocked(at[1], y, lower[1], upper[1]):
            held_y = True
        elif not held_z and is_blocked(at[2], z, lower[2], upper[2]):
            held_z = True
        else:
            return x, y, z


@subkernel
def damped_step(
    information: Array, gradient: Array, i: int, damping: float, held: tuple[bool, bool, bool]
) -> tuple[float, float, float]:
    """Solve (H + λ·I) δ = g for hypothesis `i`, with δ zero along the `held` axes."""
    xx, yy, zz = information[i, 0, 0], information[i, 1, 1], information[i, 2, 2]
    yx, zx, zy = information[i, 1, 0], information[i, 2, 0], information[i, 2, 1]
    pull = gradient[i, 0], gradient[i, 1], gradient[i, 2]
    return _solve(((xx, yx, zx), (yx, yy, zy), (zx, zy, zz)), pull, damping, held)


@subkernel
def is_blocked(at: float, direction: float, lower: float, upper: float) -> bool:
    """Whether a coordinate stands at a bound, and `direction` does not lead back inside."""
    return ((at <= lower) & (direction <= 0)) | ((at >= upper) & (direction >= 0))


@subkernel
def _solve(
    information: Matrix, gradient: Vector, damping: float, held: tuple[bool, bool, bool]
) -> Vector:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = information
    # L·D·Lᵀ, in which a held coordinate has an infinite pivot.
    over_x = 0.0 if held[0] else 1 / (xx + damping)
    yx, zx = xy * over_x, xz * over_x
    over_y = 0.0 if held[1] else 1 / (yy + damping - yx * xy)
    coupling = yz - zx * xy
    zy = coupling * over_y
    over_z = 0.0 if held[2] else 1 / (zz + damping - zx * xz - zy * coupling)
    reduced_y = gradient[1] - yx * gradient[0]
    z = (gradient[2] - zx * gradient[0] - zy * reduced_y) * over_z
    y = reduced_y * over_y - zy * z
    return gradient[0] * over_x - yx * y - zx * z, y, z


@subkernel
def _clip(point: Vector, lower: Vector, upper: Vector) -> Vector:
    return (
        min(max(point[0], lower[0]), upper[0]),
        min(max(point[1], lower[1]), upper[1]),
        min(max(point[2], lower[2]), upper[2]),
    )
