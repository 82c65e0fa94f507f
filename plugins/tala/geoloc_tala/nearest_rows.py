"""The inner loop of step 2: each candidate's nearest row at each sensor (equation 3).

A block of candidates meets one row at a time. That loop has no branch, so it runs on the
processor's vectors, several times faster than a search for each candidate. Neighbouring
candidates come from neighbouring arrivals, so in a long window a block meets few of the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, rows_in_gate, subkernel

# Whole vectors, but no power of two, whose rows would compete for the same lines of the cache.
_BLOCK = 224
# A site with no more rows than this is quicker to scan than to search.
_FEW_ROWS = 16
# Knuth's multiplier for 64 bits. Equal keys are as good as equal rows, and far quicker to sort.
_HASH = 6364136223846793005


class Rules(NamedTuple):
    channels: Array
    """Those to associate."""

    measures: Array
    referenced: Array
    """For each channel: the types that it measures, and whether one of those has an offset."""

    weights: Array
    threshold: float
    least: int
    """A candidate with fewer associations is dropped."""


class Survivors(NamedTuple):
    """Room for every candidate, filled from the start."""

    point: Array
    members: Array
    cost: Array
    key: Array
    """A hash of the members."""


class Block(NamedTuple):
    """Room for the work. The last axis is the block's candidates."""

    expected: Array
    distances: Array
    least: Array
    nearest: Array

    @classmethod
    def of(cls, types: int, channels: int, singly: bool) -> "Block":
        size = 1 if singly else _BLOCK
        nearest = np.empty((channels, size), np.int64)
        return cls(np.empty((types, size)), np.empty(size), np.empty((channels, size)), nearest)


@subkernel
def associate_nearest(
    layout: Layout,
    rules: Rules,
    predicted: Array,
    point: Array,
    offsets: Array,
    held: Array,
    taken: Array,
    block: Block,
    survivors: Survivors,
) -> int:
    """Fill in `survivors`, and count them. Rows that are `taken` are passed over.

    `point` indexes each candidate's prediction, and rises by 0 or 1. Unless `held` is empty, a
    block must be one candidate, which gives up the rows that it held and takes its new ones.
    """
    channels, count = rules.channels, 0
    for first in range(0, len(point), len(block.distances)):
        size = min(len(block.distances), len(point) - first)
        # Where offsets do not matter, the candidates at one point share their answer.
        points = point[first + size - 1] - point[first] + 1
        for channel in channels:
            if len(held):
                taken[held[first, channel]] = False
            work = first, size if rules.referenced[channel] else points
            _nearest(layout, rules, predicted, point, offsets, work, channel, taken, block)
            taken[block.nearest[channel, 0]] = len(held) > 0
        for index in range(size):
            associated, cost, key, shared = 0, 0.0, 0, point[first + index] - point[first]
            for channel in channels:
                i = index if rules.referenced[channel] else shared
                row = survivors.members[count, channel] = block.nearest[channel, i]
                associated, cost = associated + (row >= 0), cost + block.least[channel, i]
                key = (key + row) * _HASH
            survivors.point[count], survivors.cost[count] = point[first + index], cost
            survivors.key[count] = key
            count += associated >= rules.least
    return count


@subkernel
def _nearest(
    layout: Layout,
    rules: Rules,
    predicted: Array,
    point: Array,
    offsets: Array,
    work: tuple[int, int],
    channel: int,
    taken: Array,
    block: Block,
) -> None:
    """One channel's nearest rows and squared Mahalanobis distances; or -1 and the threshold."""
    values, _, periods, _, _, site_rows, channel_sites, clock, clock_variances = layout
    (expected, distances, least, nearest), (first, size) = block, work
    for i in range(size):
        nearest[channel, i], least[channel, i], distances[i] = -1, rules.threshold, np.nan
    for site in range(channel_sites[channel], channel_sites[channel + 1]):
        start, stop = site_rows[site], site_rows[site + 1]
        for kind in range(len(periods)):
            for i in range(size if rules.measures[channel, kind] else 0):
                at = point[first + i] if rules.referenced[channel] else point[first] + i
                expected[kind, i] = predicted[kind, at, site] + offsets[first + i, kind]
        if stop - start > _FEW_ROWS and clock_variances[site] < np.inf:
            reach = math.sqrt(2 * rules.threshold * clock_variances[site])
            earliest, latest, total = np.inf, -np.inf, 0.0
            for i in range(size):
                time = expected[clock, i]
                earliest, latest, total = min(earliest, time), max(latest, time), total + time
            if math.isfinite(total):
                earliest, latest = earliest - reach, latest + reach
                start, stop = rows_in_gate(values, clock, start, stop, earliest, latest)
        for row in range(start, stop):
            if taken[row]:
                continue
            for kind in range(len(periods)):
                value, weight, period = values[row, kind], rules.weights[row, kind], periods[kind]
                turns = 1 / period if period else 0.0
                for i in range(0 if math.isnan(value) else size):
                    difference = value - expected[kind, i]
                    difference -= period * np.rint(difference * turns)
                    # The sum of the terms that are not NaN, if any is not.
                    term, before = difference * difference * weight, distances[i]
                    after = before if math.isnan(term) else before + term
                    distances[i] = term if math.isnan(before) else after
            for i in range(size):
                distance, best, other = distances[i], least[channel, i], nearest[channel, i]
                nearest[channel, i] = row if distance < best else other
                least[channel, i], distances[i] = distance if distance < best else best, np.nan
