"""The core's own types, platforms and scorers, registered as any plugin's are."""

from pathlib import Path

from geoloc_core.evaluation import scorers
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.scorer import Scorer
from geoloc_core.interfaces.sensor import Sensor
from geoloc_core.models import measurements
from geoloc_core.models.platforms import Fixed, Linear, Track
from geoloc_core.registry.hookspecs import hookimpl

PROTECTED_NAMES = (
    *("toa", "bearing", "elevation", "tdoa", "fdoa", "fixed", "linear", "track"),
    *("detection_rate", "false_events", "association_accuracy", "run_time", "coverage", "nees"),
    *("rmse", "rmse_trimmed", "median", "p90", "ospa", "gospa"),
)


@hookimpl
def geoloc_measurements() -> list[type[Measurement]]:
    return [type(kind) for kind in measurements.BUILT_IN]


@hookimpl
def geoloc_sensors() -> list[type[Sensor]]:
    return [Fixed, Linear, Track]


@hookimpl
def geoloc_scorers() -> tuple[type[Scorer], ...]:
    return scorers.BUILT_IN


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return [Path(__file__).parent / "simulation" / "field.toml"]
