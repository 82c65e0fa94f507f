"""What this package registers."""

from pathlib import Path

from geoloc_core import Estimator, hookimpl
from geoloc_track import Track


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [Track]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
