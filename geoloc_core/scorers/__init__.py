"""The built-in scorers."""

from geoloc_core.interfaces.scorer import Scorer
from geoloc_core.scorers.accuracy import Median, Ninetieth, Rmse, TrimmedRmse
from geoloc_core.scorers.detection import Association, DetectionRate, FalseEvents, RunTime
from geoloc_core.scorers.honesty import Coverage, Nees
from geoloc_core.scorers.sets import Gospa, Ospa

BUILT_IN: tuple[type[Scorer], ...] = (
    *(DetectionRate, FalseEvents, Rmse, TrimmedRmse, Median, Ninetieth),
    *(Association, Ospa, Gospa, Coverage, Nees, RunTime),
)
