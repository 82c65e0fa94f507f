"""The outer step (section V): Levenberg-Marquardt over all emitters, from many starts at once."""

import numpy as np
from attrs import frozen

from geoloc_assocfree_mlat.matching import match, valid_strategies
from geoloc_assocfree_mlat.steps import Descent, Limits, Solutions, Trial, advance
from geoloc_core import Array
from geoloc_core.numerics import Window

LENIENCE = 9
"""A start that fits only a minimal set is rough, so its first gate is this many times wider."""


@frozen
class Objective:
    """The cost of emitter states, with the association at its best for them."""

    window: Window
    strategy: str = "auto"
    solver: str = "scipy"

    def evaluate(self, states: Array, gate: float, rows: Array | None = None) -> Solutions:
        return self.minimise(states, gate, 0, rows)

    def tighten(self, states: Array, gate: float, rows: Array | None = None) -> Solutions:
        """`minimise` from rough starts."""
        rough = self.minimise(states, LENIENCE * gate, 8, rows)
        return self.minimise(rough.states, gate, 30, rows)

    def minimise(
        self, states: Array, gate: float, iterations: int = 60, rows: Array | None = None
    ) -> Solutions:
        """Descend from each start, with the association solved anew at every trial.

        `rows` marks the arrivals that may be used, if not all.
        """
        window, (starts, emitters, _) = self.window, states.shape
        receivers = [
            self._receiver(index, emitters, gate, rows) for index in range(window.channels)
        ]
        first_sites = window.layout.channel_sites[:-1]
        _, size, lower, upper = (part[0] for part in window.area())
        limits = Limits(lower, upper, size, float(window.problem.sites["speed"].max()))
        trial = states.copy()
        trial[..., :3] = np.clip(trial[..., :3], lower, upper)
        best = Solutions(
            trial.copy(), np.full((starts, emitters, window.channels), -1), np.full(starts, np.inf)
        )
        descent, active = Descent.starting(starts, emitters), np.arange(starts)
        miss_cost = gate if np.isfinite(gate) else 0.0
        for _ in range(iterations + 1):
            travel, slopes = window.linearise(trial[..., :3].reshape(-1, 3))
            expected = travel[0].T[first_sites].reshape(-1, len(active), emitters) + trial[..., 3]
            members = np.empty(expected.shape, dtype=np.int64)
            for index, (strategy, own, measured, weights) in enumerate(receivers):
                members[index] = own[
                    match(strategy, expected[index], measured, weights, gate, self.solver)
                ]
            tried = Trial(active, trial, members, travel[0], slopes[0])
            active, trial = advance(window.layout, tried, best, descent, limits, miss_cost)
            if not len(active):
                break
        return best

    def _receiver(
        self, index: int, emitters: int, gate: float, rows: Array | None
    ) -> tuple[str, Array, Array, Array]:
        window = self.window
        own = np.arange(*window.channel_rows[index : index + 2])
        own = own if rows is None else own[rows[own]]
        own = own[np.argsort(window.times[own], kind="stable")]
        weights = 1 / window.layout.variances[own, 0]
        valid = valid_strategies(emitters, weights, gate)
        strategy = self.strategy if self.strategy in valid and len(own) else valid[0]
        return strategy, np.append(own, -1), window.times[own], weights
