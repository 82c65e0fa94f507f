"""One hypothesis's normal equations, with every shared term eliminated.

Its measured values are gathered once into *lines*, and those that have a term in common into a
*run*. A shared term's best value is the weighted mean of its residuals, its prior counting as one
more residual of zero. Taking the means off residuals and slopes first is exact, and keeps the
digits that a large emission time would cancel.
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Readings
from geoloc_core.numerics.compiled_models import MODELLED, run_model
from geoloc_core.numerics.jit import subkernel
from geoloc_core.numerics.jit_intrinsics import Matrix, Vector, read, write

Equations = tuple[float, Vector, Matrix]
"""Chi-square, Jᵀ Σ⁻¹ r and Jᵀ Σ⁻¹ J."""

_MEASURED, _RUN = (0.0, 0.0, 0.0), (0, 0, 0)
_NO_TERM = 2**62


class Lines(NamedTuple):
    """Room for one hypothesis."""

    sites: Array
    """Each line's row in the models' tables; or without models, its slot."""

    measured: Array
    """Its value, its weight, and the weight of its shared term's prior."""

    modelled: Array
    runs: Array
    """Each run's type, the line after its last, and its term or -1."""

    @classmethod
    def for_members(cls, members: Array, types: int) -> "Lines":
        most = members.shape[1] * types
        sites, runs = np.empty(most, np.int64), np.empty((most, 3), np.int64)
        return cls(sites, np.empty((most, 3)), np.empty((most, 4)), runs)


@subkernel
def wrap(difference: float, period: float) -> float:
    """A residual wrapped at `period`, or left alone if that is zero."""
    if period > 0 and abs(difference) > period / 2:
        return difference - period * np.rint(difference / period)
    return difference


@subkernel
def gather(
    readings: Readings, site: Array, members: Array, scales: Array, event: int, lines: Lines
) -> int:
    """Fill the lines from `members[event]`; count the runs. `site` and `scales` may be empty."""
    values, weights, share, priors, _ = readings
    count = runs = 0
    for kind in range(values.shape[1]):
        # One pass for each term, in order. Either all of a type's rows have a term, or none has.
        term, start = -1 if len(share) and share[0, kind] < 0 else 0, count
        while term != _NO_TERM:
            following = _NO_TERM
            for slot in range(members.shape[1]):
                row = members[event, slot]
                if row >= len(values):
                    raise IndexError("A member is past the problem's last row.")
                if row < 0 or weights[row, kind] == 0:
                    continue
                own = share[row, kind]
                if own == term:
                    scale = scales[event, slot, kind] if len(scales) else 1.0
                    measured = values[row, kind], weights[row, kind] * scale, priors[row, kind]
                    write(lines.measured, count, measured)
                    write(lines.sites, count, site[row] if len(site) else slot)
                    count += 1
                elif term < own < following:
                    following = own
            if count > start:
                write(lines.runs, runs, (kind, count, term))
                runs += 1
            term, start = following, count
    return runs


@subkernel
def accumulate(
    addresses: Array, periods: Array, lines: Lines, runs: int, point: Vector, offsets: Array, i: int
) -> Equations:
    """Sum the lines at a point, and put the offsets that they measure in `offsets[i]`.

    Without `addresses`, the lines must have been modelled already.
    """
    sites, measured, modelled, _ = lines
    rr = rx = ry = rz = xx = xy = xz = yy = yz = zz = 0.0
    start = 0
    for run in range(runs):
        kind, stop, term = read(lines.runs, run, _RUN)
        if len(addresses):
            run_model(addresses, kind, point, sites, start, stop, modelled)
        period, prior = periods[kind], read(measured, start, _MEASURED)[2]
        is_offset, centre = term >= 0 and prior == 0, 0.0
        if is_offset and period > 0:
            # An offset can put residuals on both sides of the cut, so wrap around their mean.
            turn, sine, cosine = math.tau / period, 0.0, 0.0
            for line in range(start, stop):
                value, weight, _ = read(measured, line, _MEASURED)
                angle = turn * (value - read(modelled, line, MODELLED)[0])
                sine, cosine = sine + weight * math.sin(angle), cosine + weight * math.cos(angle)
            centre = math.atan2(sine, cosine) / turn

        total, mean_r, mean_x, mean_y, mean_z = prior, 0.0, 0.0, 0.0, 0.0
        for line in range(start, stop):
            value, weight, _ = read(measured, line, _MEASURED)
            predicted, x, y, z = read(modelled, line, MODELLED)
            r = wrap(value - predicted - centre, period)
            write(modelled, line, (r, x, y, z))
            total, mean_r, mean_x = total + weight, mean_r + weight * r, mean_x + weight * x
            mean_y, mean_z = mean_y + weight * y, mean_z + weight * z
        share = 1 / total if term >= 0 else 0.0
        mean_r, mean_x, mean_y, mean_z = (
            mean_r * share,
            mean_x * share,
            mean_y * share,
            mean_z * share,
        )
        if is_offset:
            offsets[i, kind] = centre + mean_r

        for line in range(start, stop + (prior > 0)):
            weight, r, x, y, z = prior, 0.0, 0.0, 0.0, 0.0
            if line < stop:
                weight = read(measured, line, _MEASURED)[1]
                r, x, y, z = read(modelled, line, MODELLED)
            r, x, y, z = r - mean_r, x - mean_x, y - mean_y, z - mean_z
            wr, wx, wy = weight * r, weight * x, weight * y
            rr, rx, ry, rz = rr + wr * r, rx + wr * x, ry + wr * y, rz + wr * z
            xx, xy, xz = xx + wx * x, xy + wx * y, xz + wx * z
            yy, yz, zz = yy + wy * y, yz + wy * z, zz + weight * z * z
        start = stop
    cost = rr if rr + xx + yy + zz < math.inf else math.inf
    return cost, (rx, ry, rz), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
