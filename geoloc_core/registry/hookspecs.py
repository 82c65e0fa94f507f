"""Every hook that a plugin can implement.

A plugin is a module named by an entry point in the group `geoloc`. It implements any of these
functions, marked with `@hookimpl`. geoloc's own types and estimators arrive the same way.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from geoloc_core.interfaces.estimator import Estimator
    from geoloc_core.interfaces.measurement import Measurement
    from geoloc_core.interfaces.scenario import Scenario
    from geoloc_core.interfaces.scorer import Scorer
    from geoloc_core.interfaces.sensor import Sensor

hookspec = pluggy.HookspecMarker("geoloc")
hookimpl = pluggy.HookimplMarker("geoloc")


@hookspec
def geoloc_measurements() -> Iterable[type["Measurement"]]:
    """Measurement types. Each brings the column that it names."""
    return ()


@hookspec
def geoloc_estimators() -> Iterable[type["Estimator"]]:
    """Estimators, for `-m NAME`."""
    return ()


@hookspec
def geoloc_sensors() -> Iterable[type["Sensor"]]:
    """Kinds of platform, for `kind = NAME` in a scenario."""
    return ()


@hookspec
def geoloc_scorers() -> Iterable[type["Scorer"]]:
    """Scorers. Each adds a figure to `compare` and `score`."""
    return ()


@hookspec
def geoloc_scenarios() -> Iterable["Path | Scenario"]:
    """Scenarios, or TOML files, which are known by their names without the extension."""
    return ()
