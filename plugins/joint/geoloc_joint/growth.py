"""Growing each candidate from its minimal set to a whole event, one sensor at a time.

A Kalman filter on the linearised model visits the sensors nearest first. Its gate is as wide as
the candidate is still uncertain, and its innovations add up to the log Bayes factor.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, kernel
from geoloc_joint.candidate_filter import Linearised, best_row, new_filter, restart, take_in
from geoloc_joint.model import Model
from geoloc_joint.priors import fixed_position_prior

# A candidate is given up once its run of misses is this unlikely for a real event: log(1 / 1000).
_GIVE_UP = -7.0


class Scoring(NamedTuple):
    """The parts of `Model` that growth adds up."""

    log_ratios: Array
    ranges: Array
    log_miss: float
    silent: int
    log_out_of_range: float


class Grown(NamedTuple):
    points: Array
    members: Array
    gains: Array
    """What each member added to the score."""

    scores: Array

    def take(self, chosen: Array) -> "Grown":
        return Grown(*(part[chosen] for part in self))


def grow(
    model: Model, points: Array, seeds: Array, neighbours: Array, log_ratios: Array, least: float
) -> Grown:
    """The candidates whose score reaches `least`, with the rows that they would take."""
    window = model.window
    log_prior, spreads = fixed_position_prior(window, points)
    spreads[:, window.problem.dims :] = 0
    scoring = Scoring(log_ratios, model.ranges, model.miss, window.silent, model.log_out_of_range)
    nothing = np.empty((0, window.channels))
    parts = [Grown(points[:0], nothing.astype(int), nothing, np.empty(0))]
    for chunk in window.chunks(len(points)):
        linearised = Linearised(*window.linearise(points[chunk]), spreads[chunk])
        grown = _grow(window.layout, window.channel, neighbours, scoring, seeds[chunk], linearised)
        scores = grown[2] + log_prior[chunk]
        parts.append(Grown(points[chunk], grown[0], grown[1], scores).take(scores > least))
    return Grown(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


@kernel
def _grow(
    layout: Layout,
    channel_of: Array,
    neighbours: Array,
    scoring: Scoring,
    seeds: Array,
    model: Linearised,
) -> tuple[Array, Array, Array]:
    log_ratios, ranges, log_miss, silent, log_out_of_range = scoring
    count, channels = len(seeds), len(neighbours)
    members = np.full((count, channels), -1)
    gains, scores = np.zeros((count, channels)), np.zeros(count)
    state, ceiling = new_filter(len(layout.free)), max(log_ratios.max(), 0.0)
    for index in range(count):
        score = restart(state, layout.free, model.prior_widths, index)
        since_seeds, best_so_far = 0.0, -np.inf
        for visit in range(-seeds.shape[1], channels):
            if visit < 0:
                row = seeds[index, visit]
                if row < 0:
                    continue
                channel = channel_of[row]
            else:
                channel = neighbours[channel_of[seeds[index, 0]], visit]
                if members[index, channel] >= 0:
                    continue
                row, gain = best_row(
                    state, layout, model, index, channel, log_ratios, ranges, ceiling
                )
                since_seeds += log_miss + gain
                if since_seeds < _GIVE_UP:
                    score = -np.inf
                    break
                if row < 0:
                    score += log_miss
                    continue
            gain = log_ratios[row] + take_in(state, layout, model, index, row, ranges, 1)
            members[index, channel] = row
            gains[index, channel] = gain if visit >= 0 else log_ratios[row]
            score += gain + log_miss
            if visit >= 0:
                best_so_far = max(best_so_far, score)
        # A quiet event is only heard nearby, so it may stop counting its misses, with a penalty.
        scores[index] = max(score + silent * log_miss, best_so_far + log_out_of_range)
    return members, gains, scores


@kernel
def pick_compatible(
    members: Array, gains: Array, scores: Array, order: Array, least: float, rows: int
) -> Array:
    """Go through candidates in `order`, keeping those that reach `least` without rows now taken.

    The members of those kept are trimmed in place.
    """
    taken, kept = np.zeros(rows, np.bool_), np.zeros(len(scores), np.bool_)
    for index in order:
        score, own, lost = scores[index], 0, 0
        for slot in range(members.shape[1]):
            if members[index, slot] >= 0 and taken[members[index, slot]]:
                score -= max(gains[index, slot], 0.0)
                lost += 1
            elif members[index, slot] >= 0:
                own += 1
        if score > least and own > 2 * lost:
            kept[index] = True
            for slot in range(members.shape[1]):
                if members[index, slot] >= 0 and taken[members[index, slot]]:
                    members[index, slot] = -1
                elif members[index, slot] >= 0:
                    taken[members[index, slot]] = True
    return kept
