"""What this package registers."""

from geoloc_core import Estimator, hookimpl
from geoloc_ml import MaximumLikelihood

PROTECTED_NAMES = ("ml",)


@hookimpl
def geoloc_estimators() -> list[type[Estimator]]:
    return [MaximumLikelihood]
