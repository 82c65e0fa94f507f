"""The core's own types, platforms and scorers, registered as any plugin's are."""

from geoloc_core import measurements, scorers
from geoloc_core.hookspecs import hookimpl
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.scorer import Scorer
from geoloc_core.interfaces.sensor import Sensor
from geoloc_core.sensors import Fixed, Linear, Track


@hookimpl
def geoloc_measurements() -> list[type[Measurement]]:
    return [type(kind) for kind in measurements.BUILT_IN]


@hookimpl
def geoloc_sensors() -> list[type[Sensor]]:
    return [Fixed, Linear, Track]


@hookimpl
def geoloc_scorers() -> tuple[type[Scorer], ...]:
    return scorers.BUILT_IN
