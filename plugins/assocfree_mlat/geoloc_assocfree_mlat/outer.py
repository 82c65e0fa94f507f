"""The outer step (section V): Levenberg-Marquardt over all emitters, from many starts at once."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_assocfree_mlat.matching import match, valid_strategies
from geoloc_core import Array
from geoloc_core.numerics import Window, factorise, kernel, substitute

_TOLERANCE = 1e-6


class Solutions(NamedTuple):
    states: Array
    """Shape (starts, emitters, 4): search coordinates, then the emission time."""

    members: Array
    """Shape (starts, emitters, receivers): the row that each emitter takes, or -1."""

    cost: Array
    """D̂: the squared residuals, and the gate for each arrival that is missing."""

    def take(self, chosen: int) -> "Solutions":
        return Solutions(*(part[chosen] for part in self))


@frozen
class Objective:
    """The cost of emitter states, with the association at its best for them."""

    window: Window
    strategy: str = "auto"
    solver: str = "scipy"

    def evaluate(self, states: Array, gate: float, rows: Array | None = None) -> Solutions:
        return self.minimise(states, gate, 0, rows)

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
        speed = float(window.problem.sites["speed"].max())
        trial = states.copy()
        trial[..., :3] = np.clip(trial[..., :3], lower, upper)
        best = Solutions(
            trial.copy(), np.full((starts, emitters, window.channels), -1), np.full(starts, np.inf)
        )
        equations, damping = np.zeros((starts, emitters, 5, 4)), np.full(starts, 1e-2)
        active = np.arange(starts)
        for _ in range(iterations + 1):
            travel, slopes = window.linearise(trial[..., :3].reshape(-1, 3))
            expected = travel[0].T[first_sites].reshape(-1, len(active), emitters) + trial[..., 3]
            members = np.empty(expected.shape, dtype=np.int64)
            for index, (strategy, own, measured, weights) in enumerate(receivers):
                members[index] = own[
                    match(strategy, expected[index], measured, weights, gate, self.solver)
                ]
            active, trial = _advance(
                window.times,
                window.layout.variances,
                window.layout.site,
                travel[0],
                slopes[0],
                members,
                trial,
                active,
                best,
                equations,
                damping,
                lower,
                upper,
                size,
                speed,
                gate if np.isfinite(gate) else 0.0,
            )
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


@kernel
def _advance(
    times: Array,
    variances: Array,
    site_of: Array,
    travel: Array,
    slopes: Array,
    members: Array,
    trial: Array,
    active: Array,
    best: Solutions,
    equations: Array,
    damping: Array,
    lower: Array,
    upper: Array,
    size: float,
    speed: float,
    gate: float,
) -> tuple[Array, Array]:
    """Keep the trials that lowered the cost; return the unfinished starts and their next trials.

    Given the association the emitters are independent, so each has its own 4×4 normal equations,
    with the gradient as a fifth row. Time is solved for as a distance, so one damping suits all.
    """
    states, best_members, best_cost = best
    receivers, _, emitters = members.shape
    fresh, system, line = np.empty((emitters, 5, 4)), np.empty((4, 4)), np.empty(4)
    going, following, count = np.empty_like(active), np.empty_like(trial), 0
    for index in range(len(active)):
        start, cost = active[index], 0.0
        fresh.fill(0.0)
        for emitter in range(emitters):
            point = index * emitters + emitter
            for receiver in range(receivers):
                row = members[receiver, index, emitter]
                if row < 0:
                    cost += gate
                    continue
                site, weight = site_of[row], 1 / variances[row, 0]
                residual = times[row] - travel[point, site] - trial[index, emitter, 3]
                cost += weight * residual**2
                for i in range(4):
                    line[i] = slopes[i, point, site] if i < 3 else 1 / speed
                    fresh[emitter, 4, i] += weight * line[i] * residual
                    for j in range(i + 1):
                        fresh[emitter, i, j] += weight * line[i] * line[j]

        if cost < best_cost[start]:
            best_cost[start] = cost
            damping[start] /= 5
            for emitter in range(emitters):
                for receiver in range(receivers):
                    best_members[start, emitter, receiver] = members[receiver, index, emitter]
                for i in range(4):
                    states[start, emitter, i] = trial[index, emitter, i]
                    for j in range(5):
                        equations[start, emitter, j, i] = fresh[emitter, j, i]
        else:
            damping[start] = max(10 * damping[start], 1e-5)

        promised = 0.0
        for emitter in range(emitters):
            for i in range(4):
                line[i] = equations[start, emitter, 4, i]
                for j in range(i + 1):
                    system[i, j] = equations[start, emitter, i, j]
                system[i, i] += (damping[start] + 1e-12) * equations[start, emitter, 3, 3] + 1e-150
                if i < 3:
                    at = states[start, emitter, i]
                    if (at <= lower[i] and line[i] <= 0) or (at >= upper[i] and line[i] >= 0):
                        system[i, i] = 1e150  # Held at the region's edge, or at the known height.
            factorise(system, 4)
            substitute(system, line, 4)
            shrink = min(1.0, size / np.sqrt(line[0] ** 2 + line[1] ** 2 + line[2] ** 2))
            for i in range(4):
                promised += line[i] * equations[start, emitter, 4, i]
                moved = states[start, emitter, i] + shrink * line[i] / (speed if i == 3 else 1.0)
                following[count, emitter, i] = (
                    min(max(moved, lower[i]), upper[i]) if i < 3 else moved
                )
        if promised > _TOLERANCE * (1 + best_cost[start]):
            going[count] = start
            count += 1
    return going[:count], following[:count]
