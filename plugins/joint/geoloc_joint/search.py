"""Adding, removing and swapping events while the total score rises."""

import math

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window, cost_limit, redundancy
from geoloc_joint.assignment import Events, exchanges, holders, tangles
from geoloc_joint.crossover import better_parts
from geoloc_joint.crowding import is_hopeless, is_stalled
from geoloc_joint.model import Model
from geoloc_joint.priors import Expectation
from geoloc_joint.proposals import Proposer
from geoloc_joint.revision import Plan, Revision, revise
from geoloc_joint.rivals import FEW, Judged, against_rivals
from geoloc_joint.runners_up import RunnersUp
from geoloc_joint.settling import Settler

_ROUNDS = 60
# The search ends when an event that is still hidden would have been missed this rarely.
_OVERLOOKED = 0.002
_FIRST_CANDIDATES, _MOST_CANDIDATES = 3000, 100_000
# Rounds in a row that may find nothing, once each takes the most candidates.
_MOST_IDLE = 8
_MOST_SWAPS, _MOST_SWAPS_IN_CROWD, _PATIENCE = 5, 16, 2
# In a crowd, the share of events whose rows are searched at once. More make too many chance sets.
_MOST_FREED = 0.15
# A share of the median score, and a chi-square tail probability.
_WEAK, _LOOSE = 0.45, 0.02


