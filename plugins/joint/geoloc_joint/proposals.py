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


class Proposals(NamedTuple):
    points: Array
    seeds: Array
    tries: float
    """How many sets of sensors were searched in full."""

    exhaustive: bool


class Proposer:
    def __init__(self, window: Window) -> None:
        self.window = window
        kinds = range(len(window.layout.free))
        self._closed = sorted(
            (kind for kind in kinds if has_closed_form(window, kind)),
            key=lambda kind: rows_needed(window, kind),
        )
        distances = np.linalg.norm(window.homes - window.homes[:, None], axis=-1)
        # Rounding keeps ties as ties, wherever the frame's origin is.
        self.neighbours = np.argsort(
            (distances / window.area().size).round(9), axis=1, kind="stable"
        )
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
        points, seeds = place_candidates(window, members, lead, rng)
        area = window.area()
        margin = (area.upper - area.lower) / 4
        near = ((points >= area.lower - margin) & (points <= area.upper + margin)).all(axis=1)
        return Proposals(points[near], seeds[near], sets * share, share == 1)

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
        keys = weights + self._nearness[live[first]][:, live] + rng.gumbel(size=(sets, len(live)))
        keys[np.arange(sets), first] = np.inf
        leaders = set(live[leading].tolist())
        chosen = {}
        for order in live[np.argsort(-keys, axis=1)].tolist():
            channels = complete(
                window, [channel for channel in order if channel in leaders][:size], order
            )
            if channels:
                chosen[frozenset(channels)] = channels
        return list(chosen.values())
