"""Adding, removing and swapping events while the total score rises."""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window, cost_limit, descend, evaluate, redundancy
from geoloc_joint.assignment import Events, assign, held, misfits, reassignment_gains
from geoloc_joint.crowding import is_hopeless
from geoloc_joint.growth import grow, pick_compatible
from geoloc_joint.model import Model
from geoloc_joint.priors import Expectation, log_odds_of_another
from geoloc_joint.proposals import Proposer
from geoloc_joint.rivals import FEW, Judged, against_rivals

# Log odds that an event needs, unless real ones score little: 20 to 1.
_CAUTION = 3.0
_ROUNDS = 60
_ALTERNATIONS = 6
# The search ends when an event that is still hidden would have been missed this rarely.
_OVERLOOKED = 0.002
# The linearised score is rough, so candidates this far short of the threshold still get a fit.
_LINEARISATION_MARGIN = 5.0
_FIRST_CANDIDATES, _MOST_CANDIDATES = 3000, 100_000
# Rounds in a row that may find nothing, once each takes the most candidates.
_MOST_IDLE = 8
_MOST_SWAPS, _PATIENCE = 5, 2
# A change in the log posterior that is more than the fits' own tolerance.
_NOTICEABLE = 0.5
# A share of the median score, a chi-square tail probability, and half of (10 sigmas)².
_WEAK, _LOOSE, _NEAR = 0.45, 0.02, 50.0


