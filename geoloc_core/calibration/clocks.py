"""All clocks at once, by robust penalised least squares."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import SuperLU, splu

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array
from geoloc_core.base.errors import InputError
from geoloc_core.calibration.result import Clock

_MOST_SEGMENTS = 100
_PINGS_IN_A_SEGMENT = 6
_STIFFNESSES = 10.0 ** np.arange(-2, 8)
_CAUCHY = 2.385


class ClockFit(NamedTuple):
    clocks: dict[int, Clock]
    residuals: Array
    slowness: float
    """The factor by which the travel times had to grow."""


def fit_clocks(
    readings: Array,
    travel: Array,
    sigmas: Array,
    sensor: Array,
    ping: Array,
    reference: int,
    free_speed: bool,
) -> ClockFit:
    """Solve  reading = ping time + slowness · travel + the sensor's clock error at that reading.

    Each clock is a cubic spline whose bending is penalised, as strongly as generalised
    cross-validation allows. Late arrivals, such as echoes, are weighted down.
    """
    sensors = np.setdiff1d(sensor, [reference])
    _, first, ping = np.unique(ping, return_index=True, return_inverse=True)
    segments = int(np.clip(len(first) // _PINGS_IN_A_SEGMENT, 1, _MOST_SEGMENTS))
    start, span = readings.min(), max(np.ptp(readings), 1e-9)
    knots, size = np.arange(-3.0, segments + 4), segments + 3

    def basis(times: Array) -> sparse.csr_array:
        return BSpline.design_matrix(np.clip((times - start) / span, 0, 1) * segments, knots, 3)

    splines = basis(readings).tocoo()
    free = sensor[splines.row] != reference
    columns = np.searchsorted(sensors, sensor[splines.row[free]]) * size + splines.col[free]
    design = sparse.hstack(
        [
            sparse.csr_array(
                (splines.data[free], (splines.row[free], columns)),
                shape=(len(ping), len(sensors) * size),
            ),
            sparse.csr_array((np.ones(len(ping)), (np.arange(len(ping)), ping))),
            sparse.csr_array((travel / travel.max())[:, None] * free_speed),
        ],
        format="csr",
    )
    bending, slope = (np.diff(np.eye(size), order, axis=0) for order in (2, 1))
    problem = _Regression(
        design,
        readings - travel - (readings - travel)[first][ping],
        sigmas,
        bending,
        slope,
        len(sensors),
    )

    weights = np.ones(len(ping))
    stiffness = _STIFFNESSES[len(_STIFFNESSES) // 2]
    for _ in range(2):
        _, weights = problem.robust(stiffness, weights)
        stiffness = min(_STIFFNESSES, key=lambda value: problem.cross_validation(value, weights))
    solution, weights = problem.robust(stiffness, weights)
    factors = problem.solve(stiffness, weights)[1]
    if free_speed and not problem.last_variance(factors) < (0.02 * travel.max()) ** 2:
        raise InputError(
            "The beacons cannot tell the speed from the clock offsets. "
            "That takes two or more beacons well apart; or leave out --estimate-speed."
        )

    clocks = {}
    for index in (reference, *sensors):
        own = readings[sensor == index]
        stations = np.unique(
            np.linspace(own.min(), own.max(), 2 + int(2 * segments * np.ptp(own) / span))
        )
        place = np.searchsorted(sensors, index) * size
        errors = (
            0 * stations if index == reference else basis(stations) @ solution[place : place + size]
        )
        clocks[int(index)] = Clock(readings=tuple(stations.tolist()), errors=tuple(errors.tolist()))
    # The splines absorb a share of the noise, which the residuals must get back to be honest.
    absorbed = (problem.freedom(factors, weights) - len(first)) / max(weights.sum() - len(first), 1)
    residuals = problem.residuals(solution) / np.sqrt(max(1 - absorbed, 0.1))
    return ClockFit(clocks, residuals, 1 + solution[-1] / travel.max())


class _Regression:
    def __init__(
        self,
        design: sparse.csr_array,
        target: Array,
        sigmas: Array,
        bending: Array,
        slope: Array,
        clocks: int,
    ) -> None:
        self.design, self.target = design, target
        self.unit = np.median(sigmas)
        self.precisions = (self.unit / sigmas) ** 2
        rest = sparse.csr_array((design.shape[1] - clocks * bending.shape[1],) * 2)
        self._bending, self._slope = (
            sparse.block_diag([sparse.csr_array(part.T @ part)] * clocks + [rest], format="csr")
            for part in (bending, slope)
        )

    def residuals(self, solution: Array) -> Array:
        return self.target - self.design @ solution

    def robust(self, stiffness: float, weights: Array) -> tuple[Array, Array]:
        for _ in range(8):
            solution = self.solve(stiffness, weights)[0]
            scaled = self.residuals(solution) * np.sqrt(self.precisions)
            scale = max(MAD_TO_SIGMA * np.median(np.abs(scaled)), self.unit / 2)
            weights = 1 / (1 + (scaled / (_CAUCHY * scale)) ** 4)
        return solution, weights

    def cross_validation(self, stiffness: float, weights: Array) -> float:
        solution, factors = self.solve(stiffness, weights)
        squares = self.residuals(solution) ** 2 * self.precisions
        spare = weights.sum() - 1.2 * self.freedom(factors, weights)  # Plain GCV undersmooths.
        return weights @ squares / spare**2 if spare > 1 else 1e300 / stiffness

    def freedom(self, factors: SuperLU, weights: Array) -> float:
        """The effective number of parameters: the hat matrix's trace, from random probes."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(weights), 32))
        pulled = self.design.T @ (probes * np.sqrt(weights * self.precisions)[:, None])
        return float((pulled * factors.solve(pulled)).sum(axis=0).mean())

    def last_variance(self, factors: SuperLU) -> float:
        last = np.arange(self.design.shape[1]) == self.design.shape[1] - 1
        return factors.solve(last * 1.0)[-1] * self.unit**2

    def solve(self, stiffness: float, weights: Array) -> tuple[Array, SuperLU]:
        weighted = self.design.T * (weights * self.precisions)
        penalty = stiffness * self._bending
        # The ridge only steadies the steps. Repeating them removes its bias and the rounding error.
        ridge = 1e-7 * self._slope + 1e-10 * sparse.eye_array(self.design.shape[1])
        factors = splu(
            (weighted @ self.design + penalty + ridge).tocsc(),
            "MMD_AT_PLUS_A",
            0,
            options={"SymmetricMode": True},
        )
        solution = np.zeros(self.design.shape[1])
        for _ in range(4):
            solution += factors.solve(weighted @ self.residuals(solution) - penalty @ solution)
        return solution, factors
