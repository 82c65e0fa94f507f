"""One Gauss-Newton step for everything that the pings share.

The pings' own unknowns are gone already. Three kinds remain, and go in this order:

    wander   many, but banded
    free     with a flat or fixed prior: the offsets of free clocks, jumps, the speed
    weighed  few, and the evidence chooses their priors' widths, as in self-calibration
"""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.block_tridiagonal import BlockTridiagonal, band_of
from geoloc_core.calibration.from_beacons.clock_terms import KNOTS_IN_A_BLOCK, ClockTerms
from geoloc_core.calibration.from_events.normal_equations import NormalEquations

# Of a term's information before any is eliminated. It steadies a step, and biases nothing.
_DAMPING = 1e-11


class Equations:
    def __init__(
        self, normal: NormalEquations, vector: Array, precisions: Array, clocks: ClockTerms | None
    ) -> None:
        """`normal` has the terms of `vector`, then the wander. Weighed terms' precision is NaN."""
        count, whole = len(vector), normal.sparse_information()
        information, gradient = whole[:count, :count].toarray(), normal.gradient[:count].copy()
        self.vector, self.freedom = vector, 0.0
        self.wander = np.zeros(0) if clocks is None else clocks.wander
        self.wander_step, self.wander_gain = np.zeros(0), np.zeros((0, count))
        if clocks is not None:
            size, bending = KNOTS_IN_A_BLOCK * len(clocks), clocks.bending()
            seen, coupling = band_of(whole[count:, count:], size), whole[count:, :count]
            self.banded = BlockTridiagonal(seen + band_of(bending.T @ bending, size))
            pull = normal.gradient[count:] - bending.T @ (bending @ clocks.wander)
            solved = self.banded.solve(np.column_stack([pull, coupling.toarray()]))
            self.wander_step, self.wander_gain = solved[:, 0], solved[:, 1:]
            information -= coupling.T @ self.wander_gain
            gradient -= coupling.T @ self.wander_step
            self.wander_covariance = self.banded.inverse_band()
            shares = self.wander_covariance * seen
            self.freedom += float(shares.sum() + shares[..., size:].sum())

        self.free = free = np.flatnonzero(~np.isnan(precisions))
        ridge = precisions[free] + _DAMPING * normal.effects[free]
        system = information[np.ix_(free, free)] + np.diag(np.where(ridge > 0, ridge, 1.0))
        widths = np.abs(np.diag(system)) ** -0.5
        scale = np.outer(widths, widths)
        values, axes = np.linalg.eigh(system * scale)
        self.free_covariance = (axes / np.maximum(values, _DAMPING)) @ axes.T * scale
        self.free_step = self.free_covariance @ (gradient[free] - precisions[free] * vector[free])
        weighed = np.isnan(precisions)
        self.free_gain = self.free_covariance @ information[free] * weighed
        self.freedom += float((self.free_covariance * information[np.ix_(free, free)]).sum())

        left = (information - information[:, free] @ self.free_gain) * np.outer(weighed, weighed)
        self.information = (left + left.T) / 2
        # The priors are centred on zero, so the gradient is carried back to there.
        self.gradient = (gradient - self.free_step @ information[free]) * weighed
        self.gradient += self.information @ vector

    def steps(self, weighed: Array) -> tuple[Array, Array]:
        """Of the whole vector and of the wander, if the weighed terms go to these values."""
        step = weighed - self.vector
        step[self.free] = self.free_step - self.free_gain @ step
        return step, self.wander_step - self.wander_gain @ step

    def covariance(self, weighed: Array) -> Array:
        """Of the whole vector, given that of the weighed terms."""
        follows = np.eye(len(self.vector))
        follows[self.free] = -self.free_gain
        whole = follows @ weighed @ follows.T
        whole[np.ix_(self.free, self.free)] += self.free_covariance
        return whole
