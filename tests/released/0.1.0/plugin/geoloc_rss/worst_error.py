"""A scorer."""

from geoloc_core import Array, Outcome, Scorer


class WorstError(Scorer):
    """The largest error of any emitter that was found."""

    name = "worst_error"
    unit = "m"

    def samples(self, outcome: Outcome) -> Array:
        return outcome.error_lengths

    def summarise(self, samples: Array) -> float:
        return float(samples.max())
