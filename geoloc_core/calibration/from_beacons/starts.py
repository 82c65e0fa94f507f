"""Where the fit to the beacons starts: near enough that no good row passes for an outlier."""

import numpy as np

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array, wrapped
from geoloc_core.calibration.from_beacons.pings import Pings
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.calibration.from_events.noise import Noise
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.problem import Problem

IGNORED = 1e-20
"""The share of its weight that a wild value keeps."""

_LEAST_VALUES = 3
# In sigmas. A bias this far from the others' is not of their kind, and shares no prior with them.
_FAR = 30.0
_WILD = 5.0
# Of a type's span across the array, as in self-calibration; and of the array's size, for a report.
_OUTLIER_WIDTH, _WRONG_REPORT = 0.3, 0.02


def first_biases(
    problem: Problem, terms: Terms, linear: LinearModel, vector: Array, precisions: Array
) -> None:
    """Set each station's bias to its median error, and free those that need no prior. In place."""
    for column, kind in enumerate(problem.measurements):
        common = terms.slices.get(f"common:{kind.name}", slice(0))
        precisions[common] = 0
        own = (linear.column == column) & (linear.station >= 0)
        if column == problem.clock or not own.any():
            continue
        stations = np.flatnonzero(np.bincount(linear.station[own]) >= _LEAST_VALUES)
        errors = [linear.residual[own & (linear.station == station)] for station in stations]
        medians = np.array(
            [_median(part, kind.period) for part in errors or [linear.residual[own]]]
        )
        vector[common] = usual = _median(medians, kind.period)
        places = terms.slices[f"bias:{kind.name}"].start + stations
        vector[places] = kind.residual(medians, np.asarray(usual))[: len(places)]
        precisions[places[np.abs(vector[places]) > _FAR * np.median(linear.sigma[own])]] = 0


def first_noises(
    pings: Pings, linear: LinearModel, scales: Scales, stations: int
) -> tuple[list[Noise], Array]:
    """Each type's noise, then the reports'; and the weights of the first step.

    A station that fits badly starts as a noisy one, since it may only be misplaced.
    """
    problem, clocks = pings.problem, pings.clocks
    sizes = np.abs(linear.residual) / linear.sigma
    is_wild = np.zeros(len(sizes), dtype=bool)
    if clocks:
        timed = np.flatnonzero(linear.column == problem.clock)
        is_wild[timed] = ~pings.sound
        for rows, series in zip(clocks.rows, clocks.series, strict=True):
            sizes[timed[rows]] = np.sqrt(np.median(series.variances)) / linear.sigma[timed[rows]]

    noises, weights = [], np.empty(len(sizes))
    widths = [*_OUTLIER_WIDTH * scales.spans(problem), *[_WRONG_REPORT * scales.size] * 2]
    for column, width in enumerate(widths):
        own = linear.column == column
        station, spread = linear.station[own], 1.0 if column == problem.clock else MAD_TO_SIGMA
        scale = max(spread * np.quantile(sizes[own], 0.75), 1) if own.any() else 1.0
        factors = np.ones(stations + 1)
        for index in np.unique(station[station >= 0]):
            factors[index] = max(
                spread * np.quantile(sizes[own][station == index], 0.75) / scale, 1
            )
        noises.append(Noise(scale=float(scale), factors=factors, outlier_width=float(width)))
        weights[own] = noises[-1].direct(linear.sigma[own], station) ** -2
    is_wild |= (linear.column != problem.clock) & (linear.residual**2 * weights > _WILD**2)
    return noises, weights * np.where(is_wild, IGNORED, 1)


def _median(values: Array, period: float | None) -> float:
    if not period:
        return float(np.median(values))
    centre = np.angle(np.exp(2j * np.pi / period * values).sum()) * period / (2 * np.pi)
    return float(centre + np.median(wrapped(values - centre, period)))
