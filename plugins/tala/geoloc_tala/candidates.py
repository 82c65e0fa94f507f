"""Step 1: initial candidate locations (section 2.3 and appendix A)."""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from attrs import frozen

from geoloc_core import Array, InputError
from geoloc_core.numerics import (
    Window,
    combine_rows,
    complete,
    has_closed_form,
    place_candidates,
    rows_needed,
    search_box,
)


class Initial(NamedTuple):
    points: Array
    seeds: Array
    """The rows that gave each point, then -1."""

    sampled: bool
    """Some minimal sets were not tried."""


@frozen
class Intersections:
    """Where the measurements of a few sensors meet: every minimal set of them, type by type.

    DDOAs that break equation 34 are not combined. Any of the sensors may be the reference, and
    both roots of a pair of hyperbolas are kept, where appendix A iterates toward one of them.
    Without a closed form, the points minimise the Mahalanobis distance of equation 2.
    """

    window: Window
    free: Array
    """Which rows may be used."""

    only: str
    sensors: int
    slack: float
    closed_form: bool

    def find(self, most: int | None, rng: np.random.Generator) -> Initial:
        """If a type has more than `most` minimal sets, that many are drawn at random."""
        window, found, sampled = self.window, [], False
        for lead, sets in self._plans().items():
            members, share = combine_rows(window, sets, self.free, self.slack, most, rng)
            found.append(place_candidates(window, members, lead, rng))
            sampled |= share < 1
        points = np.concatenate([points for points, _ in found])
        seeds, start = np.full((len(points), max(rows.shape[1] for _, rows in found)), -1), 0
        for _, rows in found:
            seeds[start : start + len(rows), : rows.shape[1]] = rows
            start += len(rows)
        return Initial(points, seeds, sampled)

    def _plans(self) -> dict[int | None, list[list[int]]]:
        """The sets of channels to combine, by the column of the type whose closed form applies."""
        window, problem = self.window, self.window.problem
        names = [kind.name for kind in problem.measurements]
        if self.only not in ("all", *names):
            choices = ", ".join(names)
            raise InputError(f"intersect must be all or one of {choices}, not {self.only!r}.")
        plans: dict[int | None, list[list[int]]] = {}
        for kind, name in enumerate(names):
            if self.closed_form and self.only in ("all", name) and has_closed_form(window, kind):
                sets = self._channel_sets(window.measures[:, kind], rows_needed(window, kind))
                if problem.dims == 3 and not problem.measurements[kind].uses_height:
                    sets = self._completed(sets)
                plans |= {kind: sets} if sets else {}
        if not plans:
            size = min(problem.dims + sum(problem.free), window.channels)
            sets = self._channel_sets(np.ones(window.channels, dtype=bool), size)
            plans[None] = self._completed(sets)
        return plans

    def _completed(self, sets: list[list[int]]) -> list[list[int]]:
        others = np.argsort(-self._heard, kind="stable").tolist()
        return [full for channels in sets if (full := complete(self.window, channels, others))]

    def _channel_sets(self, eligible: Array, size: int) -> list[list[int]]:
        """Of busy sensors, which missed the least, that stand far apart, to cross sharply."""
        rows, apart, chosen = self._heard * eligible, 1.0, list[int]()
        for _ in range(min(max(self.sensors, size + 1), int(np.count_nonzero(rows)))):
            chosen.append(int((rows * apart).argmax()))
            spacing = self._spacings[chosen[-1]]
            apart = spacing if len(chosen) == 1 else np.minimum(apart, spacing)
            rows[chosen[-1]] = 0
        return [list(channels) for channels in combinations(chosen, size)]

    @cached_property
    def _heard(self) -> Array:
        return np.bincount(self.window.channel[self.free], minlength=self.window.channels)

    @cached_property
    def _spacings(self) -> Array:
        """Between channels. Rounding makes equal distances tie, whatever the unit."""
        squares = sum((axis[:, None] - axis) ** 2 for axis in self.window.homes.T)
        return np.sqrt(np.sqrt(squares) / self.window.area().size + 1e-9).round(6)


def random_samples(window: Window, count: int, rng: np.random.Generator) -> Initial:
    """Uniform points in the region, or around the array."""
    points = rng.uniform(*search_box(window.problem), (count, 3))
    return Initial(points, np.full((count, 1), -1), sampled=False)
