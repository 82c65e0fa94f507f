"""The closed-form solution of arrival-time equations."""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.cholesky import factorise, substitute
from geoloc_core.numerics.jit import kernel


@kernel
def intersect_hyperbolas(positions: Array, ranges: Array, level: Array, dims: int) -> Array:
    """Up to two points for each event whose distances to the sensors are `ranges` + a constant.

    With the first sensor as origin and r as the distance to it, each other sensor s, at range
    difference d, gives the linear equation s·x + d·r = (|s|² − d²) / 2. These fix (x, r) well
    along all directions but the weakest, and |x| = r is a quadratic along that one. So one formula
    serves minimal sets, flat arrays and sensors in a line, whose two roots are mirror images.

    `positions` has shape (3, events, rows) and `ranges` (events, rows), NaN where unmeasured.
    If `dims` is 2, the emitter's z is `level`.
    """
    events, rows = ranges.shape
    size = dims + 1
    points = np.full((events, 2, 3), np.nan)
    normal = np.empty((4, 4))
    equation, solution, weakest = np.empty(4), np.empty(4), np.empty(4)
    for event in range(events):
        first, equations, below, nearest, trace = -1, 0, 0.0, 0.0, 0.0
        for i in range(size):
            solution[i] = 0.0
            for j in range(size):
                normal[i, j] = 0.0
        for row in range(rows):
            if math.isnan(ranges[event, row]):
                continue
            drop = (positions[2, event, row] - level[event]) ** 2 if dims == 2 else 0.0
            if first < 0:
                first, below = row, drop
                continue
            equation[dims] = ranges[event, row] - ranges[event, first]
            nearest = min(nearest, equation[dims])
            target = drop - below - equation[dims] ** 2
            for i in range(dims):
                equation[i] = positions[i, event, row] - positions[i, event, first]
                target += equation[i] ** 2
            for i in range(size):
                solution[i] += equation[i] * target / 2
                trace += equation[i] ** 2
                for j in range(i + 1):
                    normal[i, j] += equation[i] * equation[j]
            equations += 1
        if equations < dims or trace == 0:
            continue

        for i in range(size):
            normal[i, i] += 1e-13 * trace
            weakest[i] = math.sqrt(2.0 + i * i)  # Irrational, so not normal to any neat layout.
        factorise(normal, size)
        substitute(normal, solution, size)
        for _ in range(3):
            substitute(normal, weakest, size)
            norm = 0.0
            for i in range(size):
                norm += weakest[i] ** 2
            norm = 1 / math.sqrt(norm)
            for i in range(size):
                weakest[i] *= norm

        a, b = -(weakest[dims] ** 2), -solution[dims] * weakest[dims]
        c = below - solution[dims] ** 2
        for i in range(dims):
            a += weakest[i] ** 2
            b += solution[i] * weakest[i]
            c += solution[i] ** 2
        # Noise can make the roots complex; points as far to either side still make good starts.
        q = -(b + math.copysign(math.sqrt(abs(b * b - a * c)), b))
        for root in range(2):
            along = c / q if root == 0 else q / a
            # Squaring let in solutions at negative distances. Noise earns them a little slack.
            if solution[dims] + along * weakest[dims] + nearest > -0.1 * math.sqrt(
                trace / equations
            ):
                points[event, root, 2] = level[event]
                for i in range(dims):
                    shift = solution[i] + along * weakest[i]
                    points[event, root, i] = positions[i, event, first] + shift
    return points
