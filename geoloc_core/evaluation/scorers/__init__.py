"""The built-in scorers."""

from geoloc_core.evaluation.scorers.accuracy import Median, Ninetieth, Rmse, TrimmedRmse
from geoloc_core.evaluation.scorers.consistency import Coverage, Nees
from geoloc_core.evaluation.scorers.detection import (
    Association,
    DetectionRate,
    FalseEvents,
    RunTime,
)
from geoloc_core.evaluation.scorers.identity import FalseTracks, Fragments, IdentitySwitches
from geoloc_core.evaluation.scorers.set_distances import Gospa, Ospa
from geoloc_core.interfaces.scorer import Scorer

BUILT_IN: tuple[type[Scorer], ...] = (
    *(DetectionRate, FalseEvents, Rmse, TrimmedRmse, Median, Ninetieth),
    *(Association, Ospa, Gospa, Coverage, Nees),
    *(IdentitySwitches, Fragments, FalseTracks, RunTime),
)
