"""What the fit leaves in doubt, in two parts that are small enough to keep.

Each clock has a *level*: its mean error over its beacon rows. The levels, the positions, the biases
and the speed make up for each other, so they keep their whole covariance. What a clock does around
its level is taken as independent of all that, and of the other clocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.clock_terms import KNOTS_IN_A_BLOCK, ClockTerms
from geoloc_core.calibration.from_beacons.fitting import BeaconFit


class Posterior(NamedTuple):
    covariance: Array
    """Of the fit's `vector`."""
    terms: Array
    """Of its `terms`, in which a clock's level stands as its station's bias."""
    doubts: Array
    """Shape (knots, clocks): each clock's standard error around its level."""
    rate_doubts: Array
    """Shape (2, clocks), at the first knot and the last."""

    @classmethod
    def of(cls, fit: BeaconFit, weighed: Array) -> "Posterior":
        """`weighed` is the covariance of the terms whose priors the evidence chose."""
        equations, clocks, terms = fit.equations, fit.clocks, fit.terms
        covariance = equations.covariance(weighed)
        if clocks is None or (column := fit.problem.clock) is None:
            return cls(covariance, covariance[: len(terms), : len(terms)], *np.zeros((2, 0, 0)))

        name, count = fit.problem.measurements[column].name, len(clocks)
        shares = 1 / np.bincount(clocks.clock)[clocks.clock]
        mean = sparse.csr_array((shares, (clocks.clock, np.arange(len(shares)))))
        mean_wander = mean @ clocks.slopes[1]
        with_levels = equations.banded.solve(mean_wander.T.toarray())
        among_levels = mean_wander @ with_levels

        def along_vector(steady: sparse.csr_array, wander: sparse.csr_array) -> Array:
            """The slopes of a sum of clock terms, where the wander follows the vector."""
            slopes = -(wander @ equations.wander_gain)
            slopes[:, len(fit.shared) :] += steady.toarray()
            return slopes

        levels = along_vector(mean @ clocks.slopes[0], mean_wander)
        # A station without a clock, such as one with bearings alone, gets a row of zeros.
        owns = (terms.stations.sensor[:, None] == clocks.sensors) * 1.0
        kept, bias = np.eye(len(terms), len(covariance)), terms.slices[f"bias:{name}"]
        kept[bias] = owns @ levels
        of_terms = kept @ covariance @ kept.T
        of_terms[bias, bias] += owns @ among_levels @ owns.T

        def doubts(slopes: Array, wander: Array) -> Array:
            whole = slopes @ covariance @ slopes.T + wander
            return np.sqrt(own_variances(whole, is_relative=clocks.reference is not None))

        knots, step = clocks.knot_times, clocks.span / clocks.knots / 4
        at_knots, rates = np.empty((len(knots), count)), np.empty((2, count))
        steady, wander = _slopes_at(clocks, knots)
        slopes = along_vector(steady, wander).reshape(len(knots), count, -1)
        shared = (wander @ with_levels).reshape(len(knots), count, count)
        splines = clocks.basis(knots)
        for k, basis in enumerate(splines.data.reshape(-1, 4)):
            own = _among_clocks(equations.wander_covariance, splines.indices[4 * k], basis)
            at_knots[k] = doubts(slopes[k] - levels, own + among_levels - shared[k] - shared[k].T)
        for end, (k, inward) in enumerate(((0, step), (-1, -step))):
            times = knots[k] + np.array([0, inward])
            change = np.diff(along_vector(*_slopes_at(clocks, times)).reshape(2, count, -1), axis=0)
            basis = np.diff(clocks.basis(times).data.reshape(2, 4), axis=0)[0]
            own = _among_clocks(equations.wander_covariance, k % clocks.knots, basis)
            rates[end] = doubts(change[0], own) / step
        drifts = np.diag(covariance)[len(fit.shared) + count :][:count]
        is_locked = clocks.agrees & (clocks.intensities == 0) & (drifts == 0)
        return cls(covariance, of_terms, at_knots, rates * ~is_locked)


def own_variances(covariance: Array, is_relative: bool) -> Array:
    """Independent variances that stand in for a covariance. If only differences matter, they are
    those of the many-cornered hat: var(xᵢ − weighted mean) = vᵢ · (1 − wᵢ), with wᵢ ∝ 1 / vᵢ.
    """
    diagonal = np.diag(covariance)
    if not is_relative or len(diagonal) < 2:
        return diagonal.clip(0)
    apart = (diagonal[:, None] + diagonal - 2 * covariance).clip(0)
    variances = apart.mean(axis=1) + 1e-100
    for _ in range(10):
        weights = (1 / variances) / (1 / variances).sum()
        from_mean = apart @ weights - weights @ apart @ weights / 2
        # Going half way keeps the best clock from being taken for perfect.
        variances = (variances + from_mean.clip(0) / np.maximum(1 - weights, 1e-9)) / 2
        variances = np.minimum(variances, np.partition(apart, 1, axis=1)[:, 1]) + 1e-100
    return variances


def _slopes_at(clocks: ClockTerms, times: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """With a row for every clock at each time."""
    every, times = np.tile(np.arange(len(clocks)), len(times)), times.repeat(len(clocks))
    return clocks.steady_slopes(every, times, 0.0), clocks.wander_slopes(every, times)


def _among_clocks(band: Array, first: int, basis: Array) -> Array:
    """The covariance of each clock's sum over four knots, which lie in two neighbouring blocks."""
    size, (block, skipped) = band.shape[1], divmod(first, KNOTS_IN_A_BLOCK)
    near = np.vstack([band[block], np.hstack([band[block, :, size:].T, band[block + 1, :, :size]])])
    near = near.reshape(2 * KNOTS_IN_A_BLOCK, size // KNOTS_IN_A_BLOCK, 2 * KNOTS_IN_A_BLOCK, -1)
    own = slice(skipped, skipped + len(basis))
    return np.einsum("a,aibj,b->ij", basis, near[own, :, own], basis)
