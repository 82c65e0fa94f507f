"""Rivals for events that hinge on one row.

However many rows an event has, a sensor that stands apart may alone decide its range. The others
then cannot check that row, and a false one fits as well as the real one, at another place. So each
such row is tried against the spare rows around it, and against a miss.
"""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Window, descend, redundancy
from geoloc_joint.model import Model
from geoloc_joint.rivals import FEW, SAME_EVENT, Judged

# Beyond this leverage, a row can be off by three sigmas for each one that its residual shows.
_PIVOTAL = 0.9
# The most spare rows that are tried, within this many sigmas of what the rest predict.
_TRIED, _REACH = 4, 8.0
# The probability of another place that keeps a fix from being `ok`.
_CONTESTED = 0.1


def against_pivots(model: Model, events: Judged) -> tuple[Judged, Array]:
    """The events, each at its likeliest place; and which of them have a likely rival."""
    window, problem, count = model.window, model.window.problem, len(events.members)
    contested = np.zeros(count, dtype=bool)
    if not count or problem.clock is None or window.measures.shape[1] > 1 or not problem.free[0]:
        return events, contested
    leverage = _leverages(window, events.members, events.fit)
    leverage[redundancy(problem, events.members)[1] <= FEW] = 0  # `rivals` has seen to those.
    if not (leverage > _PIVOTAL).any():
        return events, contested

    owner, members = _alternatives(model, events.members, leverage)
    area = window.area(len(owner))
    starts = events.fit.coordinates[owner]
    fit = descend(problem, members, starts, tolerance=0.05, iterations=20, area=area)
    model.learn(events.members)
    scores = model.scores(members, fit, events.fit.coordinates, owner[:, None] != np.arange(count))
    scores = np.fmax(scores, -1e300)
    for event in np.unique(owner):
        own = np.flatnonzero(owner == event)
        # Another event may just have taken one of the spare rows.
        others = np.delete(events.members, event, axis=0)
        own = own[~np.isin(members[own], others[others >= 0]).any(axis=1)]
        best = own[scores[own].argmax()]
        chances = np.exp(scores[own] - scores[best])
        apart = fit.coordinates[own] - fit.coordinates[best]
        elsewhere = chances * (((apart @ fit.information[best]) * apart).sum(axis=1) > SAME_EVENT)
        events.members[event] = members[best]
        events.fit.put(np.array([event]), fit.take(np.array([best])))
        if elsewhere.sum() > _CONTESTED * chances.sum():
            contested[event], events.rivals[event] = True, fit.coordinates[own[elsewhere.argmax()]]
    return events, contested


def _leverages(window: Window, members: Array, fit: Fit) -> Array:
    """Shape (events, channels): the share of each row's error that goes into the fit."""
    dims, layout = window.problem.dims, window.layout
    weights = np.where(members >= 0, 1 / layout.variances[members, 0], 0)
    shares = weights / weights.sum(axis=1, keepdims=True)
    slopes = window.linearise(fit.coordinates)[1][0, :dims]
    slopes = np.take_along_axis(slopes, layout.site[members][None], axis=2)
    slopes = slopes - (slopes * shares).sum(axis=2, keepdims=True)
    covariance = np.linalg.pinv(np.nan_to_num(fit.information[:, :dims, :dims]), hermitian=True)
    return shares + weights * np.einsum("iec,eij,jec->ec", slopes, covariance, slopes)


def _alternatives(model: Model, members: Array, leverage: Array) -> tuple[Array, Array]:
    """Each event with a pivot, as it is and with each change: whose they are, and their rows."""
    window, spare = model.window, ~model.settled
    spare[members[members >= 0]] = False
    owner = np.flatnonzero((leverage > _PIVOTAL).any(axis=1)).tolist()
    found = list(members[owner])
    for event, channel in np.argwhere(leverage > _PIVOTAL):
        row, rows = members[event, channel], np.arange(*window.channel_rows[channel : channel + 2])
        variance = window.layout.variances[row, 0] / max(1 - leverage[event, channel], 1e-9)
        rows = rows[spare[rows]]
        gaps = np.abs(window.times[rows] - window.times[row])
        nearest = np.argsort(gaps, kind="stable")[:_TRIED]
        for other in (-1, *rows[nearest[gaps[nearest] < _REACH * np.sqrt(variance)]]):
            owner.append(event)
            found.append(np.where(np.arange(window.channels) == channel, other, members[event]))
    return np.array(owner), np.array(found)
