"""Optimal assignment at each sensor, and what each event scores given the others.

A *slot* is one event at one channel, numbered event · channels + channel. Only the rows near an
event's prediction are ever paired with it, so the work grows with the rows and not their square.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Fit, Layout, Window, rows_in_gate, subkernel, wrap

# Half of (10 sigmas)². A row further off is never an event's own.
_GATE = 50.0


class Pairs(NamedTuple):
    """Each slot with every row in its gate, in the order of the slots."""

    slot: Array
    row: Array
    misfit: Array
    """Half the chi-square."""


class Events(NamedTuple):
    members: Array
    """Shape (events, channels): the row that each takes at each channel, or -1."""

    fit: Fit
    scores: Array
    """The log Bayes factor of each, given the others."""

    evidence: float
    """The log probability of the window's rows under these events."""

    misfits: Array
    """Half the chi-square of each member."""
    pairs: Pairs


def gated_pairs(window: Window, fit: Fit) -> Pairs:
    most = len(fit.cost) * len(window.rows)
    pairs = Pairs(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most))
    count = _gate(window.layout, window.predict(fit.coordinates), fit.offsets, pairs)
    return Pairs(pairs.slot[:count], pairs.row[:count], pairs.misfit[:count])


def assign(pairs: Pairs, log_ratios: Array, shape: tuple[int, ...]) -> Array:
    """The members that give the greatest total gain, where no row is used twice."""
    slots, rows = shape[0] * shape[1], len(log_ratios)
    starts = pairs.slot.searchsorted(np.arange(slots + 1))
    taken, gains = np.full(slots, -1), log_ratios[pairs.row] - pairs.misfit
    _match(starts, pairs.slot, pairs.row, gains, taken, np.full((3, rows), -1), np.zeros((2, rows)))
    return np.append(pairs.row, -1)[taken].reshape(shape)


def holders(members: Array, rows: int) -> Array:
    """The event that holds each row, or -1. One more -1 follows, for an empty slot to index."""
    holder = np.full(rows + 1, -1)
    holder[members] = np.arange(len(members))[:, None]
    holder[-1] = -1
    return holder


def own_misfits(pairs: Pairs, members: Array) -> Array:
    misfits = np.where(members >= 0, _GATE, 0.0)
    own = members.ravel()[pairs.slot] == pairs.row
    misfits.ravel()[pairs.slot[own]] = pairs.misfit[own]
    return misfits


def reassignment_gains(pairs: Pairs, log_ratios: Array, members: Array, own: Array) -> Array:
    """Shape (events, events): what each other event would gain from the rows of one that went.

    `own` is what each gains now at each channel.
    """
    count, channels = members.shape
    gains = log_ratios[pairs.row] - pairs.misfit - own.ravel()[pairs.slot]
    holder, taker = holders(members, len(log_ratios))[pairs.row], pairs.slot // channels
    wanted = np.flatnonzero((gains > 0) & (holder >= 0) & (holder != taker))
    most = np.zeros(len(log_ratios))
    np.maximum.at(most, pairs.row[wanted], gains[wanted])
    wanted = wanted[gains[wanted] == most[pairs.row[wanted]]]
    cells = holder[wanted] * count + taker[wanted]
    return np.bincount(cells, gains[wanted], count * count).reshape(count, count)


def exchanges(pairs: Pairs, members: Array, rows: int) -> tuple[Array, Array]:
    """Slots, with the row of another event that in turn has their own row in its gate."""
    own = members.ravel()[pairs.slot]
    foreign = (own >= 0) & (own != pairs.row)
    slot, own, row = pairs.slot[foreign], own[foreign], pairs.row[foreign]
    mutual = np.isin(row * rows + own, own * rows + row) if len(slot) > 1 else slice(0)
    return slot[mutual], row[mutual]


