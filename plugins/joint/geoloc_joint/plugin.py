"""What this package registers."""

from pathlib import Path

from geoloc_core import Estimator, hookimpl
from geoloc_joint import Joint

PROTECTED_NAMES = ("joint", "dense-stream")


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [Joint]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
