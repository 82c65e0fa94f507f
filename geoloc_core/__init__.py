"""Find where signals came from, using what passive sensors heard.

Names load on first use, so embedding one estimator loads neither pandas nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geoloc_core.base.version import __version__ as __version__

if TYPE_CHECKING:
    from geoloc_core.base.arrays import Array
    from geoloc_core.base.errors import InputError
    from geoloc_core.base.options import option
    from geoloc_core.calibration.api import calibrate
    from geoloc_core.calibration.from_events.api import SelfCalibration, self_calibrate
    from geoloc_core.calibration.result import Calibration
    from geoloc_core.evaluation.api import compare
    from geoloc_core.evaluation.coverage_map import coverage
    from geoloc_core.evaluation.recordings import score
    from geoloc_core.evaluation.result import Comparison
    from geoloc_core.interfaces.estimator import Abilities, Estimator
    from geoloc_core.interfaces.fixes import Fixes
    from geoloc_core.interfaces.measurement import Measurement
    from geoloc_core.interfaces.problem import Problem
    from geoloc_core.interfaces.scenario import Scenario
    from geoloc_core.interfaces.scorer import Outcome, Scorer
    from geoloc_core.interfaces.sensor import Sensor
    from geoloc_core.interfaces.sites import Sites
    from geoloc_core.localization.api import locate
    from geoloc_core.localization.following import follow
    from geoloc_core.localization.result import Located
    from geoloc_core.models.problem_builder import build_problem
    from geoloc_core.registry.discovery import register
    from geoloc_core.registry.hookspecs import hookimpl
    from geoloc_core.signals.audio.api import listen
    from geoloc_core.signals.iq.api import correlate
    from geoloc_core.simulation.api import simulate
    from geoloc_core.simulation.scenario_files import load_scenario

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
    "SelfCalibration",
    "Sensor",
    "Sites",
    "build_problem",
    "calibrate",
    "compare",
    "correlate",
    "coverage",
    "follow",
    "hookimpl",
    "listen",
    "load_scenario",
    "locate",
    "option",
    "register",
    "score",
    "self_calibrate",
    "simulate",
]

_HOMES = {
    "base.arrays": "Array",
    "base.errors": "InputError",
    "base.options": "option",
    "calibration.api": "calibrate",
    "calibration.from_events.api": "SelfCalibration self_calibrate",
    "calibration.result": "Calibration",
    "evaluation.api": "compare",
    "evaluation.coverage_map": "coverage",
    "evaluation.recordings": "score",
    "evaluation.result": "Comparison",
    "interfaces.estimator": "Abilities Estimator",
    "interfaces.fixes": "Fixes",
    "interfaces.measurement": "Measurement",
    "interfaces.problem": "Problem",
    "interfaces.scenario": "Scenario",
    "interfaces.scorer": "Outcome Scorer",
    "interfaces.sensor": "Sensor",
    "interfaces.sites": "Sites",
    "localization.api": "locate",
    "localization.following": "follow",
    "localization.result": "Located",
    "models.problem_builder": "build_problem",
    "registry.discovery": "register",
    "registry.hookspecs": "hookimpl",
    "signals.audio.api": "listen",
    "signals.iq.api": "correlate",
    "simulation.api": "simulate",
    "simulation.scenario_files": "load_scenario",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
