"""Growing each candidate from its minimal set to a whole event, one sensor at a time.

A Kalman filter on the linearised model visits the sensors nearest first. Its gate is as wide as
the candidate is still uncertain, and its innovations add up to the log Bayes factor.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, subkernel
from geoloc_joint.candidate_filter import (
    IN,
    Filter,
    Linearised,
    best_row,
    new_filter,
    restart,
    take_in,
)
from geoloc_joint.model import Model
from geoloc_joint.priors import fixed_position_prior

# A candidate is given up once its run of misses is this unlikely for a real event: log(1 / 1000).
_GIVE_UP = -7.0
# Or at once, if a seed is some ten sigmas from the others.
_WILD = -50.0


class Scoring(NamedTuple):
    """The parts of `Model` that growth adds up."""

    log_ratios: Array
    ceiling: float
    ranges: Array
    log_miss: float
    silent: int
    log_out_of_range: float


class Starts(NamedTuple):
    points: Array
    """Where the model is linearised."""
    seeds: Array
    """Shape (candidates, slots): the rows that each begins with. The first slot is not empty."""
    point: Array
    """Each candidate's index into `points`, in rising order."""


class Grown(NamedTuple):
    points: Array
    members: Array
    gains: Array
    """What each member added to the score."""

    scores: Array
    start: Array
    """The index of its seeds."""

    def take(self, chosen: Array) -> "Grown":
        return Grown(*(part.take(chosen, axis=0) for part in self))

    @staticmethod
    def join(parts: "list[Grown]") -> "Grown":
        return (
            parts[0] if len(parts) == 1 else Grown(*map(np.concatenate, zip(*parts, strict=True)))
        )


def grow(model: Model, starts: Starts, neighbours: Array, log_ratios: Array, least: float) -> Grown:
    """The candidates whose score reaches `least`, with the rows that they would take."""
    window, (points, seeds, point) = model.window, starts
    log_prior, spreads = fixed_position_prior(window, points)
    spreads[:, window.problem.dims :] = 0
    ceiling = max(float(log_ratios.max()), 0.0)
    scoring = Scoring(
        log_ratios, ceiling, model.ranges, model.miss, window.silent, model.log_out_of_range
    )
    parts = []
    for chunk in window.chunks(max(len(points), 1)):
        linearised = Linearised(*window.linearise(points[chunk]), spreads[chunk])
        own = slice(*point.searchsorted([chunk.start, chunk.stop]))
        at, count = point[own], len(point[own])
        members, gains = np.full((count, window.channels), -1), np.zeros((count, window.channels))
        grown = Grown(points[at], members, gains, log_prior[at], np.arange(own.start, own.stop))
        state, begun = new_filter(len(model.ranges)), (seeds[own], at - chunk.start)
        _grow(window.layout, (window.channel, neighbours), scoring, begun, linearised, state, grown)
        parts.append(grown.take((grown.scores > least).nonzero()[0]))
    return Grown.join(parts)


@subkernel
def _grow(
    layout: Layout,
    order: tuple[Array, Array],
    scoring: Scoring,
    starts: tuple[Array, Array],
    model: Linearised,
    state: Filter,
    grown: Grown,
) -> None:
    """Fill in the members and gains of `grown`, and add to its scores."""
    log_ratios, ceiling, ranges, log_miss, silent, log_out_of_range = scoring
    (channel_of, neighbours), (seeds, point), (_, members, gains, scores, _) = order, starts, grown
    for index in range(len(seeds)):
        at = point[index]
        score = restart(state, layout.free, model.prior_widths, at)
        credit, best_so_far = 0.0, -np.inf
        for visit in range(-seeds.shape[1], len(neighbours)):
            if visit < 0:
                row = seeds[index, visit]
                if row < 0:
                    continue
                channel = channel_of[row]
            else:
                channel = neighbours[channel_of[seeds[index, 0]], visit]
                if members[index, channel] >= 0:
                    continue
                row, gain = best_row(state, layout, model, at, channel, log_ratios, ranges, ceiling)
                credit += log_miss + gain
                if credit < _GIVE_UP:
                    score = -np.inf
                    break
                if row < 0:
                    score += log_miss
                    continue
            gain = log_ratios[row] + take_in(state, layout, model, at, row, ranges, IN)
            if gain < _WILD:
                score = -np.inf
                break
            members[index, channel] = row
            gains[index, channel] = gain if visit >= 0 else log_ratios[row]
            score += gain + log_miss
            if visit >= 0:
                best_so_far = max(best_so_far, score)
            else:
                credit = max(score + scores[index], 0.0)
        # A quiet event is only heard nearby, so it may stop counting its misses, with a penalty.
        scores[index] += max(score + silent * log_miss, best_so_far + log_out_of_range)
