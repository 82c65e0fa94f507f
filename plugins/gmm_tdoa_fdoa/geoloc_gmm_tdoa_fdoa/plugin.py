"""What this package registers."""

from pathlib import Path

from geoloc_core import Estimator, hookimpl
from geoloc_gmm_tdoa_fdoa import GaussianMixture

PROTECTED_NAMES = ("gmm-tdoa-fdoa", "musicki-fine", "musicki-coarse", "musicki-bearings")


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [GaussianMixture]


@hookimpl
def geoloc_scenarios() -> list[Path]:
    return sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
