"""The place at which the pairs' correlations add up highest: the steered response power.

A fine grid would have billions of cells. But within a cell each pair's delay spans a known range,
so the sum of the correlations' maxima over those ranges bounds the response there. The cells with
the highest bounds are halved, again and again. The first cells grow with their distance from the
array, as its resolution does.
"""

import math
from functools import cache, lru_cache
from itertools import product

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel
from geoloc_core.signals.audio.geometry import Geometry

_ACROSS = 8
_KEPT = 64


def steer(curves: Array, pairs: Array, step: float, geometry: Geometry) -> Array:
    """`curves` (pairs, lags) are `step` seconds apart, with no delay in the middle.

    A pair's delay is its first sensor's arrival minus its second's.
    """
    maxima = np.empty((curves.shape[1].bit_length(), *curves.shape), np.float32)
    maxima[0] = curves
    for level in range(1, len(maxima)):  # Entry k of a level is the maximum of 2^level from k on.
        half = 1 << (level - 1)
        maxima[level, :, -half:] = maxima[level - 1, :, -half:]
        np.maximum(
            maxima[level - 1, :, :-half], maxima[level - 1, :, half:], out=maxima[level, :, :-half]
        )
    unit = step * geometry.speed
    middle = np.clip((geometry.points.min(0) + geometry.points.max(0)) / 2, *geometry.bounds)
    side = geometry.crossing * geometry.speed / _ACROSS
    first = _first_cells(side, tuple(middle), tuple(geometry.bounds.ravel()), geometry.dims)
    centres, halves = (part / unit for part in first)
    corners = _lattice((-0.5, 0.5), geometry.dims)
    for _ in range(math.ceil(math.log2(geometry.crossing / step / _ACROSS)) + 1):
        bounds = _bounds(maxima, pairs, geometry.points / unit, centres, halves)
        best = np.argpartition(-bounds, min(_KEPT, len(bounds) - 1))[:_KEPT]
        place = centres[bounds.argmax()] * unit
        centres, halves = _halved(centres, halves, best, corners)
    return place


@kernel
def _halved(centres: Array, halves: Array, chosen: Array, corners: Array) -> tuple[Array, Array]:
    count = len(chosen) * len(corners)
    new_centres, new_halves = np.empty((count, 3)), np.empty((count, 3))
    for part in range(count):
        cell, corner = chosen[part // len(corners)], part % len(corners)
        for axis in range(3):
            half = halves[cell, axis]
            new_centres[part, axis] = centres[cell, axis] + corners[corner, axis] * half
            new_halves[part, axis] = half / 2
    return new_centres, new_halves


@cache
def _lattice(values: tuple[float, ...], dims: int) -> Array:
    return np.array(list(product(values, values, values if dims == 3 else [0.0])))


@lru_cache(16)
def _first_cells(
    side: float, middle: tuple[float, ...], corners: tuple[float, ...], dims: int
) -> tuple[Array, Array]:
    """Centres and half-sides: a cube around the array, then shells, each twice the last."""
    bounds = np.reshape(corners, (2, 3))
    cube = _lattice(tuple(np.arange(_ACROSS) - (_ACROSS - 1) / 2), dims)
    shell = cube[np.abs(cube).max(axis=1) > _ACROSS / 4]
    shells = math.ceil(math.log2(np.abs(bounds - middle).max() / (side * _ACROSS / 2)))
    sides = side * 2.0 ** np.repeat(np.arange(1, shells + 1), len(shell))
    sides = np.append(np.full(len(cube), side), sides)[:, None]
    centres = middle + sides * np.vstack([cube, *[shell] * shells])
    lower = np.maximum(centres - sides / 2, bounds[0])
    upper = np.minimum(centres + sides / 2, bounds[1])
    inside = (lower < upper)[:, :dims].all(axis=1)
    return (lower + upper)[inside] / 2, (upper - lower)[inside] / 2


@kernel
def _bounds(maxima: Array, pairs: Array, points: Array, centres: Array, halves: Array) -> Array:
    lags = maxima.shape[2]
    level_of = np.zeros(lags + 1, np.int64)
    for width in range(2, lags + 1):
        level_of[width] = level_of[width // 2] + 1
    bounds, terms = np.zeros(len(centres)), np.empty((len(points), 5))
    for cell in range(len(centres)):
        radius = math.sqrt(halves[cell, 0] ** 2 + halves[cell, 1] ** 2 + halves[cell, 2] ** 2)
        for sensor in range(len(points)):
            squared = 1e-12
            for axis in range(3):
                squared += (centres[cell, axis] - points[sensor, axis]) ** 2
            distance = terms[sensor, 3] = math.sqrt(squared)
            # How the distance changes across the cell: along each axis, and by curvature.
            for axis in range(3):
                offset = centres[cell, axis] - points[sensor, axis]
                terms[sensor, axis] = offset * halves[cell, axis] / distance
            terms[sensor, 4] = radius**2 / (2 * max(distance, radius))
        total = 0.0
        for pair in range(len(pairs)):
            i, j = pairs[pair, 0], pairs[pair, 1]
            spread = abs(terms[i, 0] - terms[j, 0]) + abs(terms[i, 1] - terms[j, 1])
            spread += abs(terms[i, 2] - terms[j, 2]) + abs(terms[i, 4] - terms[j, 4])
            delay = terms[i, 3] - terms[j, 3] + lags / 2
            low = min(max(int(delay - spread), 0), lags - 1)
            high = min(max(int(delay + spread), low), lags - 1)
            level = level_of[high - low + 1]
            total += max(maxima[level, pair, low], maxima[level, pair, high + 1 - (1 << level)])
        bounds[cell] = total
    return bounds
