"""One Levenberg-Marquardt step for every start of the outer search.

Given the association the emitters are independent, so each has its own normal equations in
(x, y, z, c·t). Emission time is solved for as a distance, so that one damping suits all four.
A start's emitters share that damping, and are accepted or refused together.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, damped_step, is_blocked, kernel, subkernel

# A start is finished when its step would lower the cost by less than this share.
_TOLERANCE = 1e-6
# Marquardt's starting value, relative to the information on c·t.
_FIRST_DAMPING = 1e-2


class Solutions(NamedTuple):
    states: Array
    """Shape (starts, emitters, 4): search coordinates, then the emission time."""

    members: Array
    """Shape (starts, emitters, receivers): the row that each emitter takes, or -1."""

    cost: Array
    """D̂: the squared residuals, and the gate for each arrival that is missing."""

    @classmethod
    def nobody(cls, receivers: int) -> "Solutions":
        """The one solution that has no emitter."""
        return cls(np.empty((0, 4)), np.empty((0, receivers), dtype=np.int64), np.zeros(()))

    def take(self, chosen: int) -> "Solutions":
        return Solutions(*(part[chosen] for part in self))


class Trial(NamedTuple):
    """The unfinished starts, at the states that they are trying."""

    starts: Array
    states: Array
    members: Array
    """Shape (receivers, starts, emitters)."""
    travel: Array
    slopes: Array
    """The travel times to each site and their slopes, with one entry an emitter of a start."""


class Descent(NamedTuple):
    """What each start remembers from its best state."""

    equations: Array
    """Shape (starts, emitters, 5, 4): the lower triangle of JᵀWJ, and then JᵀWr."""
    damping: Array

    @classmethod
    def starting(cls, starts: int, emitters: int) -> "Descent":
        return cls(np.zeros((starts, emitters, 5, 4)), np.full(starts, _FIRST_DAMPING))


class Limits(NamedTuple):
    lower: Array
    upper: Array
    longest_step: float
    speed: float


@kernel
def advance(
    layout: Layout, trial: Trial, best: Solutions, descent: Descent, limits: Limits, gate: float
) -> tuple[Array, Array]:
    """Keep the trials that lowered the cost; return the unfinished starts and their next states."""
    equations, damping = descent
    receivers, _, emitters = trial.members.shape
    fresh = np.empty((emitters, 5, 4))
    reduced = np.empty((1, 3, 3)), np.empty((1, 3))
    unfinished, following, count = np.empty_like(trial.starts), np.empty_like(trial.states), 0
    for index in range(len(trial.starts)):
        start = trial.starts[index]
        cost = _linearise(layout, trial, index, limits.speed, gate, fresh)
        if cost < best.cost[start]:
            best.cost[start] = cost
            damping[start] /= 5
            for emitter in range(emitters):
                for receiver in range(receivers):
                    best.members[start, emitter, receiver] = trial.members[receiver, index, emitter]
                for i in range(4):
                    best.states[start, emitter, i] = trial.states[index, emitter, i]
                    for j in range(5):
                        equations[start, emitter, j, i] = fresh[emitter, j, i]
        else:
            damping[start] = max(10 * damping[start], 1e-5)

        predicted = _step(
            best.states[start], equations[start], damping[start], limits, reduced, following[count]
        )
        if predicted > _TOLERANCE * (1 + best.cost[start]):
            unfinished[count] = start
            count += 1
    return unfinished[:count], following[:count]


@subkernel
def _linearise(
    layout: Layout, trial: Trial, index: int, speed: float, gate: float, equations: Array
) -> float:
    """Fill in one start's normal equations, and return its cost."""
    _, states, members, travel, slopes = trial
    values, variances, site_of = layout.values, layout.variances, layout.site
    cost = 0.0
    equations.fill(0.0)
    for emitter in range(len(equations)):
        point = index * len(equations) + emitter
        for receiver in range(len(members)):
            row = members[receiver, index, emitter]
            if row < 0:
                cost += gate
                continue
            site, weight = site_of[row], 1 / variances[row, 0]
            # r = arrival − travel time − emission time
            residual = values[row, 0] - travel[point, site] - states[index, emitter, 3]
            cost += weight * residual**2
            x, y, z = slopes[0, point, site], slopes[1, point, site], slopes[2, point, site]
            jacobian = (x, y, z, 1 / speed)
            for i in range(4):
                equations[emitter, 4, i] += weight * jacobian[i] * residual
                for j in range(i + 1):
                    equations[emitter, i, j] += weight * jacobian[i] * jacobian[j]
    return cost


@subkernel
def _step(
    states: Array,
    equations: Array,
    damping: float,
    limits: Limits,
    reduced: tuple[Array, Array],
    following: Array,
) -> float:
    """Put one start's next states in `following`, and return the predicted fall in its cost."""
    lower, upper, longest_step, speed = limits
    information, gradient = reduced
    predicted = 0.0
    for e in range(len(states)):
        ridge = (damping + 1e-12) * equations[e, 3, 3] + 1e-150
        pivot = equations[e, 3, 3] + ridge
        # Eliminate the time:  H' = Hₓₓ − Hₓₜ·Hₜₓ / Hₜₜ  and  g' = gₓ − Hₓₜ·gₜ / Hₜₜ
        for i in range(3):
            share = equations[e, 3, i] / pivot
            gradient[0, i] = equations[e, 4, i] - share * equations[e, 4, 3]
            for j in range(i + 1):
                information[0, i, j] = equations[e, i, j] - share * equations[e, 3, j]
        held = (
            is_blocked(states[e, 0], equations[e, 4, 0], lower[0], upper[0]),
            is_blocked(states[e, 1], equations[e, 4, 1], lower[1], upper[1]),
            is_blocked(states[e, 2], equations[e, 4, 2], lower[2], upper[2]),
        )
        step = damped_step(information, gradient, 0, ridge, held)
        shrink = min(1.0, longest_step / np.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2))
        # δₜ = (gₜ − Hₜₓ·δₓ) / Hₜₜ
        time_step = equations[e, 4, 3] / pivot
        for i in range(3):
            time_step -= equations[e, 3, i] * step[i] / pivot
            predicted += step[i] * equations[e, 4, i]
            following[e, i] = min(max(states[e, i] + shrink * step[i], lower[i]), upper[i])
        predicted += time_step * equations[e, 4, 3]
        following[e, 3] = states[e, 3] + shrink * time_step / speed
    return predicted