class Search:
    def __init__(
        self, window: Window, settled: Array, expected: Expectation, echoes: bool, effort: float
    ) -> None:
        self.window, self.effort = window, effort
        self.model = Model(window, settled, echoes, expected)
        self.settler, self.proposer = Settler(self.model), Proposer(window)
        self.runners_up: RunnersUp | None = None
        """From the last round in which every event had to compete."""
        self.gave_up = False
        """Whether the rows are too crowded to tell apart."""
        self._budget = max(_FIRST_CANDIDATES, 3 * len(settled))
        self._crowded = False

    def run(self, rng: np.random.Generator) -> Judged:
        """Find the events that stand out, presuming many. Then believe only what was found."""
        settler = self.settler
        nothing = settler.nothing()
        self.gave_up = settler.count is None and is_hopeless(self.window, self.effort)
        events = nothing if self.gave_up else self._add_events(nothing, rng)
        if self.gave_up:
            return Judged(nothing.members, nothing.fit, np.empty(0), np.empty((0, 3)))
        if settler.count is None and self._has_faint_events(events):
            settler.presumed, settler.faint = 0.0, True
            events = self._add_events(events, rng)
        events = self._swap_events(events, rng)
        if settler.count is None:
            settler.presumed, settler.cautious = 0.0, True
            if (events.scores < settler.threshold(len(events.scores) - 1)).any():
                events = settler.settle(events.members, events.fit)
            events = max(events, nothing, key=settler.total)
        return against_rivals(self.model, self.proposer, events, rng)

    def _has_faint_events(self, events: Events) -> bool:
        """Whether events are heard by so few sensors that real ones score little."""
        problem = self.window.problem
        if not len(events.members):
            return self.window.measures.sum() <= problem.dims + sum(problem.free) + FEW + 1
        return 2 * (redundancy(problem, events.members)[1] <= FEW).sum() > len(events.members)

    def _add_events(self, events: Events, rng: np.random.Generator) -> Events:
        """Propose from the unexplained rows until fresh tries keep finding nothing."""
        settler, fruitless, idle = self.settler, 0.0, 0
        sets = self.proposer.affordable_sets(self._budget, self.effort * self._tries_needed())
        for rounds in range(1, int(_ROUNDS * max(self.effort, 1)) + 1):
            nobody = np.zeros(len(events.members), dtype=bool)
            trial, tries, exhaustive, _ = self._revise(events, nobody, nobody, sets, rng)
            fruitless += tries
            if not exhaustive and len(events.members):
                trial = better_parts(settler, events, trial)[0]
            if settler.improves(trial, events):
                events, fruitless = trial, 0.0
            if self._crowded and settler.count is None and not settler.faint:
                self.gave_up = is_stalled(events.scores, settler.presumed, rounds, self.effort)
            idle = idle + 1 if fruitless and self._budget == _MOST_CANDIDATES else 0
            needed = self.effort * self._tries_needed()
            if fruitless > max(needed - 1, 0) or idle > self.effort * _MOST_IDLE or self.gave_up:
                break
            if not exhaustive and fruitless:
                self._budget = min(2 * self._budget, _MOST_CANDIDATES)
            if tries < 1 and fruitless:
                # In a crowd the first events are the hardest, as all the others count as clutter.
                self._crowded, settler.cautious = True, False
            sets = int(min(max(4 * tries if exhaustive else tries, 2), needed - fruitless + 1))
        return events

    def _swap_events(self, events: Events, rng: np.random.Generator) -> Events:
        """Search the rows of the doubtful events again, until each has withstood that."""
        setbacks = np.zeros(len(events.members))
        for turn in range(_MOST_SWAPS_IN_CROWD if self._crowded else _MOST_SWAPS):
            doubtful, tangled = self._doubtful(events)
            # With nothing sure, try for twice as long.
            doubtful &= setbacks < _PATIENCE * (1 + doubtful.all())
            if not doubtful.any() and (
                turn or self.proposer.mixed or not self._may_exchange(events)
            ):
                break
            doubtful |= tangled[doubtful].any(axis=0)
            sets = int(self.effort * self._tries_needed() / 2 * doubtful.any()) + 1
            if self._crowded:
                doubtful &= rng.random(len(doubtful)) * doubtful.mean() < _MOST_FREED
            trial, tries, *_ = self._revise(events, doubtful | (turn == 0), doubtful, sets, rng)
            better, changes = better_parts(self.settler, events, trial)
            # Coming back to the same explanation from a fresh start is the sign to stop.
            setbacks += doubtful * (1 + (changes == 0)) * tries / sets
            setbacks[changes > 0] = 0
            if better is not events:
                before = holders(events.members, len(self.window.rows))[better.members.max(axis=1)]
                events, setbacks = better, np.append(setbacks, 0)[before]
        return events

    def _revise(
        self, events: Events, varied: Array, reseeded: Array, sets: int, rng: np.random.Generator
    ) -> Revision:
        plan = Plan(varied | self.proposer.mixed | self._crowded, reseeded, sets, self._budget)
        revision = revise(self.settler, self.proposer, events, plan, rng)
        self.runners_up = revision.runners_up or self.runners_up
        return revision

    def _may_exchange(self, events: Events) -> bool:
        return bool(len(exchanges(events.pairs, events.members, len(self.window.rows))[0]))

    def _doubtful(self, events: Events) -> tuple[Array, Array]:
        """Events that score low, fit loosely, or are tangled; and with which others."""
        members, fit, scores = events[:3]
        if not len(scores):
            return np.empty(0, dtype=bool), np.empty((0, 0), dtype=bool)
        typical = np.sort(scores)[len(scores) // 2]
        weak = scores < max(_WEAK * typical, max(self.settler.threshold(len(scores)), 0) + 10)
        freedom = redundancy(self.window.problem, members)[1]
        loose = fit.cost > cost_limit(freedom, _LOOSE)
        tangled = tangles(events.pairs, members, len(self.window.rows))
        # `rivals` will list every alternative to an event that few rows confirm.
        listed = (freedom <= FEW) & self.settler.faint
        return (weak | loose | tangled.any(axis=0)) & ~listed, tangled

    def _tries_needed(self) -> float:
        """A try finds an event if all its sensors heard it, and then about half the time."""
        problem, window = self.window.problem, self.window
        heard = min(self.model.pd * self.model.sensors / window.channels, 1)
        chance = 0.5 * heard ** (problem.dims + sum(problem.free))
        return min(math.log(_OVERLOOKED) / math.log1p(-chance), 100)
