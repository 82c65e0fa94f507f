"""Candidate events from minimal sets of the rows that nothing explains yet."""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import (
    Window,
    combine_rows,
    complete,
    has_closed_form,
    place_candidates,
    rows_needed,
)
from geoloc_joint.growth import Starts

_FIRST_SETS = 3


class Proposals(NamedTuple):
    starts: Starts
    tries: float
    """How many sets of sensors were searched in full."""

    exhaustive: bool


def channel_kinds(window: Window) -> Array:
    """A number for each channel, the same for those that report the same types."""
    return window.measures @ (1 << np.arange(window.measures.shape[1]))


class Proposer:
    def __init__(self, window: Window) -> None:
        self.window = window
        kinds = range(len(window.layout.free))
        self._closed = sorted(
            (kind for kind in kinds if has_closed_form(window, kind)),
            key=lambda kind: rows_needed(window, kind),
        )
        _, size, lower, upper = (part[0] for part in window.area())
        self._box = lower - (upper - lower) / 4, upper + (upper - lower) / 4
        self.mixed = len(set(channel_kinds(window).tolist())) > 1
        """Whether the channels differ in what they measure."""
        apart = window.homes - window.homes[:, None]
        distances = np.sqrt(np.einsum("abi,abi->ab", apart, apart))
        # Rounding keeps ties as ties, wherever the frame's origin is.
        self.neighbours = np.argsort((distances / size).round(9), axis=1, kind="stable")
        """Each channel's fellows, nearest first."""
        # Near sensors hear the same events, and fewer of their arrivals combine by chance.
        self._nearness = -np.log(np.argsort(self.neighbours, axis=1) + 4.0) * 2

    def propose(
        self, available: Array, sets: int, most: int, rng: np.random.Generator
    ) -> Proposals:
        """At most about `most` candidates, from `sets` random sets of sensors."""
        window = self.window
        counts = np.bincount(window.channel[available], minlength=window.channels)
        able = [
            k
            for k in self._closed
            if (window.measures[:, k] & (counts > 0)).sum() >= rows_needed(window, k)
        ]
        lead = (
            None if not able else able[0] if rng.random() < 0.8 else able[rng.integers(len(able))]
        )
        chosen = self._sensor_sets(lead, counts, sets, rng)
        # A position without a closed form costs far more, so fewer are tried at once.
        most = most // 4 if lead is None else most
        members, share = combine_rows(window, chosen, available, most=most, rng=rng)
        if not len(members):
            nowhere = Starts(np.empty((0, 3)), members, np.empty(0, dtype=int))
            return Proposals(nowhere, sets * share, share == 1)
        points, seeds = place_candidates(window, members, lead, rng)
        near = np.ones(len(points), dtype=bool)
        for along, least, greatest in zip(points.T, *self._box, strict=True):
            near &= (along >= least) & (along <= greatest)
        return Proposals(
            Starts(points[near], seeds[near], np.arange(near.sum())), sets * share, share == 1
        )

    def affordable_sets(self, most: int, needed: float) -> int:
        """The sets of sensors to begin with: enough to make a tenth of `most` candidates."""
        window, problem = self.window, self.window.problem
        rows = fellows = len(problem) / window.channels
        if (duration := np.ptp(window.times)) > 0:
            fellows = min(1 + rows * window.crossing_times.mean() / duration, rows)
        each = rows * fellows ** (problem.dims + sum(problem.free) - 1)
        return int(max(min(most / 10 / each, needed / 2), _FIRST_SETS))

    def _sensor_sets(
        self, lead: int | None, counts: Array, sets: int, rng: np.random.Generator
    ) -> list[list[int]]:
        window = self.window
        live = np.flatnonzero(counts)
        if not len(live):
            return []
        leading = np.ones(len(live), dtype=bool) if lead is None else window.measures[live, lead]
        size = 1 if lead is None else rows_needed(window, lead)
        # Adding Gumbel noise to log weights and sorting draws without replacement.
        weights = np.log(counts[live])
        first = (np.where(leading, weights, -np.inf) + rng.gumbel(size=(sets, len(live)))).argmax(
            axis=1
        )
        nearness = self._nearness[live[first]][:, live]
        if window.problem.clock is None:
            nearness[1::2] = 0  # Neighbours' rough bearings seldom meet near their emitter.
        keys = weights + nearness + rng.gumbel(size=(sets, len(live)))
        keys[np.arange(sets), first] = np.inf
        orders, leaders = live[(-keys).argsort(axis=1)], set(live[leading].tolist())

        def completed(order: list[int]) -> list[int]:
            return complete(window, [c for c in order if c in leaders][:size], order) or []

        if self.mixed:
            found = [completed(order) for order in orders.tolist()]
        else:
            found = orders[:, : len(completed(orders[0].tolist()))].tolist()
        return list({frozenset(channels): channels for channels in found if channels}.values())
