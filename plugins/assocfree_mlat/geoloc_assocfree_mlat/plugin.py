"""What this package registers."""

from pathlib import Path

from geoloc_assocfree_mlat import AssociationFree
from geoloc_core import Estimator, hookimpl

PROTECTED_NAMES = ("assocfree-mlat", "frisch", "aircraft")


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [AssociationFree]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
