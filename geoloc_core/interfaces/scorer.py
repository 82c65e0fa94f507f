"""The Scorer interface."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array


@frozen(kw_only=True, eq=False)
class Outcome:
    """One run's fixes, paired with its truth. Failed fixes are not among them."""

    distances: Array
    """Shape (truths, fixes), in metres; infinite where labels or times rule a pair out."""

    truth_index: Array
    fix_index: Array
    """The pairs in which a fix found a truth."""

    offsets: Array
    """Shape (truths, fixes, dims): each fix minus each truth, in metres east, north and up."""

    covariances: Array
    """For each fix, the covariance that it claimed; NaN if it claimed none."""

    cutoff: float
    """The distance at which OSPA and GOSPA count a pair as missed."""

    correct_rows: Array
    """For each row of a real emitter, whether it went to that emitter's fix. Empty if unknown."""

    seconds: float = np.nan
    """How long the estimator took."""

    truth_emitters: Array | None = None
    """For each truth, a number for its emitter. Each emitter's truths are in order of time."""

    fix_tracks: Array | None = None
    """For each fix, its track from 1, or 0 for none. Both are None unless both are known."""

    @property
    def error_lengths(self) -> Array:
        """The distance of each pair."""
        return self.distances[self.truth_index, self.fix_index]


class Scorer(ABC):
    """A figure of merit: samples from each run, and a summary of all runs' samples together.

    Confidence intervals and paired differences come from resampling whole runs.
    """

    name: ClassVar[str]
    unit: ClassVar[str] = ""
    better: ClassVar[Literal["lower", "higher"] | None] = "lower"
    """None for a figure, such as coverage, that has a right value and not a best one."""

    @abstractmethod
    def samples(self, outcome: Outcome) -> Array:
        """Any number of numbers, perhaps none."""

    def summarise(self, samples: Array) -> float:
        """The figure, from at least one sample. By default their mean."""
        return float(np.mean(samples))
