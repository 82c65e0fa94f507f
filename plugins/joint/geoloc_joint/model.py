"""The posterior that the search maximises.

An event's *score* is the log Bayes factor for "these rows came from one emitter" against "they
are clutter":

    Σ over its rows      log(Pd · likelihood / clutter density)
  + Σ over other sensors log(1 − Pd)
  + log(the share of the prior that its position and offsets fit into)

Under clutter alone such factors add up to at most 1 on average, so clutter gives no more than α
events with a factor above 1/α. That is how a stated false-event rate sets the price of an event.
"""

import numpy as np
from scipy.special import gammaln

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window
from geoloc_joint.clutter import Clutter, value_ranges

_LOG_TAU = float(np.log(2 * np.pi))
_PD_GUESS, _PD_GUESS_WEIGHT = 0.8, 4.0
# Even a sensor that never misses has a wild measurement now and then.
_PD_CEILING = 0.995


class Model:
    """Pd and the clutter, learned from the current association, and the priors."""

    def __init__(self, window: Window, settled: Array, echoes: bool) -> None:
        self.window, self.settled = window, settled
        self.sensors = window.channels + window.silent
        self.ranges = value_ranges(window)
        self.clutter = Clutter(window, self.ranges, echoes)
        self._peak = -0.5 * np.nansum(_LOG_TAU + np.log(window.layout.variances), axis=1)
        self.forget()

    def forget(self) -> None:
        """Go back to the hopeful guess that suits a window with no events yet."""
        self._set_pd(0, 0)
        self._set_worth(self.clutter.first_guess())

    def learn(self, members: Array) -> None:
        direct = self.settled.copy()
        direct[members[members >= 0]] = True
        self._set_pd((members >= 0).sum(), len(members))
        self._set_worth(self.clutter.learn(direct))

    def existence(self, members: Array, fit: Fit) -> Array:
        """The part of each event's score that is not its rows' gains."""
        # Without the event its rows would raise the clutter rate too, which the gains leave out.
        rows, count = (members >= 0).sum(axis=1), self.clutter.count
        unlearned = rows * np.log(count) + gammaln(count) - gammaln(count + rows)
        return self._prior_share(members, fit) + self.all_missed + unlearned

    def evidence(self, members: Array, fit: Fit) -> float:
        """The log probability of all rows, after `learn`. It ranks whole explanations."""
        rows = members[members >= 0]
        detections = (np.log(self.pd) - self.miss + self._peak[rows]).sum() - fit.cost.sum() / 2
        events = (self._prior_share(members, fit) + self.all_missed).sum()
        return float(detections + events + self.clutter.log_likelihood)

    def _prior_share(self, members: Array, fit: Fit) -> Array:
        """The log of the prior probability within each event's error bars (Laplace's method)."""
        problem, dims = self.window.problem, self.window.problem.dims
        log_prior, spreads = self.position_prior(fit.coordinates)
        information = fit.information[:, :dims, :dims] + np.eye(dims) / spreads[:, None, :dims] ** 2
        total = log_prior + (dims * _LOG_TAU - np.linalg.slogdet(information)[1]) / 2
        for kind in np.flatnonzero(problem.free):
            weight = (problem.readings.weights[members, kind] * (members >= 0)).sum(axis=1)
            total -= np.log1p(weight * self.ranges[kind] ** 2 / (2 * np.pi)) / 2
        return total

    def position_prior(self, points: Array) -> tuple[Array, Array]:
        """The log density at each point, and its width along each axis.

        Uniform in the region. Without one it falls off from the array with a Cauchy tail, which
        has no scale but the array's own.
        """
        problem = self.window.problem
        centre, size, lower, upper = (part[0] for part in self.window.area())
        offsets, extent = points - centre, upper - lower
        reach = np.sqrt(size**2 / 4 + offsets[:, 0] ** 2 + offsets[:, 1] ** 2)
        density = size / 2 / (2 * np.pi * reach**3)
        if problem.has_region:
            density[:] = 1 / (extent[0] * extent[1])
        bounded = np.isfinite(problem.bounds[0])
        if problem.dims == 3:
            cauchy = reach / 2 / (np.pi * (reach**2 / 4 + offsets[:, 2] ** 2))
            density *= 1 / extent[2] if bounded[2] else cauchy
        return np.log(density), np.where(bounded, extent / np.sqrt(2 * np.pi), reach[:, None])

    def _set_pd(self, detections: int, events: int) -> None:
        guess = _PD_GUESS * self.window.channels / self.sensors
        learned = (detections + guess * _PD_GUESS_WEIGHT) / (events * self.sensors + _PD_GUESS_WEIGHT)
        self.pd = min(self.window.problem.pd or learned, _PD_CEILING)
        self.miss = float(np.log1p(-self.pd))
        self.all_missed = self.sensors * self.miss

    def _set_worth(self, log_clutter: Array) -> None:
        self.worth = np.where(self.settled, -np.inf, np.log(self.pd) - self.miss + self._peak - log_clutter)
        """What each row gains an event that it fits exactly, in place of a miss."""
