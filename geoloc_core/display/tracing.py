"""Following many measurement curves at once, outward from their fixes.

Newton's method takes each fix to the nearest point of the curve. From there a predictor-corrector
walks both ways, with steps that keep the turn at each one small. Few points then describe a curve
at every scale, where a contour on a grid would be right at one scale only.
"""

import numpy as np

from geoloc_core.base.arrays import Array, in_three_dimensions
from geoloc_core.display.curves import Curves

# Radians a step: 25 points for a circle, which the page joins with cubics.
_TURN = 0.25
# A curve that runs into its sensor, as a bearing does, ends when its step has shrunk by this.
_LEAST_STEP = 1e-3
_NEWTON_STEPS, _RETRIES = 20, 8


def trace(curves: Curves, reach: Array, steps: int) -> Array:
    """Shape (curves, 2·steps + 1, 2): points in order, in search coordinates, NaN at the ends.

    The middle one is nearest to the fix. A curve ends once it is further off than its `reach`.
    """
    points = np.full((len(curves), 2 * steps + 1, 2), np.nan)
    with np.errstate(all="ignore"):
        start, slope = _nearest_points(curves, reach)
        points[:, steps] = start[:, :2]
        _walk(curves, start, slope, reach, 1, points[:, steps + 1 :])
        _walk(curves, start, slope, reach, -1, points[:, steps - 1 :: -1])
    return points


def _nearest_points(curves: Curves, reach: Array) -> tuple[Array, Array]:
    found, slopes = np.full((len(curves), 3), np.nan), np.full((len(curves), 2), np.nan)
    live, here = np.arange(len(curves)), curves.anchor.copy()
    # On top of its sensor, as the middle of a single one is, a model has no slope.
    on_sensor = _from_sensor(curves, here) < 1e-9 * reach
    here[on_sensor, :2] += np.outer(reach[on_sensor], [0.06, 0.08])
    for _ in range(_NEWTON_STEPS):
        part = curves.take(live)
        move, slope = _newton(part, here)
        size, limit = np.hypot(*move.T[:2]), _from_sensor(part, here) / 2
        here = here + move * np.minimum(1, limit / (size + 1e-300))[:, None]
        done = size < _LEAST_STEP * limit  # The error that is left goes with its square.
        found[live[done]], slopes[live[done]] = here[done], slope[done]
        going = ~done & np.isfinite(size)
        live, here = live[going], here[going]
        if not len(live):
            break
    return found, slopes


def _walk(curves: Curves, start: Array, slope: Array, reach: Array, side: int, out: Array) -> None:
    """Fills `out`, of shape (curves, steps, 2), with the points on one side of `start`."""
    here, heading = start.copy(), _tangent(slope, side)
    step = _TURN * _from_sensor(curves, start)
    least, bend, turned = _LEAST_STEP * step, np.zeros(len(curves)), np.zeros(len(curves))
    taken, live = np.zeros(len(curves), dtype=int), np.flatnonzero(step > 0)
    for _ in range(out.shape[1] + _RETRIES):
        if not len(live):
            break
        part = curves.take(live)
        size = np.minimum(step[live], 0.9 * _from_sensor(part, here[live]))
        chord = size * heading[live] * np.exp(0.5j * bend[live] * size)
        there = here[live] + np.column_stack([chord.real, chord.imag, 0 * size])
        for _ in range(2):
            move, slope = _newton(part, there)
            there += move
        onward = _tangent(slope, side)
        turn = np.angle(onward / heading[live])
        good = (np.abs(turn) < 2 * _TURN) & (np.hypot(*move.T[:2]) < 0.01 * size)
        step[live] = size * np.where(good, np.minimum(_TURN / np.abs(turn), 2), 0.4)
        moved = live[good]
        out[moved, taken[moved]] = there[good, :2]
        here[moved], heading[moved], bend[moved] = there[good], onward[good], (turn / size)[good]
        taken[moved] += 1
        turned[moved] += turn[good]
        is_near = np.hypot(*(here[live] - part.anchor).T[:2]) < reach[live]
        is_open = np.abs(turned[live]) < np.pi  # Or it has met the other side's walk.
        live = live[is_near & is_open & (taken[live] < out.shape[1]) & (step[live] > least[live])]


def _newton(curves: Curves, points: Array) -> tuple[Array, Array]:
    """The move to the curve if the model were linear, and the slope."""
    misfit, slope = curves.misfit_and_slope(points)
    return in_three_dimensions(-slope * (misfit / (slope**2).sum(axis=1))[:, None]), slope


def _tangent(slope: Array, side: int) -> Array:
    """As complex numbers of length one."""
    normal = slope[:, 0] + 1j * slope[:, 1]
    return side * 1j * normal / np.abs(normal)


def _from_sensor(curves: Curves, points: Array) -> Array:
    return np.hypot(*(points - curves.problem.coordinates[curves.rows]).T[:2])
