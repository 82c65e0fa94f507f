"""The posterior that the search maximises.

An event's *score* is the log Bayes factor for "these rows came from one emitter" against "they
are clutter":

    Σ over its rows      log(Pd · likelihood / clutter density)
  + Σ over other sensors log(1 − Pd)
  + log(the share of the prior that its position and offsets fit into)

Under clutter alone such factors add up to at most 1 on average, so clutter gives no more than α
events with a factor above 1/α. That is how a stated false-event rate sets the threshold.
"""

import numpy as np
from scipy.special import gammaln

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window
from geoloc_joint.clutter import Clutter, value_ranges
from geoloc_joint.detection_range import log_detection_pattern

_LOG_TAU = float(np.log(2 * np.pi))
_PD_GUESS, _PD_GUESS_WEIGHT = 0.8, 4.0
# Even a sensor that never misses has a wild measurement now and then.
_PD_CEILING = 0.995
_SAME_PLACE = 0.2


class Model:
    """Pd and the clutter, learned from the current association, and the priors."""

    def __init__(self, window: Window, settled: Array, echoes: bool) -> None:
        self.window, self.settled = window, settled
        self.sensors = window.channels + window.silent
        self.log_out_of_range = (
            -np.inf if window.problem.pd else -float(np.log(2 * self.sensors)) - 2
        )
        """About what `detection_range` charges an event that the further sensors all miss."""
        self.ranges = value_ranges(window)
        self.clutter = Clutter(window, self.ranges, echoes)
        self._peak = -0.5 * np.nansum(_LOG_TAU + np.log(window.layout.variances), axis=1)
        self.assume_hidden_events(np.empty((0, window.channels), dtype=int))

    def learn(self, members: Array) -> None:
        """Fit Pd and the clutter to these events."""
        self._set_pd((members >= 0).sum(), len(members))
        self._set_log_ratios(self.clutter.learn(self._direct(members)))

    def assume_hidden_events(self, members: Array) -> None:
        """For proposing: suppose that most of what these events leave belongs to hidden ones."""
        self._set_pd((members >= 0).sum(), len(members))
        self._set_log_ratios(self.clutter.density_for_proposals(self._direct(members)))

    def _direct(self, members: Array) -> Array:
        direct = self.settled.copy()
        direct[members[members >= 0]] = True
        return direct

    def weigh(self, members: Array, fit: Fit) -> tuple[Array, float]:
        """The part of each event's score that is not its rows' gains; and the log probability of
        all rows, which ranks whole explanations. Both are for use after `learn`.
        """
        given_others, given_earlier = self._position_shares(fit)
        common = self._misses(members, fit) + self._offset_shares(members)
        # Without the event its rows would raise the clutter rate too, which the gains leave out.
        rows, count = (members >= 0).sum(axis=1), self.clutter.count
        unlearned = rows * np.log(count) + gammaln(count) - gammaln(count + rows)
        peaks = np.log(self.pd) - self.miss + self._peak[members[members >= 0]]
        evidence = peaks.sum() + (common + given_earlier - fit.cost / 2).sum()
        return common + given_others + unlearned, float(evidence + self.clutter.log_likelihood)

    def _misses(self, members: Array, fit: Fit) -> Array:
        """The log probability of each event's hits and misses, less what its rows' gains hold."""
        if self.window.problem.pd is not None:
            return np.full(len(members), self.all_missed)
        in_gains = (members >= 0).sum(axis=1) * (np.log(self.pd) - self.miss)
        by_range = log_detection_pattern(self.window, members, fit.coordinates) - in_gains
        return np.logaddexp(self.all_missed, by_range) - np.log(2)

    def _position_shares(self, fit: Fit) -> Array:
        """The log of the prior probability within each event's error bars (Laplace's method).

        Emitters often sound again, so some of the prior lies where other events are. The result's
        first row is given all others, and its second given those before, as a chain rule needs.
        """
        dims, count = self.window.problem.dims, len(fit.cost)
        log_prior, spreads = self.position_prior(fit.coordinates)
        information = fit.information[:, :dims, :dims] + np.eye(dims) / spreads[:, None, :dims] ** 2
        anywhere = log_prior + (dims * _LOG_TAU - np.linalg.slogdet(information)[1]) / 2
        if self.window.problem.clock is None or count < 2:
            return np.array([anywhere, anywhere])
        apart = fit.coordinates[:, :dims] - fit.coordinates[:, None, :dims]
        squares = np.einsum("eoi,eoi->eo", apart @ information, apart)
        overlap = np.exp(-np.minimum(squares / 4, 500)) / 2 ** (dims / 2)
        given = np.array([~np.eye(count, dtype=bool), np.tri(count, k=-1, dtype=bool)])
        others = given.sum(axis=2)
        again = np.log(_SAME_PLACE * (overlap * given).sum(axis=2) / np.maximum(others, 1) + 1e-300)
        return np.logaddexp(anywhere + np.log1p(-_SAME_PLACE) * (others > 0), again)

    def _offset_shares(self, members: Array) -> Array:
        problem, total = self.window.problem, np.zeros(len(members))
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
        learned = (detections + guess * _PD_GUESS_WEIGHT) / (
            events * self.sensors + _PD_GUESS_WEIGHT
        )
        self.pd = min(self.window.problem.pd or learned, _PD_CEILING)
        self.miss = float(np.log1p(-self.pd))
        self.all_missed = self.sensors * self.miss

    def _set_log_ratios(self, log_clutter: Array) -> None:
        self.log_ratios = np.where(
            self.settled, -np.inf, np.log(self.pd) - self.miss + self._peak - log_clutter
        )
        """Each row's log-likelihood ratio for an event that it fits exactly, against a miss."""