class Search:
    def __init__(self, window: Window, settled: Array, expected: Expectation, echoes: bool) -> None:
        self.window, self.expected = window, expected
        self.model = Model(window, settled, echoes, expected)
        self.proposer = Proposer(window)
        self.count = window.problem.count
        self._caution = _CAUTION
        self._presumed = (~settled).sum() / window.channels / 2
        """The events to reckon with, until the search has shown how many there are."""
        self._budget = max(_FIRST_CANDIDATES, 3 * len(settled))

    def run(self, effort: float, rng: np.random.Generator) -> Judged:
        """Find the events that stand out, presuming many. Then believe only what was found."""
        members = np.empty((0, self.window.channels), dtype=np.int64)
        nowhere = evaluate(self.window.problem, members, np.empty((0, 3)))
        self.model.learn(members)
        nothing = Events(members, nowhere, np.empty(0), self.model.clutter.log_likelihood)
        if self.count is None and is_hopeless(self.window, effort):
            return against_rivals(self.model, self.proposer, nothing, rng)
        events = self._search(nothing, effort, rng)
        if self.count is None:
            self._presumed = 0.0
            if self._has_faint_events(events):
                self._caution = 0.0
                events = self._search(events, effort, rng)
            if (events.scores < self._threshold(len(events.scores) - 1)).any():
                events = self._settle(events.members, events.fit)
            events = max(events, nothing, key=self._total)
        return against_rivals(self.model, self.proposer, events, rng)

    def _has_faint_events(self, events: Events) -> bool:
        """Whether events are heard by so few sensors that real ones score little."""
        problem = self.window.problem
        if not len(events.members):
            return self.window.measures.sum() <= problem.dims + sum(problem.free) + FEW + 1
        return bool(np.median(redundancy(problem, events.members)[1]) <= FEW)

    def _search(self, events: Events, effort: float, rng: np.random.Generator) -> Events:
        events = self._add_events(events, effort, rng)
        setbacks = 0
        for _ in range(_MOST_SWAPS):
            doubtful = self._doubtful(events)
            if len(doubtful) and not doubtful.any():
                break
            trial = self._swap(events.take(~doubtful), effort, rng)
            change = self._total(trial) - self._total(events)
            if change > _NOTICEABLE:
                events = trial
            elif not (len(doubtful) and doubtful.all()):  # With nothing sure, use every try.
                # Coming back to the same explanation from a fresh start is the sign to stop.
                setbacks += _PATIENCE if change > -_NOTICEABLE else 1
                if setbacks >= _PATIENCE:
                    break
        return events

    def _threshold(self, others: float, presume: bool = True) -> float:
        """The score that an event needs, when there are so many others."""
        # Events that are known to exist are kept at any score.
        if self.count is not None:
            return -1e3
        cautious = self._caution - log_odds_of_another(
            max(others, self._presumed * presume), self.expected
        )
        return min(cautious, -log_odds_of_another(0, self.expected))

    def _add_events(self, events: Events, effort: float, rng: np.random.Generator) -> Events:
        """Propose from the unexplained rows until fresh tries keep finding nothing."""
        fruitless, idle, sets = 0.0, 0, 3
        for _ in range(int(_ROUNDS * max(effort, 1))):
            births, tries, exhaustive = self._births(events, sets, rng)
            trial = self._with(events, births) if len(births[0]) else events
            fruitless += tries
            if self._total(trial) > self._total(events) + _NOTICEABLE:
                events, fruitless = trial, 0.0
            idle = idle + 1 if fruitless and self._budget == _MOST_CANDIDATES else 0
            if fruitless >= (needed := effort * self._tries_needed()) or idle > effort * _MOST_IDLE:
                break
            if not exhaustive and fruitless:
                self._budget = min(2 * self._budget, _MOST_CANDIDATES)
            sets = int(np.clip(4 * tries if exhaustive else tries, 2, needed - fruitless + 1))
        return events

    def _swap(self, kept: Events, effort: float, rng: np.random.Generator) -> Events:
        """Search again for all but `kept`. A ghost hides those it robs, so adding is not enough."""
        sets = int(effort * self._tries_needed() / 2) + 1
        return self._with(kept, self._births(kept, sets, rng, shake=2.0)[0])

    def _doubtful(self, events: Events) -> Array:
        """Events that score low, fit loosely, or come near most of another's rows."""
        members, fit, scores = events[:3]
        if not len(scores):
            return np.empty(0, dtype=bool)
        weak = scores < max(_WEAK * np.median(scores), max(self._threshold(len(scores)), 0) + 10)
        loose = fit.cost > cost_limit(redundancy(self.window.problem, members)[1], _LOOSE)
        fits = (misfits(self.window, fit) < _NEAR)[:, members] & (members >= 0)
        tangled = 3 * fits.sum(axis=2) > 2 * (members >= 0).sum(axis=1)
        np.fill_diagonal(tangled, False)
        return weak | loose | tangled.any(axis=0) | tangled.any(axis=1)

    def _tries_needed(self) -> float:
        """A try finds an event if all its sensors heard it, and then about half the time."""
        problem, window = self.window.problem, self.window
        heard = min(self.model.pd * self.model.sensors / window.channels, 1)
        chance = 0.5 * heard ** (problem.dims + sum(problem.free))
        return float(min(np.log(_OVERLOOKED) / np.log1p(-chance), 100))

    def _births(
        self, events: Events, sets: int, rng: np.random.Generator, shake: float = 0.0
    ) -> tuple[tuple[Array, Array], float, bool]:
        """Compatible candidates that may pass the threshold, net of rows that they take over."""
        window, model = self.window, self.model
        model.assume_hidden_events(events.members)
        log_ratios, available = model.log_ratios.copy(), ~model.settled
        if len(events.members):
            taken = events.members >= 0
            log_ratios[events.members[taken]] -= held(
                log_ratios - misfits(window, events.fit), events.members
            )[taken]
            available[events.members[taken]] = False
        points, seeds, tries, exhaustive = self.proposer.propose(available, sets, self._budget, rng)
        # Proposing understates the clutter, which is all the optimism that clear events need.
        others = (
            0 if self._caution else max(len(events.scores), available.sum() / window.channels / 2)
        )
        least = self._threshold(others, presume=False) - _LINEARISATION_MARGIN
        if self.count is not None and len(events.scores) >= self.count:
            least = events.scores.min() - _LINEARISATION_MARGIN
        grown = grow(model, points, seeds, self.proposer.neighbours, log_ratios, least)
        order = np.argsort(
            -grown.scores - shake * rng.gumbel(size=len(grown.scores)), kind="stable"
        )
        kept = pick_compatible(
            grown.members, grown.gains, grown.scores, order, least, len(log_ratios)
        )
        grown = grown.take(order[kept[order]][: self.count])
        # A flat array's mirror solution lies outside a region that begins in its plane. Moved to
        # the edge it would be stuck on the saddle between the two, so it is reflected.
        area = window.area()
        inside = 2 * np.clip(grown.points, area.lower, area.upper) - grown.points
        return (grown.members, inside), tries, exhaustive

    def _with(self, kept: Events, births: tuple[Array, Array]) -> Events:
        members, points = births
        fit = Fit(*map(np.concatenate, zip(kept.fit, self._fit(members, points), strict=True)))
        return self._settle(np.concatenate([kept.members, members]), fit)

    def _total(self, events: Events) -> float:
        """The log posterior, with Pd and the clutter at their best for these events."""
        return events.evidence - sum(map(self._threshold, range(len(events.members))))

    def _settle(self, members: Array, fit: Fit) -> Events:
        """Alternate assignment and least squares, and remove events that miss the threshold."""
        window, model = self.window, self.model
        misfit = misfits(window, fit)
        while True:
            model.learn(learned := members)
            for _ in range(_ALTERNATIONS):
                chosen = assign(window, model.log_ratios - misfit)
                changed = np.flatnonzero((chosen != members).any(axis=1))
                if not len(changed):
                    break
                members = chosen
                fit.put(changed, self._fit(members[changed], fit.coordinates[changed]))
                misfit[changed] = misfits(window, fit.take(changed))
            if members is not learned:
                model.learn(members)
            gains = model.log_ratios - misfit
            own = held(gains, members)
            shares = reassignment_gains(gains, members, own)
            existence, evidence = model.weigh(members, fit)
            scores = own.sum(axis=1) + existence - shares.sum(axis=1)
            scores[
                ~self._determined(members) | model.clutter.doubles(members, scores, model.settled)
            ] = -np.inf
            keep = self._survivors(np.fmax(scores, -np.inf), shares)
            if keep.all():
                return Events(members, fit, scores, evidence)
            members, fit, misfit = members[keep], fit.take(keep), misfit[keep]

    def _survivors(self, scores: Array, shares: Array) -> Array:
        """Drop those below the threshold, worst first, but not one that just gained their rows."""
        keep, spared = np.ones(len(scores), dtype=bool), np.zeros(len(scores), dtype=bool)
        order = np.argsort(scores, kind="stable")
        threshold = self._threshold(len(scores) - 1)
        surplus = 0 if self.count is None else len(scores) - self.count
        for rank, event in enumerate(order):
            if scores[event] >= threshold and rank >= surplus:
                break
            if not spared[event] or scores[event] == -np.inf:
                keep[event] = False
                spared |= shares[event] > 0
        return keep

    def _determined(self, members: Array) -> Array:
        """Any minimal set of rows fits some position, so only a given count can vouch for one."""
        return redundancy(self.window.problem, members)[1] >= (self.count is None)

    def _fit(self, members: Array, points: Array) -> Fit:
        area = self.window.area(len(members))
        return descend(
            self.window.problem, members, points, tolerance=0.05, iterations=10, area=area
        )
