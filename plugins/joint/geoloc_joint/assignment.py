"""Optimal assignment at each sensor, and what each event scores given the others."""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Layout, Window, kernel, wrap


class Events(NamedTuple):
    members: Array
    """Shape (events, channels): the row that each takes at each channel, or -1."""

    fit: Fit
    scores: Array
    """The log Bayes factor of each, given the others."""

    evidence: float
    """The log probability of the window's rows under these events."""

    def take(self, chosen: Array) -> "Events":
        return Events(self.members[chosen], self.fit.take(chosen), self.scores[chosen], np.nan)


def misfits(window: Window, fit: Fit) -> Array:
    """Half the chi-square of every row against every event: shape (events, rows)."""
    return _misfits(window.layout, window.predict(fit.coordinates), fit.offsets)


def assign(window: Window, gains: Array) -> Array:
    """The members that give the greatest total gain, where no row is used twice."""
    members, contested = _favourites(gains, window.channel_rows)
    if not contested.any():
        return members
    from scipy.optimize import linear_sum_assignment

    losses, edges = -np.maximum(gains, 0), window.channel_rows.tolist()
    for channel in np.flatnonzero(contested).tolist():
        events, rows = linear_sum_assignment(losses[:, edges[channel] : edges[channel + 1]])
        members[:, channel] = -1
        members[events, channel] = rows + edges[channel]
    return np.where(held(gains, members) > 0, members, -1)


def held(gains: Array, members: Array) -> Array:
    """What each event gains at each channel."""
    return np.where(members >= 0, gains[np.arange(len(gains))[:, None], members], 0)


@kernel
def reassignment_gains(gains: Array, members: Array, own: Array) -> Array:
    """Shape (events, events): what each other event would gain from the rows of one that went."""
    shares = np.zeros((len(members), len(members)))
    for event in range(len(members)):
        for channel in range(members.shape[1]):
            row, taker, most = members[event, channel], event, 0.0
            for other in range(len(members) if row >= 0 else 0):
                if other != event and gains[other, row] - own[other, channel] > most:
                    taker, most = other, gains[other, row] - own[other, channel]
            shares[event, taker] += most
    return shares


@kernel
def _favourites(gains: Array, channel_rows: Array) -> tuple[Array, Array]:
    members = np.full((len(gains), len(channel_rows) - 1), -1)
    wanted, contested = np.zeros(gains.shape[1], np.bool_), np.zeros(members.shape[1], np.bool_)
    for event in range(len(gains)):
        for channel in range(members.shape[1]):
            best, most = -1, 0.0
            for row in range(channel_rows[channel], channel_rows[channel + 1]):
                if gains[event, row] > most:
                    best, most = row, gains[event, row]
            if best >= 0:
                members[event, channel] = best
                contested[channel] |= wanted[best]
                wanted[best] = True
    return members, contested


@kernel
def _misfits(layout: Layout, predicted: Array, offsets: Array) -> Array:
    values, variances, periods, _, site = layout[:5]
    result = np.zeros((len(offsets), len(values)))
    for kind in range(len(periods)):
        weights = 0.5 / variances[:, kind]
        for event in range(len(offsets)):
            # An event that has no value of this type yet cannot say which one would fit.
            offset = np.inf if np.isnan(offsets[event, kind]) else offsets[event, kind]
            for row in range(len(values)):
                if not np.isnan(values[row, kind]):
                    difference = values[row, kind] - predicted[kind, event, site[row]] - offset
                    result[event, row] += wrap(difference, periods[kind]) ** 2 * weights[row]
    return result
