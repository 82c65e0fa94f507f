"""Tracks, as arrays with one entry an emission."""

from functools import cached_property

import numpy as np
from attrs import Factory, evolve, fields, frozen

from geoloc_core import Array, Problem


@frozen(kw_only=True, eq=False)
class Tracks:
    track: Array
    time: Array
    """Seconds from the problem's earliest origin."""
    point: Array
    """Shape (emissions, 3), in search coordinates."""
    velocity: Array
    """Shape (emissions, dims), in search coordinates a second."""
    noise: Array
    """Shape (emissions, dims): the density q of the acceleration in the gap before each.
    A further column is that of the emitter's clock."""
    due: Array = Factory(lambda self: np.full(len(self.track), np.nan), takes_self=True)
    """How long that gap should be by the emitter's own clock; NaN if it keeps none."""
    owner: Array
    """For each row of the problem, its emission or -1."""

    @classmethod
    def none(cls, problem: Problem) -> "Tracks":
        axes, owner = np.empty((0, problem.dims)), np.full(len(problem), -1)
        return cls(
            track=owner[:0],
            time=np.empty(0),
            point=np.empty((0, 3)),
            velocity=axes,
            noise=axes,
            owner=owner,
        )

    def __len__(self) -> int:
        return len(self.track)

    @property
    def has_clock(self) -> bool:
        return self.noise.shape[1] > self.velocity.shape[1]

    @cached_property
    def first(self) -> Array:
        """Where each track begins. This and what follows hold once they are `in_order`."""
        return np.flatnonzero(np.diff(self.track, prepend=-1))

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.first, append=len(self))

    @property
    def last(self) -> Array:
        return self.first + self.sizes - 1

    @cached_property
    def gaps(self) -> Array:
        """The time since the emission before; NaN for a track's first."""
        gaps = np.maximum(np.diff(self.time, prepend=0.0), 0.0)
        gaps[self.first] = np.nan
        return gaps

    @cached_property
    def intervals(self) -> Array:
        """Each track's usual gap, or NaN."""
        return medians(self.track, np.where(self.gaps > 0, self.gaps, np.nan), len(self.first))

    @cached_property
    def shortest(self) -> Array:
        """For each track, a gap well under nine in ten of its own, or far from the usual."""
        gaps, count = np.split(self.gaps, self.first[1:]), len(self.first)
        rare = np.array([np.quantile(own[1:], 0.1) if len(own) > 1 else 0.0 for own in gaps])
        scatter = medians(self.track, np.abs(self.gaps - self.intervals[self.track]), count)
        return np.fmax(0.7 * rare, np.minimum(self.intervals - 4 * scatter, self.intervals / 2))

    def in_order(self) -> "Tracks":
        """By track and time, with the tracks numbered from zero."""
        ordered = self.take(np.lexsort((self.time, self.track)))
        return evolve(ordered, track=np.unique(ordered.track, return_inverse=True)[1])

    def take(self, chosen: Array) -> "Tracks":
        kept = np.arange(len(self))[chosen]
        renumbered = np.full(len(self) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        parts = {name: getattr(self, name)[kept] for name in _EMISSION_FIELDS}
        return Tracks(**parts, owner=renumbered[self.owner])

    def __add__(self, other: "Tracks") -> "Tracks":
        """Both sets of emissions, with their track numbers as they are."""
        parts = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in _EMISSION_FIELDS
        }
        return Tracks(**parts, owner=np.where(other.owner < 0, self.owner, other.owner + len(self)))

    def beside(self, other: "Tracks") -> "Tracks":
        """Both sets of tracks, kept apart."""
        return self + evolve(other, track=other.track + self.track.max(initial=-1) + 1)

    def without_empty(self) -> "Tracks":
        return self.take(np.bincount(self.owner + 1, minlength=len(self) + 1)[1:] > 0)

    def split(self, before: Array) -> "Tracks":
        """With a new track beginning at each emission where `before` holds."""
        return evolve(self, track=np.cumsum(before | np.isnan(self.gaps)) - 1)

    def nearby_sums(self, values: Array, along: Array, reach: float) -> Array:
        """For each emission, the sum over those of its track within `reach` on a rising scale."""
        low = np.maximum(np.searchsorted(along, along - reach), self.first[self.track])
        high = np.minimum(np.searchsorted(along, along + reach, "right"), self.last[self.track] + 1)
        running = np.insert(np.cumsum(values, axis=0, dtype=float), 0, 0.0, axis=0)
        return running[high] - running[low]


_EMISSION_FIELDS = [field.name for field in fields(Tracks) if field.name not in ("owner",)]


def medians(label: Array, values: Array, count: int) -> Array:
    """The lower median of the values with each label; NaN is passed over, and is that of none."""
    known = ~np.isnan(values)
    label, values = label[known], values[known]
    sizes = np.bincount(label, minlength=count)
    middle = np.cumsum(sizes) - sizes + (sizes - 1) // 2
    return np.append(values[np.lexsort((values, label))], np.nan)[np.where(sizes, middle, -1)]
