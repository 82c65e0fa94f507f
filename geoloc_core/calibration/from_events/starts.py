"""Where the fit of the shared terms and the noise starts."""

import numpy as np

from geoloc_core.base.arrays import MAD_TO_SIGMA, Array, group_by
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.problem import Problem

_LEAST_VALUES = 5


def first_scales(linear: LinearModel, freedom: float, finest: Array) -> Array:
    """Each type's noise, as a multiple of its sigmas. Too wide a start does no harm."""
    scales = np.ones(len(finest))
    for column in np.unique(linear.column):
        sizes = np.abs(linear.residual / linear.sigma)[linear.column == column]
        # Fitted residuals are small, and a minimal set's are zero.
        scales[column] = 2 * np.quantile(sizes, 0.85) * np.sqrt(len(linear.row) / freedom)
    return np.maximum(scales, finest)


def far_biases(
    problem: Problem, linear: LinearModel, terms: Terms, stations: Array, scales: Array
) -> Array:
    """A station that is far off, but steadily so, would otherwise pass for all outliers."""
    vector, station = np.zeros(len(terms)), stations[linear.of_reference * 1, linear.row]
    # How a value moves with its station's bias. A whitened difference is no one station's.
    scaled = linear.own_slopes[:, problem.dims + sum(problem.free) :].sum(axis=1)
    slope = np.where(linear.station >= 0, 1, scaled)
    for column, kind in enumerate(problem.measurements):
        own = np.flatnonzero((linear.column == column) & (station >= 0) & (slope > 0))
        order, first, sizes = group_by(station[own])
        usual = scales[column] * np.median(linear.sigma[own]) if len(own) else 0
        biases = vector[terms.slices[f"bias:{kind.name}"]]
        for start, size in zip(first, sizes, strict=True):
            values = own[order[start : start + size]]
            middle = np.median(residuals := linear.residual[values] / slope[values])
            spread = MAD_TO_SIGMA * np.median(np.abs(residuals - middle))
            if size >= _LEAST_VALUES and abs(middle) > 3 * max(spread, usual / 10):
                biases[station[values[0]]] = middle
    return vector
