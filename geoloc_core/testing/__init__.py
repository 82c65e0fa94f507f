"""Checks for plugin authors. Each raises `CheckFailed`, naming every check that did not hold.

def test_my_type():
    check_measurement(Range)
"""

from geoloc_core.testing.estimators import check_estimator
from geoloc_core.testing.measurements import check_measurement
from geoloc_core.testing.runner import CheckFailed
from geoloc_core.testing.sensors_and_scorers import check_scorer, check_sensor

__all__ = ["CheckFailed", "check_estimator", "check_measurement", "check_scorer", "check_sensor"]
