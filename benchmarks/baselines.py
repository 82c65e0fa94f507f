"""What a capable user would write with NumPy and SciPy."""

import numpy as np
from scipy.optimize import least_squares

from geoloc_core import Array

# Events at a time: the fastest of the powers of two.
_BLOCK = 8192


def least_squares_fit(
    listeners: Array,
    ranges: Array,
    sigma: float,
    watchers: Array,
    bearings: Array,
    spread: float,
    start: Array,
) -> Array:
    """One event's position from arrival times, as distances, and from bearings in radians."""

    def residuals(state: Array) -> Array:
        timing = (np.hypot(*(state[:2] - listeners).T) + state[2] - ranges) / sigma
        if not len(bearings):
            return timing
        turn = np.arctan2(*(state[:2] - watchers).T) - bearings
        return np.concatenate([timing, ((turn + np.pi) % (2 * np.pi) - np.pi) / spread])

    def jacobian(state: Array) -> Array:
        slopes, offsets = np.zeros((len(ranges) + len(bearings), 3)), state[:2] - listeners
        slopes[: len(ranges), :2] = offsets / (np.hypot(*offsets.T)[:, None] * sigma)
        slopes[: len(ranges), 2] = 1 / sigma
        if len(bearings):
            offsets = state[:2] - watchers
            slopes[len(ranges) :, :2] = (
                offsets[:, ::-1] * (1, -1) / ((offsets**2).sum(1)[:, None] * spread)
            )
        return slopes

    lead = np.mean(ranges - np.hypot(*(start - listeners).T))
    return least_squares(residuals, np.append(start, lead), jacobian, method="lm").x[:2]


def gauss_newton(sensors: Array, ranges: Array, steps: int = 8) -> Array:
    """Positions from arrival times as distances, shape (events, sensors), for all events at once.

    Events lie along the contiguous axis, a cacheful at a time. Centring the slopes eliminates the
    emission time, which leaves a 2×2 system that Cramer's rule solves.
    """
    found = np.empty((len(ranges), 2))
    for block in (slice(at, at + _BLOCK) for at in range(0, len(ranges), _BLOCK)):
        measured = np.ascontiguousarray((ranges[block] - ranges[block, :1]).T)
        x, y = np.tile(sensors.mean(axis=0)[:, None], measured.shape[1])
        for _ in range(steps):
            u, v = x - sensors[:, :1], y - sensors[:, 1:]
            distance = np.sqrt(u * u + v * v)
            for slope in (u, v):
                slope /= distance
                slope -= slope.mean(axis=0)
            r = measured - distance
            uu, uv, vv, ur, vr = (
                np.einsum("se,se->e", a, b) for a, b in ((u, u), (u, v), (v, v), (u, r), (v, r))
            )
            determinant = uu * vv - uv * uv
            x += (vv * ur - uv * vr) / determinant
            y += (uu * vr - uv * ur) / determinant
        found[block, 0], found[block, 1] = x, y
    return found


def gauss_newton_by_solve(sensors: Array, ranges: Array, steps: int = 8) -> Array:
    """The same steps as they are usually written, with stacked matrices and `np.linalg.solve`."""
    measured, found = ranges - ranges[:, :1], np.tile(sensors.mean(axis=0), (len(ranges), 1))
    for _ in range(steps):
        offsets = found[:, None] - sensors
        distance = np.sqrt(np.einsum("esi,esi->es", offsets, offsets))
        slopes = offsets / distance[..., None]
        slopes -= np.einsum("esi->ei", slopes)[:, None] / len(sensors)
        across = slopes.swapaxes(1, 2)
        found += np.linalg.solve(across @ slopes, across @ (measured - distance)[..., None])[..., 0]
    return found


def sorted_fit(
    receivers: Array, arrivals: Array, sigma: float, start: Array
) -> tuple[Array, float]:
    """Frisch and Hanebeck's sorting objective at unit speed. `start` has rows of x, y and time."""
    emitters = len(start)

    def geometry(flat: Array) -> tuple[Array, Array, Array]:
        states = flat.reshape(emitters, 3)
        offsets = states[:, :2] - receivers[:, None]
        distances = np.hypot(offsets[..., 0], offsets[..., 1])
        return offsets, distances, distances + states[:, 2]

    def residuals(flat: Array) -> Array:
        return (np.sort(geometry(flat)[2], axis=1) - arrivals).ravel() / sigma

    def jacobian(flat: Array) -> Array:
        offsets, distances, expected = geometry(flat)
        slopes, rank = np.zeros((*expected.shape, emitters, 3)), expected.argsort(1).argsort(1)
        receiver, emitter = np.indices(expected.shape)
        slopes[receiver, rank, emitter, :2] = offsets / distances[..., None]
        slopes[receiver, rank, emitter, 2] = 1
        return slopes.reshape(expected.size, -1) / sigma

    found = least_squares(residuals, start.ravel(), jacobian, method="lm")
    return found.x.reshape(emitters, 3), 2 * found.cost
