"""Step 2: soft nearest-neighbour association (section 2.4)."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array
from geoloc_core.numerics import Window, check_candidates
from geoloc_tala.deletion import distinct, ranking
from geoloc_tala.nearest_rows import Block, Rules, Survivors, associate_nearest

_REFERENCES = 3
_NONE_HELD = np.empty((0, 0), np.int64)


class Candidates(NamedTuple):
    points: Array
    members: Array
    """Shape (candidates, sensors): the row associated at each sensor, or -1 (equation 3)."""

    cost: Array
    """Squared Mahalanobis distances, with the gate charged for each sensor left unassociated.

    This replaces the likelihood of equation 5, whose ranking depends on the units.
    """

    def take(self, chosen: Array) -> "Candidates":
        return Candidates(*[part[chosen] for part in self])

    def ranking(self) -> Array:
        """The candidates' numbers, best first."""
        return ranking(self.cost)


@frozen
class Gate:
    window: Window
    threshold: float
    """g²: the greatest squared Mahalanobis distance that is associated."""

    free: Array
    """Which rows may be associated."""

    def offsets_from(self, points: Array, seeds: Array) -> Array:
        """Each candidate's emission time (or other offset) according to its reference row.

        Gating arrival times against it is the same as gating DDOAs against that row.
        NaN where none of the candidate's own rows measures the type.
        """
        problem = self.window.problem
        offsets = np.zeros((len(points), len(problem.free)))
        emitter = problem.frame.cartesian(points)
        for kind in np.flatnonzero(problem.free):
            values = np.append(problem.values[:, kind], np.nan)
            rows = seeds[:, -1]
            for column in seeds.T[-2::-1]:
                rows = np.where(np.isnan(values[column]), rows, column)
            expected = problem.measurements[kind].predict(emitter, problem.sites.take(rows))
            offsets[:, kind] = values[rows] - expected
        return offsets

    def with_references(
        self, points: Array, offsets: Array, support: float
    ) -> tuple[Array, Array, Array]:
        """Repeat each candidate that has no reference row, once for every row that could be it.

        References come from the few busiest sensors, so one miss does not lose an event. Returns
        the points, their candidates' offsets, and how many candidates stand at each point.
        """
        window, repeats = self.window, np.ones(len(points), np.int64)
        for kind in np.flatnonzero(np.isnan(offsets).any(axis=0)).tolist():
            points, lacking = points.repeat(repeats, axis=0), np.isnan(offsets[:, kind])
            chosen, measuring = lacking.nonzero()[0], window.measures[:, kind]
            if not measuring.all():
                chosen = chosen[self._supported_without(kind, points, offsets, chosen, support)]
            heard = np.bincount(window.channel[self.free], minlength=window.channels)
            busy = np.zeros(window.channels, dtype=bool)
            busy[np.argsort(-heard * measuring, kind="stable")[:_REFERENCES]] = True
            values = window.layout.values[:, kind]
            rows = (busy[window.channel] & self.free & ~np.isnan(values)).nonzero()[0]
            check_candidates(window, len(chosen) * len(rows))
            chosen = chosen if len(rows) else chosen[:0]
            fresh = offsets[chosen].repeat(len(rows), axis=0)
            travel = window.predict(points[chosen])[kind][:, window.layout.site[rows]]
            fresh[:, kind] = (values[rows] - travel).ravel()
            points = np.concatenate([points[~lacking], points[chosen]])
            offsets = np.concatenate([offsets[~lacking], fresh])
            repeats = np.repeat([1, len(rows)], [len(points) - len(chosen), len(chosen)])
        return points, offsets, repeats

    def associate(
        self, points: Array, offsets: Array, repeats: Array, least: int
    ) -> tuple[Candidates, Array]:
        """The nearest row of each sensor, if it is inside the gate. Candidates may share rows.

        Only those with at least `least` associations are returned, and a hash of their members.
        """
        rules = self._rules._replace(least=least)
        point, members, cost, keys = self._nearest(rules, points, offsets, repeats, _NONE_HELD)
        return Candidates(points.take(point, axis=0), members, cost), keys

    def reassociate(self, points: Array, offsets: Array, held: Array | None) -> Array:
        """New members. If they `held` some, each in turn chooses among rows that no other holds."""
        repeats, held = np.ones(len(points), np.int64), _NONE_HELD if held is None else held
        return self._nearest(self._rules, points, offsets, repeats, held).members

    def _supported_without(
        self, kind: int, points: Array, offsets: Array, chosen: Array, support: float
    ) -> Array:
        """To save work, criteria 1 and 2 among the sensors that need no reference for `kind`."""
        measures = self.window.measures
        others, useful = ~measures[:, kind], measures.sum(axis=1) > measures[:, kind]
        least = math.ceil(support * others.sum())
        rules = self._rules._replace(channels=np.flatnonzero(useful), least=least)
        repeats = np.ones(len(chosen), np.int64)
        point, members, cost, keys = self._nearest(
            rules, points[chosen], offsets[chosen], repeats, _NONE_HELD
        )
        order = ranking(cost)
        order = order[(members[:, others] >= 0).sum(axis=1)[order] >= least]
        return point[distinct(keys, order)]

    def _nearest(
        self, rules: Rules, points: Array, offsets: Array, repeats: Array, held: Array
    ) -> Survivors:
        window, size, count = self.window, len(offsets), 0
        members = np.empty((size, window.channels), np.int64)
        room = Survivors(
            np.empty(size, np.int64), members, np.empty(size), np.empty(size, np.int64)
        )
        block = Block.of(offsets.shape[1], window.channels, singly=len(held) > 0)
        taken = np.append(~self.free, False)  # The last entry stands for the row -1.
        taken[held], start = True, 0
        for part in window.chunks(len(points)):
            point = np.arange(len(repeats[part])).repeat(repeats[part])
            where = window.predict(points[part]), point, offsets[start:], held[start:]
            rest = Survivors(*[field[count:] for field in room])
            added = associate_nearest(window.layout, rules, *where, taken, block, rest)
            rest.point[:added] += part.start
            start, count = start + len(point), count + added
        return Survivors(*[field[:count] for field in room])

    @cached_property
    def _rules(self) -> Rules:
        layout, measures = self.window.layout, self.window.measures
        return Rules(
            channels=np.arange(len(measures)),
            measures=np.ascontiguousarray(measures),
            referenced=measures @ layout.free,
            # A difference from the reference has the noise of two measurements.
            weights=1 / (layout.variances * (1 + layout.free)),
            threshold=self.threshold,
            least=0,
        )
