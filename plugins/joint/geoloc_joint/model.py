"""The posterior that the search maximises.

An event's *score* is the log Bayes factor for "these rows came from one emitter" against "they
are clutter":

    Σ over its rows      log(Pd · likelihood / clutter density)
  + Σ over other sensors log(1 − Pd)
  + log(the share of the prior that its position and offsets fit into)

Under clutter alone such factors add up to at most 1 on average, so clutter gives no more than α
events with a factor above 1/α. `priors` builds the threshold on that.
"""

import math

import numpy as np
from scipy.special import gammaln

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window
from geoloc_joint.clutter import Clutter, value_ranges
from geoloc_joint.detection_range import log_detection_pattern
from geoloc_joint.loudness import log_loudness_ratios
from geoloc_joint.priors import LOG_TAU, Expectation, log_position_shares

# Pd's prior mean, and how many detections and misses that counts as.
_PD_GUESS, _PD_GUESS_WEIGHT = 0.8, 4.0
# Even a sensor that never misses has a wild measurement now and then.
_PD_CEILING = 0.995
# The share of events that only near sensors hear: hardly any, half, or nearly all.
_RANGED_SHARES = np.array([0.02, 0.5, 0.98])


class Model:
    """Pd and the clutter, learned from the current association, and the priors."""

    def __init__(self, window: Window, settled: Array, echoes: bool, expected: Expectation) -> None:
        self.window, self.settled, self.expected = window, settled, expected
        self.sensors = window.channels + window.silent
        self.log_out_of_range = (
            -np.inf if window.problem.pd else -float(np.log(2 * self.sensors)) - 2
        )
        """About what `detection_range` charges an event that the further sensors all miss."""
        self.ranges = value_ranges(window)
        self.clutter = Clutter(window, self.ranges, echoes)
        self._peak = -0.5 * np.nansum(LOG_TAU + np.log(window.layout.variances), axis=1)
        self._ranged = np.zeros(len(_RANGED_SHARES))
        """The log weight of each of those shares."""
        self._set_pd(0, 0)

    def learn(self, members: Array) -> None:
        """Fit Pd and the clutter to these events."""
        self._set_pd(int(np.count_nonzero(members >= 0)), len(members))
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
        count = len(members)
        # A score is given all the other events. The chain rule needs each given those before it.
        given = np.array([~np.eye(count, dtype=bool), np.tri(count, k=-1, dtype=bool)])
        given_others, given_earlier = self._position_shares(fit, fit.coordinates, given)
        common = self._own_terms(members, fit)
        misses, all_misses = self._misses(members, fit, learn=True)
        peaks = np.log(self.pd) - self.miss + self._peak[members[members >= 0]]
        evidence = peaks.sum() + (common + given_earlier - fit.cost / 2).sum() + all_misses
        existence = common + misses + given_others + self._unlearned(members)
        return existence, float(evidence + self.clutter.log_likelihood)

    def scores(self, members: Array, fit: Fit, others: Array, given: Array) -> Array:
        """Of candidates that need not be compatible. `given` is as for `log_position_shares`."""
        gains = np.where(members >= 0, self.log_ratios[members], 0).sum(axis=1) - fit.cost / 2
        common = self._own_terms(members, fit) + self._unlearned(members)
        common += self._misses(members, fit, learn=False)[0]
        return gains + common + self._position_shares(fit, others, given)

    def _position_shares(self, fit: Fit, others: Array, given: Array) -> Array:
        if len(places := self.expected.places):
            others = np.concatenate([others, places])
            given = np.concatenate([given, np.ones((*given.shape[:-1], len(places)), bool)], -1)
        return log_position_shares(self.window, fit, others, given)

    def _own_terms(self, members: Array, fit: Fit) -> Array:
        loudness = log_loudness_ratios(self.window, members, fit.coordinates)
        return self._offset_shares(members) + loudness

    def _unlearned(self, members: Array) -> Array:
        """Without an event its rows would raise the clutter rate too, which the gains leave out."""
        rows, count = (members >= 0).sum(axis=1), self.clutter.count
        return rows * np.log(count) + gammaln(count) - gammaln(count + rows)

    def _misses(self, members: Array, fit: Fit, learn: bool) -> tuple[Array | float, float]:
        """The log probability of each event's hits and misses given the others', and of them all,
        less what their rows' gains hold. Unless told to `learn`, the others are the last learned.
        """
        if self.window.problem.pd is not None:
            return self.all_missed, self.all_missed * len(members)
        in_gains = (members >= 0).sum(axis=1) * (math.log(self.pd) - self.miss)
        by_range = log_detection_pattern(self.window, members, fit.coordinates) - in_gains
        each = np.logaddexp(
            self.all_missed + np.log1p(-_RANGED_SHARES), by_range[:, None] + np.log(_RANGED_SHARES)
        )
        if learn:
            self._ranged = each.sum(axis=0) - math.log(len(_RANGED_SHARES))
        others = self._ranged - each * learn
        given = np.logaddexp.reduce(others + each, axis=1) - np.logaddexp.reduce(others, axis=1)
        return given, float(np.logaddexp.reduce(self._ranged))

    def _offset_shares(self, members: Array) -> Array:
        problem, total = self.window.problem, np.zeros(len(members))
        for kind in np.flatnonzero(problem.free):
            weight = (problem.readings.weights[members, kind] * (members >= 0)).sum(axis=1)
            total -= np.log1p(weight * self.ranges[kind] ** 2 / (2 * np.pi)) / 2
        return total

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
