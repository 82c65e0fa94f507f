"""From a rough set of events to a local maximum of the posterior."""

from typing import Any

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, descend, redundancy
from geoloc_joint.assignment import (
    Events,
    Pairs,
    assign,
    gated_pairs,
    own_misfits,
    reassignment_gains,
)
from geoloc_joint.model import Model
from geoloc_joint.priors import log_odds_of_another

NOTICEABLE = 0.5
"""A change in the log posterior that is more than the fits' own tolerance."""
# Log odds that an event needs, unless real ones score little: 20 to 1.
_CAUTION = 3.0
_ALTERNATIONS = 6


class Settler:
    def __init__(self, model: Model) -> None:
        self.model, self.window, self.count = model, model.window, model.window.problem.count
        self.faint = False
        """Whether so few sensors hear an event that real ones score little."""
        self.cautious = True
        self.presumed = int(np.count_nonzero(~model.settled)) / self.window.channels / 2
        """The events to reckon with, until the search has shown how many there are."""

    def nothing(self) -> Events:
        """The explanation in which every row is clutter."""
        members, kinds = np.empty((0, self.window.channels), dtype=np.int64), len(self.model.ranges)
        fit = Fit(*(np.empty((0, *shape)) for shape in ((3,), (), (3,), (3, 3), (kinds,))))
        self.model.learn(members)
        evidence, pairs = self.model.clutter.log_likelihood, Pairs(*np.empty((3, 0), dtype=int))
        return Events(members, fit, np.empty(0), evidence, members * 0.0, pairs)

    def threshold(self, others: Any, presume: bool = True) -> Any:
        """The score that an event needs, when there are so many others: a number, or an array."""
        # Events that are known to exist are kept at any score.
        if self.count is not None:
            return others * 0.0 - 1e3
        expected, others = self.model.expected, np.maximum(others, self.presumed * presume)
        caution = _CAUTION if self.cautious and not self.faint else 0.0
        first = -log_odds_of_another(0, expected)
        return np.minimum(caution - log_odds_of_another(others, expected), first)

    def total(self, events: Events) -> float:
        """The log posterior, with Pd and the clutter at their best for these events."""
        return events.evidence - float(self.threshold(np.arange(len(events.members))).sum())

    def improves(self, trial: Events, events: Events) -> bool:
        return trial is not events and self.total(trial) > self.total(events) + NOTICEABLE

    def fit(self, members: Array, points: Array) -> Fit:
        area = self.window.area(len(members))
        return descend(
            self.window.problem, members, points, tolerance=0.05, iterations=10, area=area
        )

    def settle(self, members: Array, fit: Fit, known: Events | None = None) -> Events:
        """Alternate assignment and least squares, and remove events that miss the threshold.

        If that leads back to the `known` events, they are returned themselves.
        """
        window, model = self.window, self.model
        while known is None or not np.array_equal(members, known.members):
            pairs = gated_pairs(window, fit)
            model.learn(learned := members)
            for _ in range(_ALTERNATIONS):
                chosen = assign(pairs, model.log_ratios, members.shape)
                changed = (chosen != members).any(axis=1).nonzero()[0]
                if not len(changed):
                    break
                members = chosen
                fit.put(changed, self.fit(members[changed], fit.coordinates[changed]))
                pairs = gated_pairs(window, fit)
            if members is not learned:
                model.learn(members)
            misfits = own_misfits(pairs, members)
            own = np.where(members >= 0, model.log_ratios[members] - misfits, 0)
            shares = reassignment_gains(pairs, model.log_ratios, members, own)
            existence, evidence = model.weigh(members, fit)
            scores = own.sum(axis=1) + existence - shares.sum(axis=1)
            doubles = model.clutter.doubles(members, scores, model.settled)
            scores[~self._determined(members) | doubles] = -np.inf
            keep = self._survivors(np.fmax(scores, -np.inf), shares)
            if keep.all():
                return Events(members, fit, scores, evidence, misfits, pairs)
            members, fit = members[keep], fit.take(keep)
        return known

    def _survivors(self, scores: Array, shares: Array) -> Array:
        """Drop those below the threshold, worst first, but not one that just gained their rows."""
        keep, spared = np.ones(len(scores), dtype=bool), np.zeros(len(scores), dtype=bool)
        threshold = self.threshold(len(scores) - 1)
        surplus = 0 if self.count is None else len(scores) - self.count
        for rank, event in enumerate(scores.argsort(kind="stable")):
            if scores[event] >= threshold and rank >= surplus:
                break
            if not spared[event] or scores[event] == -np.inf:
                keep[event] = False
                spared |= shares[event] > 0
        return keep

    def _determined(self, members: Array) -> Array:
        """Any minimal set of rows fits some position, so only a given count can vouch for one."""
        return redundancy(self.window.problem, members)[1] >= (self.count is None)


def joined(first: Fit, second: Fit) -> Fit:
    return Fit(*map(np.concatenate, zip(first, second, strict=True)))