def tangles(pairs: Pairs, members: Array, rows: int) -> Array:
    """Shape (events, events): whether one has two thirds of the other's rows in its gate."""
    count, channels = members.shape
    holder = holders(members, rows)[pairs.row]
    cells = (pairs.slot // channels * count + holder)[holder >= 0]
    near = np.bincount(cells, minlength=count * count).reshape(count, count)
    tangled = 3 * near > 2 * (members >= 0).sum(axis=1)
    np.fill_diagonal(tangled, False)
    return tangled | tangled.T


@subkernel
def _gate(layout: Layout, predicted: Array, offsets: Array, pairs: Pairs) -> int:
    """Fill `pairs`, and return how many there are."""
    values, variances, periods, _, _, site_rows, channel_sites, clock, clock_variances = layout
    slots, rows, misfits = pairs
    count, channels = 0, len(channel_sites) - 1
    for slot in range(len(offsets) * channels):
        event, channel = slot // channels, slot % channels
        for site in range(channel_sites[channel], channel_sites[channel + 1]):
            start, stop = site_rows[site], site_rows[site + 1]
            if clock_variances[site] < np.inf:
                due = predicted[clock, event, site] + offsets[event, clock]
                reach = np.sqrt(2 * _GATE * clock_variances[site])
                start, stop = rows_in_gate(values, clock, start, stop, due - reach, due + reach)
            for row in range(start, stop):
                # An event that has no value of some type yet has a NaN offset, and so no pair.
                misfit = 0.0
                for kind in range(len(periods)):
                    if not np.isnan(values[row, kind]):
                        error = values[row, kind] - predicted[kind, event, site]
                        error = wrap(error - offsets[event, kind], periods[kind])
                        misfit += error * error / (2 * variances[row, kind])
                if misfit < _GATE:
                    slots[count], rows[count], misfits[count] = slot, row, misfit
                    count += 1
    return count


@subkernel
def _match(
    starts: Array, slots: Array, rows: Array, gains: Array, taken: Array, marks: Array, sums: Array
) -> None:
    """Set the pair that each slot has `taken`, by shortest augmenting paths.

    Rows have prices, and each slot so far holds what gains it most at those prices, or nothing. A
    new slot displaces others along the chain that loses least, which ends at a free row or a miss.
    `marks` (3, rows) must be -1 and `sums` (2, rows) zero.
    """
    holder, via, reached = marks[0], marks[1], marks[2]
    price, loss = sums[0], sums[1]
    for newcomer in range(len(starts) - 1):
        # `reached` lists the rows seen; the first `final` of them have their least loss.
        slot, count, final, base, least, last = newcomer, 0, 0, 0.0, 0.0, newcomer
        pair = -1
        while True:
            for offer in range(starts[slot], starts[slot + 1]):
                row = rows[offer]
                through = base + price[row] - gains[offer]
                if through < least and (via[row] < 0 or through < loss[row] - 1e-9):
                    if via[row] < 0:
                        reached[count] = row
                        count += 1
                    via[row], loss[row] = offer, through
            nearest = final
            for place in range(final, count):
                if loss[reached[place]] < loss[reached[nearest]]:
                    nearest = place
            if final == count or loss[reached[nearest]] >= least:
                break
            row = reached[nearest]
            reached[nearest], reached[final] = reached[final], row
            final += 1
            slot = holder[row]
            if slot < 0:
                least, pair = loss[row], via[row]
                break
            base = loss[row] + gains[taken[slot]] - price[row]
            if base < least:
                least, last = base, slot

        if pair < 0 and last != newcomer:
            pair, taken[last] = via[rows[taken[last]]], -1
        while pair >= 0:
            slot = slots[pair]
            given_up, taken[slot], holder[rows[pair]] = taken[slot], pair, slot
            pair = via[rows[given_up]] if given_up >= 0 else -1
        for place in range(count):
            row = reached[place]
            via[row] = -1
            if place < final:
                price[row] += least - loss[row]
