"""How far the fixes that found an emitter are from it."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.scorer import Outcome, Scorer


class _Distance(Scorer):
    unit = "m"

    def samples(self, outcome: Outcome) -> Array:
        return outcome.error_lengths


class Rmse(_Distance):
    """Root mean square error of the emitters that were found."""

    name = "rmse"

    def summarise(self, samples: Array) -> float:
        return float(np.sqrt(np.mean(samples**2)))


class TrimmedRmse(Rmse):
    """The RMSE without the worst 1%."""

    name = "rmse_trimmed"

    def summarise(self, samples: Array) -> float:
        return super().summarise(np.sort(samples)[: len(samples) - len(samples) // 100])


class Median(_Distance):
    """Median error of the emitters that were found."""

    name = "median"

    def summarise(self, samples: Array) -> float:
        return float(np.median(samples))


class Ninetieth(_Distance):
    """The error that nine in ten of the emitters found stay under."""

    name = "p90"

    def summarise(self, samples: Array) -> float:
        return float(np.percentile(samples, 90))
