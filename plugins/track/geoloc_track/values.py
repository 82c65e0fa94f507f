"""The measured values of each emission, as a Gaussian likelihood of its state.

    value = predict(state) + shared term + noise

An unknown offset and a reference's noise are both shared terms. Taking each one's weighted mean
off the residuals and slopes eliminates it.

A value is judged by how well all the others predict it, the rest of its track included. With v
the variance of its fitted value and h = weight · v its leverage, that is

    z² = (residual / (1 − h))² / (σ² + v / (1 − h))

So a ping at two sensors is checked by its neighbours, and where a track is little known, nothing
is rejected.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array, Problem
from geoloc_track.model import model_at
from geoloc_track.tracks import Tracks, medians

# The z² at which a value has half its weight. One in a thousand is past it by chance.
_HALF_WEIGHT = 3.3**2
WILD = 4.5**2
"""Past this z², a row is reported as left out."""


class Linear(NamedTuple):
    """The values around some states, with the shared terms eliminated."""

    residuals: Array
    slopes: Array
    """Shape (values, dims), then any clock's, then the velocity's if any type feels it."""
    variances: Array
    """The noise, and what the model's curvature adds across the state's uncertainty."""
    weights: Array
    terms: Array
    term_variances: Array
    """Each value's shared term, and that term's variance if the state were known."""
    information: Array
    gradient: Array


class Values:
    """The values of the rows that some emission owns. Arrays have one entry a value."""

    def __init__(self, problem: Problem, owner: Array, origins: Array | None = None) -> None:
        """With each row's origin, emission times are part of the state, and are not eliminated."""
        self.problem, self.rows = problem, np.flatnonzero(owner >= 0)
        self._slot, self.column = np.nonzero(~np.isnan(problem.values[self.rows]))
        self.row = self.rows[self._slot]
        self.owner, self.emission = owner[self.rows], owner[self.row]
        self.count = int(owner.max(initial=-1)) + 1
        readings, place = problem.readings, (self.row, self.column)
        self._measured, self._periods = problem.values[place], readings.periods[self.column]
        self._variances = 1 / _independent_weights(problem)[place]
        share = np.where(readings.weights[place] > 0, readings.share[place], -1)
        self._origins = None if origins is None else origins[self.row]
        if origins is not None:
            share[self.column == problem.clock] = -1
        kinds, shares = len(problem.free), share.max(initial=0) + 2
        keys = (self.emission * kinds + self.column) * shares + share + 1
        _, self._sample, self._term = np.unique(keys, return_index=True, return_inverse=True)
        # Values that share nothing get a term that is known to be zero.
        self._term_weights = np.where(share < 0, 1e300, readings.shared_weights[place])[
            self._sample
        ]
        travels = [
            kind.is_arrival_time or (kind.unit == "m" and not kind.differential)
            for kind in problem.measurements
        ]
        self._one_sided = np.array(travels)[self.column]
        self._is_free = self._term_weights == 0

    def linearise(self, tracks: Tracks, trust: Array | None, spread: Array) -> Linear:
        """Args:
        trust: Each value's robust weight; None to make a first guess at it.
        spread: For each emission, the total variance of its position.
        """
        raw, slopes = self._raw(tracks)
        if trust is None:
            trust = self._first_trust(raw)
        # A slope g at the distance r bends by g·δ²/2r across a step δ.
        bend = (spread[self.emission] / (2 * self.distances(tracks))) ** 2
        dims = self.problem.dims
        variances = self._variances + bend * np.einsum(
            "vi,vi->v", slopes[:, :dims], slopes[:, :dims]
        )
        weights = trust / variances
        totals = np.bincount(self._term, weights) + self._term_weights
        raw, centres = self._unwrapped(raw, weights)
        lines = np.column_stack([raw, slopes])
        means = np.column_stack([np.bincount(self._term, weights * x) / totals for x in lines.T])
        lines -= means[self._term]

        # A shared term's prior is one more value, of zero.
        with_prior = np.flatnonzero(~self._is_free & (self._term_weights < 1e300))
        every = np.vstack([lines, -means[with_prior]]).T.copy()
        weighted = every * np.append(weights, self._term_weights[with_prior])
        emission = np.append(self.emission, self.emission[self._sample[with_prior]])
        sums = np.zeros((self.count, len(every), len(every)))
        for i, j in zip(*np.triu_indices(len(every)), strict=True):
            if j:
                sums[:, i, j] = sums[:, j, i] = np.bincount(
                    emission, weighted[i] * every[j], self.count
                )
        terms, inverse = (means[:, 0] + centres)[self._term], 1 / totals[self._term]
        return Linear(
            lines[:, 0],
            lines[:, 1:],
            variances,
            weights,
            terms,
            inverse,
            sums[:, 1:, 1:],
            sums[:, 0, 1:],
        )

    def judge(self, linear: Linear, step: Array, covariance: Array) -> tuple[Array, Array]:
        """Each value's z and leverage, once the states have taken this step."""
        size, slopes = linear.slopes.shape[1], linear.slopes
        residuals = linear.residuals - np.einsum("vi,vi->v", slopes, step[self.emission, :size])
        fitted = linear.term_variances.copy()
        for i, j in zip(*np.triu_indices(size), strict=True):
            fitted += (
                (2 - (i == j)) * slopes[:, i] * slopes[:, j] * covariance[:, i, j][self.emission]
            )
        rest = np.clip(1 - linear.weights * fitted, 1e-6, 1)
        return residuals / np.sqrt(rest * (rest * linear.variances + np.abs(fitted))), 1 - rest

    def trust(self, scores: Array) -> Array:
        """The weight of values with these z. An echo is late, so what is early keeps more."""
        ratios = np.minimum(scores**2 / _HALF_WEIGHT, 1e8)
        return 1 / (1 + np.where(self._one_sided & (scores < 0), ratios / 2, ratios**2))

    def costs(self, linear: Linear) -> Array:
        """For each emission, the robust chi-square that those weights minimise."""
        ratios = linear.residuals**2 / self._variances / _HALF_WEIGHT
        early = self._one_sided & (linear.residuals < 0)
        return _HALF_WEIGHT * self.by_emission(
            np.where(early, 2 * np.log1p(ratios / 2), np.arctan(ratios))
        )

    def offsets(self, linear: Linear, column: int) -> Array:
        """Each emission's offset of one type; NaN where it has no such value."""
        offsets, own = np.full(self.count, np.nan), self.column == column
        offsets[self.emission[own]] = linear.terms[own]
        return offsets

    def distances(self, tracks: Tracks) -> Array:
        """From each value's sensor to its emitter."""
        apart = tracks.point[self.emission] - self.problem.coordinates[self.row]
        return np.sqrt(np.einsum("vi,vi->v", apart, apart)) + 1e-9

    def by_emission(self, values: Array) -> Array:
        return np.bincount(self.emission, values, self.count)

    def _raw(self, tracks: Tracks) -> tuple[Array, Array]:
        problem, owner = self.problem, self.owner
        predicted, slopes = model_at(
            problem, self.rows[:, None], tracks.point[owner], tracks.velocity[owner]
        )
        raw = self._measured - predicted[self.column, self._slot, 0]
        slopes = slopes[self.column, :, self._slot, 0]
        if self._origins is not None:
            timed = self.column == problem.clock
            slopes = np.insert(slopes, problem.dims, timed, axis=1)
            raw -= timed * (tracks.time[self.emission] - self._origins)
        return np.where(np.isfinite(raw), raw, 0), np.where(np.isfinite(slopes), slopes, 0)

    def _unwrapped(self, raw: Array, weights: Array) -> tuple[Array, Array]:
        """Angles, wrapped around their term's circular mean if that is free; and those means."""
        centres, angles = np.zeros(len(self._sample)), np.flatnonzero(self._periods)
        if not len(angles):
            return raw, centres
        term, period = self._term[angles], self._periods[angles]
        turns = 2 * np.pi * raw[angles] / period
        sine, cosine = (
            np.bincount(term, weights[angles] * f(turns), len(centres)) for f in (np.sin, np.cos)
        )
        centres[term] = (np.arctan2(sine, cosine) * self._is_free)[term] * period / (2 * np.pi)
        raw = raw - centres[self._term]
        raw[angles] -= period * np.rint(raw[angles] / period)
        return raw, centres

    def _first_trust(self, raw: Array) -> Array:
        """A start may be many sigmas off, so a value is compared with its emission's others."""
        raw = self._unwrapped(raw, np.ones(len(raw)))[0]
        middles = medians(self._term, raw, len(self._sample)) * self._is_free
        scores = (raw - middles[self._term]) / np.sqrt(self._variances)
        usual = medians(self.emission, np.abs(scores), self.count)[self.emission]
        return self.trust(scores / np.maximum(1.5 * usual, 1))


def _independent_weights(problem: Problem) -> Array:
    """Differences that are linked through several sensors count as independent, but for less.

    Dividing by half the greatest eigenvalue of their graph's Laplacian is exact for all pairs, and
    cautious otherwise. That eigenvalue is at most the number of nodes, and two nodes' degrees.
    """
    weights = problem.readings.weights.copy()
    for column, graph in problem.linked_networks.items():
        rows = np.flatnonzero(graph.linked)
        ends, epoch = np.array([graph.sensor[rows], graph.reference[rows]]), graph.epoch[rows]
        degrees = np.bincount(ends.ravel())[ends]
        nodes = np.bincount(epoch, (1 / degrees).sum(axis=0))
        most = np.zeros(len(nodes))
        np.maximum.at(most, epoch, degrees.sum(axis=0))
        weights[rows, column] = (
            2 / np.minimum(nodes, most)[epoch] / problem.sigmas[rows, column] ** 2
        )
    return weights
