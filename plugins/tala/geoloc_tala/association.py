"""Step 2: soft nearest-neighbour association (section 2.4)."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array
from geoloc_core.numerics import Layout, Window, check_candidates, kernel, rows_in_gate, wrap
from geoloc_tala.deletion import distinct

_REFERENCES = 3


class Candidates(NamedTuple):
    points: Array
    members: Array
    """Shape (candidates, sensors): the row associated at each sensor, or -1 (equation 3)."""

    cost: Array
    """Squared Mahalanobis distances, with the gate charged for each sensor left unassociated.

    This replaces the likelihood of equation 5, whose ranking depends on the units.
    """

    def take(self, chosen: Array) -> "Candidates":
        return Candidates(*(part[chosen] for part in self))

    def best_first(self) -> "Candidates":
        return self.take(np.argsort(self.cost, kind="stable"))


@frozen
class Gate:
    window: Window
    threshold: float
    """g²: the greatest squared Mahalanobis distance that is associated."""

    def offsets_from(self, points: Array, seeds: Array) -> Array:
        """Each candidate's emission time (or other offset) according to its reference row.

        Gating arrival times against it is the same as gating DDOAs against that row.
        NaN where none of the candidate's own rows measures the type.
        """
        problem = self.window.problem
        offsets = np.zeros((len(points), len(problem.free)))
        emitter = problem.frame.cartesian(points)
        for kind in np.flatnonzero(problem.free):
            values = np.where(seeds >= 0, problem.values[seeds, kind], np.nan)
            reference = np.arange(len(seeds)), np.argmax(~np.isnan(values), axis=1)
            expected = problem.measurements[kind].predict(
                emitter, problem.sites.take(seeds[reference])
            )
            offsets[:, kind] = values[reference] - expected
        return offsets

    def with_references(self, points: Array, offsets: Array, support: float) -> tuple[Array, Array]:
        """Repeat each candidate that has no reference row, once for every row that could be it.

        References come from the few busiest sensors, so one miss does not lose an event. To save
        work, criteria 1 and 2 are first applied among the sensors that need no reference.
        """
        window = self.window
        for kind in np.flatnonzero(np.isnan(offsets).any(axis=0)):
            lacking, others = np.isnan(offsets[:, kind]), ~window.measures[:, kind]
            supported = np.flatnonzero(lacking)
            if others.any():
                _, members, cost = self.associate(points[lacking], offsets[lacking])
                order = np.argsort(cost, kind="stable")
                order = order[
                    (members[order][:, others] >= 0).sum(axis=1) >= support * others.sum()
                ]
                supported = supported[order[distinct(members[order])]]
            busiest = np.argsort(-np.diff(window.channel_rows) * ~others, kind="stable")[
                :_REFERENCES
            ]
            rows = np.flatnonzero(
                np.isin(window.channel, busiest) & ~np.isnan(window.layout.values[:, kind])
            )
            check_candidates(window, len(supported) * len(rows))
            repeated = supported.repeat(len(rows))
            fresh = offsets[repeated]
            travel = window.predict(points[supported])[kind][:, window.layout.site[rows]]
            fresh[:, kind] = (window.layout.values[rows, kind] - travel).ravel()
            points = np.concatenate([points[~lacking], points[repeated]])
            offsets = np.concatenate([offsets[~lacking], fresh])
        return points, offsets

    def associate(self, points: Array, offsets: Array, held: Array | None = None) -> Candidates:
        """The nearest row of each sensor, if it is inside the gate.

        Candidates may share rows, unless `held` gives the members that they have so far. Then
        each in turn chooses among the rows that no other holds.
        """
        window = self.window
        members = np.empty((len(points), window.channels), dtype=np.int64)
        distances = np.empty(members.shape)
        taken = np.zeros(len(window.rows) + 1, dtype=bool)
        if held is not None:
            members[:], taken[held] = held, True
        # Neighbours that differ only in their reference share a prediction, and much of the work.
        moved = np.diff(points, axis=0, prepend=np.nan) != 0
        fresh = moved[:, 0] | moved[:, 1] | moved[:, 2] | (held is not None)
        first = np.append(np.flatnonzero(fresh), len(points))
        referenced = window.measures @ window.layout.free
        for part in window.chunks(len(first) - 1):
            predicted = window.predict(points[first[:-1][part]])
            starts = first[part.start : part.stop + 1]
            gating = (self.threshold, referenced, held is not None, taken)
            _nearest(window.layout, predicted, starts, offsets, *gating, members, distances)
        return Candidates(points, members, distances @ np.ones(window.channels))


@kernel
def _nearest(
    layout: Layout,
    predicted: Array,
    first: Array,
    offsets: Array,
    threshold: float,
    referenced: Array,
    exclusive: bool,
    taken: Array,
    members: Array,
    distances: Array,
) -> None:
    """Candidates `first[p]` up to `first[p + 1]` stand at the point whose prediction is p."""
    values, variances, periods, free, _, site_rows, channel_sites, clock, clock_variances = layout
    # A difference from the reference has the noise of two measurements.
    weights = 1 / (variances * (1 + free))
    reaches = np.sqrt(2 * threshold * clock_variances)
    for point in range(len(first) - 1):
        for index in range(first[point], first[point + 1]):
            for channel in range(len(referenced)):
                if index > first[point] and not referenced[channel]:
                    members[index, channel] = members[index - 1, channel]
                    distances[index, channel] = distances[index - 1, channel]
                    continue
                nearest, least = -1, threshold
                if exclusive:
                    taken[members[index, channel]] = False
                for site in range(channel_sites[channel], channel_sites[channel + 1]):
                    start, stop = site_rows[site], site_rows[site + 1]
                    if np.isfinite(reaches[site]) and not np.isnan(offsets[index, clock]):
                        expected = predicted[clock, point, site] + offsets[index, clock]
                        earliest, latest = expected - reaches[site], expected + reaches[site]
                        start, stop = rows_in_gate(values, clock, start, stop, earliest, latest)
                    for row in range(start, stop):
                        distance, compared = 0.0, False
                        for kind in range(len(free)):
                            value = values[row, kind] - offsets[index, kind]
                            if not np.isnan(value):
                                difference = wrap(
                                    value - predicted[kind, point, site], periods[kind]
                                )
                                distance += difference**2 * weights[row, kind]
                                compared = True
                        if compared and distance < least and not taken[row]:
                            nearest, least = row, distance
                members[index, channel], distances[index, channel] = nearest, least
                taken[nearest] = exclusive
