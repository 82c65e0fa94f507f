"""How far each event's position could move, if its rows were shared out otherwise.

A Metropolis chain offers each event other rows, a miss, or an exchange with a neighbour. Positions
are integrated out, on the model linearised at the best association, so a move costs two rank-one
updates of each event's Kalman filter.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Layout, subkernel
from geoloc_joint.assignment import gated_pairs, holders
from geoloc_joint.candidate_filter import IN, Filter, Linearised, new_filter, restart, take_in
from geoloc_joint.model import Model
from geoloc_joint.priors import fixed_position_prior

_SWEEPS = 32
# Single moves on a linear model reach too few of the other associations, so the chain runs hot.
# At 2, simulated crowded streams and simultaneous events have ellipses that hold 93 to 97%.
_TEMPERATURE = 2.0
# Half a chi-square: rows within five sigmas of an event may be its own.
_GATE = 12.5


class _Chain(NamedTuple):
    members: Array
    holder: Array
    means: Array
    covariances: Array
    """Of each event's filter."""
    path: Array
    """Each event's shift at the start, and after each sweep."""


def sampled_shifts(
    model: Model, members: Array, fit: Fit, rng: np.random.Generator
) -> Array | None:
    """Shape (sweeps, events, 3): each position less the best one; None if that is all."""
    window = model.window
    slot, row, misfit = gated_pairs(window, fit)
    near = (misfit < _GATE) & ~model.settled[row]
    slot, row = slot[near], row[near]
    # Only where an event has a choice of rows, or another event wants its row.
    contested = (
        (np.bincount(slot)[slot] > 1) | (np.bincount(row)[row] > 1) | (members.ravel()[slot] != row)
    )
    if not contested.any():
        return None
    slots = np.unique(slot[contested])
    model.learn(members)
    choices = np.column_stack(
        [slots, np.searchsorted(slot, slots), np.searchsorted(slot, slots, "right")]
    )
    widths = fixed_position_prior(window, fit.coordinates)[1]
    widths[:, window.problem.dims :] = 0
    linearised = Linearised(*window.linearise(fit.coordinates), widths)
    draws = rng.random((_SWEEPS, len(slots), 2))
    count, kinds = len(members), len(model.ranges)
    size = 3 + kinds
    chain = _Chain(
        members.copy(),
        holders(members, len(window.rows)),
        np.empty((count, size)),
        np.empty((count, size, size)),
        np.empty((_SWEEPS + 1, count, 3)),
    )
    filters = new_filter(kinds), new_filter(kinds)
    scoring = model.log_ratios, model.ranges
    _run(window.layout, linearised, scoring, (choices, row), draws, filters, chain)
    return chain.path[1:] - chain.path[0]


@subkernel
def _run(
    layout: Layout,
    model: Linearised,
    scoring: tuple[Array, Array],
    offers: tuple[Array, Array],
    draws: Array,
    filters: tuple[Filter, Filter],
    chain: _Chain,
) -> None:
    (choices, rows), (log_ratios, ranges) = offers, scoring
    members, holder, means, covariances, path = chain
    count, channels = members.shape
    for event in range(count):
        state = filters[event % 2]
        restart(state, layout.free, model.prior_widths, event)
        for channel in range(channels):
            row = members[event, channel]
            if row >= 0:
                take_in(state, layout, model, event, row, ranges, IN)
        _copy(state.mean, state.covariance, means[event], covariances[event])
    for kind in range(len(ranges)):
        filters[0].has_offset[kind] = filters[1].has_offset[kind] = True

    for sweep in range(len(path)):
        for index in range(len(choices) if sweep else 0):
            event, channel = choices[index, 0] // channels, choices[index, 0] % channels
            start, stop, old = choices[index, 1], choices[index, 2], members[event, channel]
            # Drawing its own row stands for a miss, which keeps the proposals symmetric.
            new = rows[start + int(draws[sweep - 1, index, 0] * (stop - start))]
            if new == old:
                new = -1
            neighbour, gain = holder[new], 0.0
            for step in range(4 if neighbour >= 0 else 2):
                # Each of the two events gives up one row, and then takes in the other.
                side, out = step // 2, step % 2 == 0
                state, mover = filters[side], neighbour if side else event
                row = new if (side + step) % 2 else old
                if out:
                    _copy(means[mover], covariances[mover], state.mean, state.covariance)
                if row >= 0:
                    change = log_ratios[row] + take_in(
                        state, layout, model, mover, row, ranges, out
                    )
                    gain += -change if out else change
            if not _TEMPERATURE * np.log(draws[sweep - 1, index, 1]) < gain:
                continue
            for side in range(2 if neighbour >= 0 else 1):
                state, mover = filters[side], neighbour if side else event
                _copy(state.mean, state.covariance, means[mover], covariances[mover])
                members[mover, channel] = old if side else new
            holder[old], holder[new] = neighbour, event
            holder[-1] = -1
        for event in range(count):
            for axis in range(3):
                path[sweep, event, axis] = means[event, axis]


@subkernel
def _copy(mean: Array, covariance: Array, to_mean: Array, to_covariance: Array) -> None:
    for i in range(len(mean)):
        to_mean[i] = mean[i]
        for j in range(len(mean)):
            to_covariance[i, j] = covariance[i, j]
