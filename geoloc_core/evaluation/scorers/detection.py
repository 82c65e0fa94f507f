"""What was found, what was invented, and how long it took."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.scorer import Outcome, Scorer


class DetectionRate(Scorer):
    """The share of emitters that a fix found."""

    name = "detection_rate"
    unit = "share"
    better = "higher"

    def samples(self, outcome: Outcome) -> Array:
        return np.isin(np.arange(outcome.distances.shape[0]), outcome.truth_index)


class FalseEvents(Scorer):
    """Fixes that found no emitter, in each run."""

    name = "false_events"

    def samples(self, outcome: Outcome) -> Array:
        return np.array([outcome.distances.shape[1] - len(outcome.fix_index)])


class Association(Scorer):
    """The share of real detections that went to their own emitter's fix."""

    name = "association_accuracy"
    unit = "share"
    better = "higher"

    def samples(self, outcome: Outcome) -> Array:
        rows = outcome.correct_rows
        return np.array([rows.mean()] if len(rows) else [])


class RunTime(Scorer):
    """The estimator's time for one run, after a first run to compile and load."""

    name = "run_time"
    unit = "s"

    def samples(self, outcome: Outcome) -> Array:
        return np.array([] if np.isnan(outcome.seconds) else [outcome.seconds])
