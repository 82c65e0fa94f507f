"""The linear step: a Kalman filter and Rauch-Tung-Striebel smoother, at nearly constant velocity.

A state is a position and a velocity. Over a gap Δ, on each axis,

    x ← F·x + w        F = [1 Δ]        cov(w) = Q = q · [Δ³/3  Δ²/2]
                           [0 1]                         [Δ²/2  Δ   ]

This solves the banded normal equations in linear time, and never inverts Q, which is singular for
two emissions at one time.

With Π the inverse of a predicted covariance and λ = Π·(smoothed − predicted), the smoothed w is
Q·λ. The evidence is stationary in q where the sums of these two agree (MacKay):

    misfit = λᵀ·Q·λ        freedom = tr(Q·(Π − Π·P_smoothed·Π))
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import factorise, kalman_update, kernel, subkernel, substitute

_FORGOTTEN = 1e3


class Smoothed(NamedTuple):
    """One entry an emission. The last two are by axis, for the gap before it."""

    mean: Array
    covariance: Array
    misfit: Array
    freedom: Array


def smooth(
    gaps: Array, noise: Array, prior: Array, states: Array, information: Array, gradient: Array
) -> Smoothed:
    """Smooth tracks that lie end to end; a gap of NaN begins one.

    Args:
        noise: q, shape (emissions, dims).
        prior: The variances of a track's first state, around that of `states`.
        information: With `gradient`, each emission's log-likelihood around `states`. They may
            cover the position alone.
    """
    count, size = states.shape
    result = Smoothed(
        states.copy(), np.zeros((count, size, size)), np.zeros(noise.shape), np.zeros(noise.shape)
    )
    noise, gaps = np.ascontiguousarray(noise), gaps.copy()
    _forward(gaps, noise, prior, information.copy(), gradient.copy(), result)
    _backward(gaps, noise, result)
    # What is known far better on one axis than on another can be lost to rounding. It is unknown.
    diagonal = result.covariance.diagonal(0, 1, 2)
    lost = ~((diagonal > 0).all(axis=1) & np.isfinite(result.mean + diagonal).all(axis=1))
    lost |= ~(result.covariance[:, 0, 1] ** 2 < diagonal[:, 0] * diagonal[:, 1])
    result.mean[lost], result.covariance[lost] = states[lost], prior[lost, None] * np.eye(size)
    for part in (result.misfit, result.freedom):
        part[lost[:, None] | ~np.isfinite(part)] = 0.0
    return result


@subkernel
def propagate(mean: Array, covariance: Array, gap: float, noise: Array) -> None:
    """x ← F·x and P ← F·P·Fᵀ + Q, in place. The gap may be negative."""
    dims = len(noise)
    for axis in range(dims):
        mean[axis] += gap * mean[dims + axis]
        for other in range(len(mean)):
            covariance[axis, other] += gap * covariance[dims + axis, other]
    for axis in range(dims):
        for other in range(len(mean)):
            covariance[other, axis] += gap * covariance[other, dims + axis]
    _add_noise(covariance, gap, noise)


@subkernel
def _add_noise(covariance: Array, gap: float, noise: Array) -> None:
    dims = len(noise)
    for axis in range(dims):
        wander = noise[axis] * abs(gap)
        covariance[axis, axis] += wander * gap * gap / 3
        covariance[axis, dims + axis] += wander * gap / 2
        covariance[dims + axis, axis] += wander * gap / 2
        covariance[dims + axis, dims + axis] += wander


@kernel
def _forward(
    gaps: Array, noise: Array, prior: Array, information: Array, gradient: Array, result: Smoothed
) -> None:
    size, measured = result.mean.shape[1], gradient.shape[1]
    around, slope, cross = np.empty(size), np.empty(size), np.empty(size)
    for k in range(len(gaps)):
        mean, covariance = result.mean[k], result.covariance[k]
        for i in range(size):
            around[i] = mean[i]
        if not np.isnan(gaps[k]):
            for i in range(size):
                mean[i] = result.mean[k - 1, i]
                for j in range(size):
                    # One triangle, since rounding that is not symmetric would grow at each step.
                    covariance[i, j] = result.covariance[k - 1, max(i, j), min(i, j)]
            propagate(mean, covariance, gaps[k], noise[k])
        # A prediction that is far wider than the prior says nothing, and would cost digits.
        if not 0 < covariance[0, 0] < _FORGOTTEN * prior[k, 0]:
            gaps[k] = np.nan
            for i in range(size):
                mean[i] = around[i]
                for j in range(size):
                    covariance[i, j] = prior[k, i] if i == j else 0.0
        # Each pivot of the information's L·D·Lᵀ is one independent scalar measurement.
        for _ in range(measured):
            pivot = 0
            for i in range(measured):
                if information[k, i, i] > information[k, pivot, pivot]:
                    pivot = i
            weight, pull = information[k, pivot, pivot], gradient[k, pivot]
            if not weight * covariance[pivot, pivot] > 1e-9:
                break
            innovation, variance = pull / weight, 1 / weight
            for i in range(measured):
                slope[i] = information[k, pivot, i] / weight
                innovation -= slope[i] * (mean[i] - around[i])
            for i in range(size):
                cross[i] = 0.0
                for j in range(measured):
                    cross[i] += covariance[i, j] * slope[j]
            for i in range(measured):
                variance += slope[i] * cross[i]
                gradient[k, i] -= slope[i] * pull
                for j in range(measured):
                    information[k, i, j] -= weight * slope[i] * slope[j]
            kalman_update(mean, covariance, cross, innovation, variance)


@kernel
def _backward(gaps: Array, noise: Array, result: Smoothed) -> None:
    size, dims = result.mean.shape[1], noise.shape[1]
    change = np.empty(size)
    factors, inverse, gain = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    rest, later, total = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for k in range(len(gaps) - 1, 0, -1):
        gap = gaps[k]
        if np.isnan(gap):
            continue
        mean, covariance = result.mean[k - 1], result.covariance[k - 1]
        for i in range(size):
            change[i] = mean[i]
            for j in range(size):
                factors[i, j], later[i, j] = covariance[i, j], result.covariance[k, i, j]
                inverse[i, j], total[i, j] = i == j, 0.0
                gain[i, j] = covariance[i, j] + (gap * covariance[i, dims + j] if j < dims else 0.0)
        propagate(change, factors, gap, noise[k])
        factorise(factors, size)
        for i in range(size):
            change[i] = result.mean[k, i] - change[i]
            # G = P·Fᵀ·Π
            substitute(factors, gain[i], size)
            substitute(factors, inverse[i], size)
        for i in range(size):
            for j in range(size):
                mean[i] += gain[i, j] * change[j]
                rest[i, j] = (i == j) - gain[i, j] - (gap * gain[i, j - dims] if j >= dims else 0.0)

        substitute(factors, change, size)
        _add_sandwich(total, inverse, later)
        for axis in range(dims):
            x, v, wander = axis, dims + axis, noise[k, axis] * gap
            result.misfit[k, axis] = wander * (
                (gap * change[x]) ** 2 / 3 + gap * change[x] * change[v] + change[v] ** 2
            )
            result.freedom[k, axis] = wander * (
                gap * gap * (inverse[x, x] - total[x, x]) / 3
                + gap * (inverse[x, v] - total[x, v])
                + (inverse[v, v] - total[v, v])
            )

        # P ← (I − G·F)·P·(I − G·F)ᵀ + G·(P_next + Q)·Gᵀ: a sum, so a wide prior costs no digits.
        _add_noise(later, gap, noise[k])
        for i in range(size):
            for j in range(size):
                total[i, j], covariance[i, j] = covariance[i, j], 0.0
        _add_sandwich(covariance, rest, total)
        _add_sandwich(covariance, gain, later)


@kernel
def _add_sandwich(total: Array, outer: Array, inner: Array) -> None:
    """total += outer · inner · outerᵀ"""
    size = len(total)
    for i in range(size):
        for m in range(size):
            half = 0.0
            for n in range(size):
                half += outer[i, n] * inner[n, m]
            for j in range(size):
                total[i, j] += half * outer[j, m]
