"""Growing each candidate from its minimal set to a whole event, one sensor at a time."""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Layout, first_at_least, kernel, wrap
from geoloc_joint.model import Model

# A candidate is given up once its run of misses is this unlikely for a real event, as a log.
_GIVE_UP = -7.0


class Grown(NamedTuple):
    points: Array
    members: Array
    gains: Array
    """What each member added to the score."""

    scores: Array

    def take(self, chosen: Array) -> "Grown":
        return Grown(*(part[chosen] for part in self))


def grow(
    model: Model, points: Array, seeds: Array, neighbours: Array, worth: Array, least: float
) -> Grown:
    """The candidates whose score reaches `least`, with the rows that they would take.

    A Kalman filter on the linearised model visits the sensors nearest first. Its gate is as wide as
    the candidate is still uncertain, and its innovations add up to the Bayes factor.
    """
    window = model.window
    log_prior, spreads = model.position_prior(points)
    spreads[:, window.problem.dims :] = 0
    nothing = np.empty((0, window.channels))
    parts = [Grown(points[:0], nothing.astype(int), nothing, np.empty(0))]
    for chunk in window.chunks(len(points)):
        predicted, slopes = window.linearise(points[chunk])
        grown = _grow(
            *(window.layout, window.channel, neighbours, worth, model.ranges, model.miss),
            *(window.silent, model.out_of_earshot, seeds[chunk], predicted, slopes, spreads[chunk]),
        )
        scores = grown[2] + log_prior[chunk]
        parts.append(Grown(points[chunk], grown[0], grown[1], scores).take(scores > least))
    return Grown(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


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


@kernel
def _grow(
    layout: Layout,
    channel_of: Array,
    neighbours: Array,
    worth: Array,
    ranges: Array,
    miss: float,
    silent: int,
    stopping: float,
    seeds: Array,
    predicted: Array,
    slopes: Array,
    spreads: Array,
) -> tuple[Array, Array, Array]:
    values, variances, periods, free, _, site_rows, channel_sites, clock, clock_variances = layout
    count, channels, kinds = len(seeds), len(channel_sites) - 1, len(free)
    members = np.full((count, channels), -1)
    gains, scores = np.zeros((count, channels)), np.zeros(count)
    # The state is the shift in position, then one offset for each type.
    state, covariance = np.empty(3 + kinds), np.empty((3 + kinds, 3 + kinds))
    leverage, seen = np.empty(3 + kinds), np.empty(kinds, np.bool_)
    expected, spread = np.empty(kinds), np.empty(kinds)
    ceiling = worth.max()

    for index in range(count):
        score, since_seeds, best_so_far = 0.0, 0.0, -np.inf
        for i in range(3 + kinds):
            state[i] = 0.0
            for j in range(3 + kinds):
                covariance[i, j] = 0.0
        for axis in range(3):
            if spreads[index, axis] > 0:
                # The filter's Gaussian prior stands in for the real one, which the caller adds.
                covariance[axis, axis] = spreads[index, axis] ** 2
                score += np.log(spreads[index, axis] * np.sqrt(2 * np.pi))
        for kind in range(kinds):
            seen[kind] = not free[kind]

        for visit in range(-seeds.shape[1], channels):
            if visit < 0:
                best = seeds[index, visit]
                if best < 0:
                    continue
                channel = channel_of[best]
            else:
                channel = neighbours[channel_of[seeds[index, 0]], visit]
                if members[index, channel] >= 0:
                    continue
                best, best_gain = -1, 0.0
                for site in range(channel_sites[channel], channel_sites[channel + 1]):
                    for kind in range(kinds):
                        x, y = slopes[kind, 0, index, site], slopes[kind, 1, index, site]
                        z, k = slopes[kind, 2, index, site], 3 + kind
                        expected[kind] = predicted[kind, index, site] + state[k]
                        expected[kind] += x * state[0] + y * state[1] + z * state[2]
                        spread[kind] = (
                            covariance[k, k]
                            + x
                            * (x * covariance[0, 0] + 2 * (y * covariance[0, 1] + covariance[0, k]))
                            + y
                            * (y * covariance[1, 1] + 2 * (z * covariance[1, 2] + covariance[1, k]))
                            + z
                            * (z * covariance[2, 2] + 2 * (x * covariance[0, 2] + covariance[2, k]))
                        )
                    start, stop, latest = site_rows[site], site_rows[site + 1], np.inf
                    if np.isfinite(clock_variances[site]) and seen[clock]:
                        reach = np.sqrt(
                            2 * max(ceiling, 0.0) * (spread[clock] + clock_variances[site])
                        )
                        start = first_at_least(values, clock, start, stop, expected[clock] - reach)
                        latest = expected[clock] + reach
                    for row in range(start, stop):
                        if values[row, clock] > latest:
                            break
                        gain, widening = worth[row], 1.0
                        for kind in range(kinds):
                            if np.isnan(values[row, kind]):
                                continue
                            if seen[kind]:
                                total = variances[row, kind] + spread[kind]
                                gain -= wrap(
                                    values[row, kind] - expected[kind], periods[kind]
                                ) ** 2 / (2 * total)
                                widening *= total / variances[row, kind]
                            else:
                                widening *= 1 + ranges[kind] ** 2 / (
                                    2 * np.pi * variances[row, kind]
                                )
                        if gain > best_gain and (gain := gain - np.log(widening) / 2) > best_gain:
                            best, best_gain = row, gain
                since_seeds += miss + best_gain
                if since_seeds < _GIVE_UP:
                    score = -np.inf
                    break
                if best < 0:
                    score += miss
                    continue

            gain = worth[best] + _update(
                layout, ranges, predicted, slopes, index, best, state, covariance, seen, leverage
            )
            members[index, channel], gains[index, channel] = (
                best,
                gain if visit >= 0 else worth[best],
            )
            score += gain + miss
            best_so_far = max(best_so_far, score) if visit >= 0 else best_so_far
        # A quiet event is only heard nearby, so it may stop counting its misses, at a price.
        scores[index] = max(score + silent * miss, best_so_far + stopping)
    return members, gains, scores


@kernel
def _update(
    layout: Layout,
    ranges: Array,
    predicted: Array,
    slopes: Array,
    index: int,
    row: int,
    state: Array,
    covariance: Array,
    seen: Array,
    leverage: Array,
) -> float:
    """Take in one row. Returns its log predictive density, relative to the noise's peak."""
    site, size, misfit, widening = layout.site[row], len(state), 0.0, 1.0
    for kind in range(len(seen)):
        if np.isnan(layout.values[row, kind]):
            continue
        x, y, z = (
            slopes[kind, 0, index, site],
            slopes[kind, 1, index, site],
            slopes[kind, 2, index, site],
        )
        k, variance = 3 + kind, layout.variances[row, kind]
        expected = (
            predicted[kind, index, site] + state[k] + x * state[0] + y * state[1] + z * state[2]
        )
        innovation = wrap(layout.values[row, kind] - expected, layout.periods[kind])
        for i in range(size):
            leverage[i] = (
                x * covariance[i, 0]
                + y * covariance[i, 1]
                + z * covariance[i, 2]
                + covariance[i, k]
            )
        total = variance + x * leverage[0] + y * leverage[1] + z * leverage[2] + leverage[k]
        if not seen[kind]:
            # The first value of a type only sets its offset, whose prior is flat.
            seen[kind], state[k] = True, innovation
            for i in range(size):
                covariance[i, k] = covariance[k, i] = -leverage[i]
            covariance[k, k] = total
            widening *= 1 + ranges[kind] ** 2 / (2 * np.pi * variance)
            continue
        total = max(total, variance)
        for i in range(size):
            pull = leverage[i] / total
            state[i] += pull * innovation
            for j in range(size):
                covariance[i, j] -= pull * leverage[j]
        misfit += innovation**2 / total
        widening *= total / variance
    return -(misfit + np.log(widening)) / 2
