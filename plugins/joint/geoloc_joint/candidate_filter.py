"""The Kalman filter of one candidate event, on the model linearised at its first position.

The state is the shift in position, then one offset for each type. A value of type k at a site
with slopes (x, y, z) therefore has H = (x, y, z, 0, …, 1, …, 0), with the 1 at 3 + k.
"""

from typing import NamedTuple, cast

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, kalman_update, rows_in_gate, subkernel, wrap

IN = cast(bool, np.False_)
"""For `take_in`. Numba would compile it once more for a literal `False`."""


class Linearised(NamedTuple):
    predicted: Array
    """Shape (types, candidates, sites)."""
    slopes: Array
    """Shape (types, 3, candidates, sites)."""
    prior_widths: Array
    """Shape (candidates, 3); zero along an axis that is known."""


class Filter(NamedTuple):
    mean: Array
    covariance: Array
    has_offset: Array
    """For each type, whether its offset is known or has been seen."""
    cross: Array
    expected: Array
    spread: Array
    """Scratch space: P·Hᵀ; and for each type at one site, H·x and H·P·Hᵀ."""


def new_filter(kinds: int) -> Filter:
    size = 3 + kinds
    mean, covariance, has_offset = np.empty(size), np.empty((size, size)), np.empty(kinds, bool)
    return Filter(mean, covariance, has_offset, np.empty(size), np.empty(kinds), np.empty(kinds))


@subkernel
def restart(state: Filter, free: Array, prior_widths: Array, index: int) -> float:
    """Begin with a Gaussian prior. Returns what cancels its density, to leave the real one."""
    for i in range(len(state.mean)):
        state.mean[i] = 0.0
        for j in range(len(state.mean)):
            state.covariance[i, j] = 0.0
    score = 0.0
    for axis in range(3):
        if prior_widths[index, axis] > 0:
            state.covariance[axis, axis] = prior_widths[index, axis] ** 2
            score += np.log(prior_widths[index, axis] * np.sqrt(2 * np.pi))
    for kind in range(len(free)):
        state.has_offset[kind] = not free[kind]
    return score


@subkernel
def best_row(
    state: Filter,
    layout: Layout,
    model: Linearised,
    index: int,
    channel: int,
    log_ratios: Array,
    ranges: Array,
    ceiling: float,
) -> tuple[int, float]:
    """The channel's row of greatest gain, and that gain; -1 if none is above zero.

    gain = log ratio − Σ innovation² / 2S − Σ log(S / R) / 2, so no row further than
    √(2 · `ceiling` · S) can have any.
    """
    values, variances, periods, _, _, site_rows, channel_sites, clock, clock_variances = layout
    mean, p, has_offset, _, expected, spread = state
    predicted, slopes, _ = model
    best, best_gain = -1, 0.0
    for site in range(channel_sites[channel], channel_sites[channel + 1]):
        for kind in range(len(periods)):
            x, y = slopes[kind, 0, index, site], slopes[kind, 1, index, site]
            z, k = slopes[kind, 2, index, site], 3 + kind
            # h(x₀) + H·x
            expected[kind] = predicted[kind, index, site] + mean[k]
            expected[kind] += x * mean[0] + y * mean[1] + z * mean[2]
            # H·P·Hᵀ
            spread[kind] = (
                p[k, k]
                + x * (x * p[0, 0] + 2 * (y * p[0, 1] + p[0, k]))
                + y * (y * p[1, 1] + 2 * (z * p[1, 2] + p[1, k]))
                + z * (z * p[2, 2] + 2 * (x * p[0, 2] + p[2, k]))
            )
        start, stop = site_rows[site], site_rows[site + 1]
        if np.isfinite(clock_variances[site]) and has_offset[clock]:
            reach = np.sqrt(2 * ceiling * (spread[clock] + clock_variances[site]))
            earliest, latest = expected[clock] - reach, expected[clock] + reach
            start, stop = rows_in_gate(values, clock, start, stop, earliest, latest)
        for row in range(start, stop):
            gain, widening = log_ratios[row], 1.0
            for kind in range(len(periods)):
                if np.isnan(values[row, kind]):
                    continue
                if has_offset[kind]:
                    innovation = wrap(values[row, kind] - expected[kind], periods[kind])
                    innovation_variance = variances[row, kind] + spread[kind]
                    gain -= innovation**2 / (2 * innovation_variance)
                    widening *= innovation_variance / variances[row, kind]
                else:
                    widening *= _flat_widening(ranges[kind], variances[row, kind])
            if gain > best_gain and (gain := gain - np.log(widening) / 2) > best_gain:
                best, best_gain = row, gain
    return best, best_gain


@subkernel
def take_in(
    state: Filter, layout: Layout, model: Linearised, index: int, row: int, ranges: Array, out: bool
) -> float:
    """Update with one row. Returns its log predictive density, relative to the noise's peak.

    `out` takes a row out again, by a negative variance. That gives NaN if the other rows
    do not determine the event.
    """
    mean, p, has_offset, cross, _, _ = state
    predicted, slopes, _ = model
    site, squares, widening = layout.site[row], 0.0, 1.0
    for kind in range(len(has_offset)):
        if np.isnan(layout.values[row, kind]):
            continue
        x, y = slopes[kind, 0, index, site], slopes[kind, 1, index, site]
        z, k, noise = slopes[kind, 2, index, site], 3 + kind, layout.variances[row, kind]
        expected = predicted[kind, index, site] + mean[k] + x * mean[0] + y * mean[1] + z * mean[2]
        innovation = wrap(layout.values[row, kind] - expected, layout.periods[kind])
        # P·Hᵀ, and S = H·P·Hᵀ + R
        for i in range(len(cross)):
            cross[i] = x * p[i, 0] + y * p[i, 1] + z * p[i, 2] + p[i, k]
        spread = x * cross[0] + y * cross[1] + z * cross[2] + cross[k]
        innovation_variance = spread - noise if out else noise + max(spread, 0.0)
        if out and not innovation_variance < -1e-3 * noise:
            return np.nan
        if has_offset[kind]:
            kalman_update(mean, p, cross, innovation, innovation_variance)
            squares += innovation**2 / abs(innovation_variance)
            widening *= -noise / innovation_variance if out else innovation_variance / noise
        else:
            # The first value of a type only sets its offset, whose prior is flat.
            has_offset[kind], mean[k] = True, innovation
            for i in range(len(cross)):
                p[i, k] = p[k, i] = -cross[i]
            p[k, k] = innovation_variance
            widening *= _flat_widening(ranges[kind], noise)
    return -(squares + np.log(widening)) / 2


@subkernel
def _flat_widening(width: float, noise: float) -> float:
    """S / R for a Gaussian as high as an even density over `width`."""
    return 1 + width**2 / (2 * np.pi * noise)
