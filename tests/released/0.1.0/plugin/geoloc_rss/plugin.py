"""What this package registers. pyproject.toml points geoloc at this module."""

from pathlib import Path

from geoloc_core import Estimator, Measurement, Scorer, Sensor, hookimpl
from geoloc_rss.grid_search import GridSearch
from geoloc_rss.orbit import Orbit
from geoloc_rss.rss import Rss
from geoloc_rss.worst_error import WorstError


@hookimpl
def geoloc_measurements() -> list[type[Measurement]]:
    return [Rss]


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [GridSearch]


@hookimpl
def geoloc_sensors() -> list[type[Sensor]]:
    return [Orbit]


@hookimpl
def geoloc_scorers() -> list[type[Scorer]]:
    return [WorstError]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return [Path(__file__).with_name("rss-field.toml")]
