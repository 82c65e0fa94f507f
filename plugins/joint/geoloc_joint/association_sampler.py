"""How far each event's position could move, if its rows were shared out otherwise.

A Metropolis chain offers each event other rows, a miss, or an exchange with a neighbour. Positions
are integrated out, on the model linearised at the best association, so a move costs two rank-one
updates of each event's Kalman filter.
"""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Layout, kernel, subkernel
from geoloc_joint.assignment import misfits
from geoloc_joint.candidate_filter import Filter, Linearised, new_filter, restart, take_in
from geoloc_joint.model import Model
from geoloc_joint.priors import fixed_position_prior

_SWEEPS = 32
# Single moves on a linear model reach too few of the other associations, so the chain runs hot.
# At 2, simulated crowded streams and simultaneous events have ellipses that hold 93 to 97%.
_TEMPERATURE = 2.0
# Half a chi-square: rows within five sigmas of an event may be its own.
_GATE = 12.5


def sampled_shifts(
    model: Model, members: Array, fit: Fit, rng: np.random.Generator
) -> Array | None:
    """Shape (sweeps, events, 3): each position less the best one; None if that is all."""
    window = model.window
    near = (misfits(window, fit) < _GATE) & ~model.settled
    event, row = np.nonzero(near)
    slot = event * window.channels + window.channel[row]
    # Only where an event has a choice of rows, or another event wants its row.
    contested = (
        (np.bincount(slot)[slot] > 1) | (near.sum(axis=0)[row] > 1) | (members.ravel()[slot] != row)
    )
    slots = np.unique(slot[contested])
    if not len(slots):
        return None
    model.learn(members)
    choices = np.column_stack(
        [slots, np.searchsorted(slot, slots), np.searchsorted(slot, slots, "right")]
    )
    widths = fixed_position_prior(window, fit.coordinates)[1]
    widths[:, window.problem.dims :] = 0
    linearised = Linearised(*window.linearise(fit.coordinates), widths)
    draws = rng.random((_SWEEPS, len(slots), 2))
    return _chain(
        window.layout,
        linearised,
        (model.log_ratios, model.ranges),
        members.copy(),
        (choices, row),
        draws,
    )


@kernel
def _chain(
    layout: Layout,
    model: Linearised,
    scoring: tuple[Array, Array],
    members: Array,
    offers: tuple[Array, Array],
    draws: Array,
) -> Array:
    (choices, rows), (count, channels), size = offers, members.shape, 3 + len(layout.free)
    means, covariances = np.empty((count, size)), np.empty((count, size, size))
    own, other = new_filter(len(layout.free)), new_filter(len(layout.free))
    holder = np.full(len(layout.values), -1)
    for event in range(count):
        restart(own, layout.free, model.prior_widths, event)
        for row in members[event]:
            if row >= 0:
                take_in(own, layout, model, event, row, scoring[1], 1)
                holder[row] = event
        _copy(own.mean, own.covariance, means[event], covariances[event])
    own.has_offset[:] = other.has_offset[:] = True

    best, shifts = means.copy(), np.empty((len(draws), count, 3))
    for sweep in range(len(draws)):
        for index in range(len(choices)):
            event, channel = divmod(choices[index, 0], channels)
            start, stop, old = choices[index, 1], choices[index, 2], members[event, channel]
            # Drawing its own row stands for a miss, which keeps the proposals symmetric.
            new = rows[start + int(draws[sweep, index, 0] * (stop - start))]
            new, neighbour = (-1, -1) if new == old else (new, holder[new])
            _copy(means[event], covariances[event], own.mean, own.covariance)
            gain = _exchange(own, layout, model, scoring, event, old, new)
            if neighbour >= 0:
                _copy(means[neighbour], covariances[neighbour], other.mean, other.covariance)
                gain += _exchange(other, layout, model, scoring, neighbour, new, old)
            if not _TEMPERATURE * np.log(draws[sweep, index, 1]) < gain:
                continue
            _copy(own.mean, own.covariance, means[event], covariances[event])
            members[event, channel] = new
            if neighbour >= 0:
                _copy(other.mean, other.covariance, means[neighbour], covariances[neighbour])
                members[neighbour, channel] = old
            if old >= 0:
                holder[old] = neighbour
            if new >= 0:
                holder[new] = event
        for event in range(count):
            for axis in range(3):
                shifts[sweep, event, axis] = means[event, axis] - best[event, axis]
    return shifts


@subkernel
def _exchange(
    state: Filter,
    layout: Layout,
    model: Linearised,
    scoring: tuple[Array, Array],
    event: int,
    old: int,
    new: int,
) -> float:
    """Replace one row by another, either of which may be -1. Returns the change in the score."""
    log_ratios, ranges = scoring
    gain = 0.0
    if old >= 0:
        gain -= log_ratios[old] + take_in(state, layout, model, event, old, ranges, -1)
    if new >= 0:
        gain += log_ratios[new] + take_in(state, layout, model, event, new, ranges, 1)
    return gain


@subkernel
def _copy(mean: Array, covariance: Array, to_mean: Array, to_covariance: Array) -> None:
    for i in range(len(mean)):
        to_mean[i] = mean[i]
        for j in range(len(mean)):
            to_covariance[i, j] = covariance[i, j]
