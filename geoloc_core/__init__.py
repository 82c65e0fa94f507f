"""Find where signals came from, using what passive sensors heard.

Names load on first use, so embedding one estimator loads neither pandas nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geoloc_core.arrays import Array
    from geoloc_core.building import build_problem
    from geoloc_core.calibration.learning import calibrate
    from geoloc_core.calibration.model import Calibration
    from geoloc_core.comparison.comparing import compare
    from geoloc_core.comparison.recordings import score
    from geoloc_core.comparison.results import Comparison
    from geoloc_core.coverage_maps import coverage
    from geoloc_core.errors import InputError
    from geoloc_core.fixes import Fixes
    from geoloc_core.hookspecs import hookimpl
    from geoloc_core.interfaces.estimator import Abilities, Estimator
    from geoloc_core.interfaces.measurement import Measurement
    from geoloc_core.interfaces.scorer import Outcome, Scorer
    from geoloc_core.interfaces.sensor import Sensor
    from geoloc_core.located import Located
    from geoloc_core.locating import locate
    from geoloc_core.options import option
    from geoloc_core.problem import Problem
    from geoloc_core.registry import register
    from geoloc_core.scenarios.loading import load_scenario
    from geoloc_core.scenarios.schema import Scenario
    from geoloc_core.scenarios.tables import simulate
    from geoloc_core.signals.correlating import correlate
    from geoloc_core.sites import Sites

__version__ = "0.1.0"

__all__ = [
    "Abilities",
    "Array",
    "Calibration",
    "Comparison",
    "Estimator",
    "Fixes",
    "InputError",
    "Located",
    "Measurement",
    "Outcome",
    "Problem",
    "Scenario",
    "Scorer",
    "Sensor",
    "Sites",
    "build_problem",
    "calibrate",
    "compare",
    "correlate",
    "coverage",
    "hookimpl",
    "load_scenario",
    "locate",
    "option",
    "register",
    "score",
    "simulate",
]

_HOMES = {
    "arrays": "Array",
    "building": "build_problem",
    "calibration.learning": "calibrate",
    "calibration.model": "Calibration",
    "comparison.comparing": "compare",
    "comparison.recordings": "score",
    "comparison.results": "Comparison",
    "coverage_maps": "coverage",
    "errors": "InputError",
    "fixes": "Fixes",
    "hookspecs": "hookimpl",
    "interfaces.estimator": "Abilities Estimator",
    "interfaces.measurement": "Measurement",
    "interfaces.scorer": "Outcome Scorer",
    "interfaces.sensor": "Sensor",
    "located": "Located",
    "locating": "locate",
    "options": "option",
    "problem": "Problem",
    "registry": "register",
    "scenarios.loading": "load_scenario",
    "scenarios.schema": "Scenario",
    "scenarios.tables": "simulate",
    "signals.correlating": "correlate",
    "sites": "Sites",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
