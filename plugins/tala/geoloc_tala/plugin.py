"""What this package registers."""

from pathlib import Path

from geoloc_core import Estimator, hookimpl
from geoloc_tala import Tala

PROTECTED_NAMES = ("tala", "hernandez-1", "hernandez-2", "hernandez-3")


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [Tala]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
