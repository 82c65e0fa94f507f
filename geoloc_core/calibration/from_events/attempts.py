"""One attempt at learning from an estimator's fixes, and whether its result can be believed."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import ArrayModel
from geoloc_core.calibration.from_events.bad_sensor import Fault
from geoloc_core.calibration.from_events.learning import Learner
from geoloc_core.calibration.from_events.linear_model import Events
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem

Solve = Callable[[Problem], Fixes]

# Degrees of freedom. With five, a sigma is known to a third, and its ellipse doubles to say so.
LEAST_FREEDOM = 5
# To overrule a stated sigma takes more, and several events: one cannot tell noise from bias.
LEAST_FREEDOM_IF_STATED, LEAST_EVENTS_IF_STATED = 12, 4
# Of a type's span across the array. A percent is what 6 °C, or a light wind, does to sound.
_LOOSE_TIMES, _LOOSE = 0.01, 0.03
# Noise beyond these shares of the span means a wrong unit or speed, or that nothing fits at all.
_MOST_NOISE_IN_TIMES, MOST_NOISE = 0.05, 0.3
# From further off than this, the fit may settle half-way. The note on --speed serves better.
# A wind of that share of the speed is a fit that went astray.
_MOST_SPEED_ERROR = 0.25


class Attempts:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.problem = sample, (problem := sample.problem)
        self.scales = Scales.of(problem)
        self.spans = self.scales.spans(problem)
        self._timed = np.array([kind.unit == "seconds" for kind in problem.measurements])
        unstated = [kind.name in problem.unstated for kind in problem.measurements]
        self.given = np.where(unstated, 0.0, typical_sigmas(problem))
        """Each type's stated sigma, or zero."""
        self.loose = self.spans * np.where(self._timed, _LOOSE_TIMES, _LOOSE)
        """Each type's sigma under which common faults still let events fit."""

    def learn(
        self, fixes: Fixes, owner: Array, outlier_widths: Array, fault: Fault | None = None
    ) -> ArrayModel | None:
        """None if the rows are too few, or the fit diverges or ends where no array could be."""
        problem = self.problem
        events = Events.of(problem, fixes, owner)
        values = np.bincount(events.event, (~np.isnan(problem.values[events.rows])).sum(axis=1))
        events = events.take(values > problem.dims + sum(problem.free))
        if len(events.fix) < (1 if problem.unstated else LEAST_EVENTS_IF_STATED):
            return None
        try:
            learner = Learner(self.sample, events, self.scales, outlier_widths)
            if learner.freedom < (LEAST_FREEDOM if problem.unstated else LEAST_FREEDOM_IF_STATED):
                return None
            with np.errstate(all="raise", under="ignore"):
                model = learner.learn(fault)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None
        return model if self._is_plausible(model) else None

    def overall(self, model: ArrayModel) -> Array:
        """For each type, the sigma that the model would have an estimator use."""
        return typical_sigmas(model.loosened(model.corrected(self.problem)))

    def with_sigmas(self, typical: Array) -> Problem:
        sigmas = self.problem.sigmas * typical / typical_sigmas(self.problem)
        return evolve(self.problem, sigmas=sigmas, unstated=())

    def _is_plausible(self, model: ArrayModel) -> bool:
        if not set(self.problem.unstated) <= model.noise.keys():
            return False
        most = self.spans * np.where(self._timed, _MOST_NOISE_IN_TIMES, MOST_NOISE)
        if (self.overall(model) > np.maximum(most, 2 * self.given)).any():
            return False
        if "speed" not in model.terms.sizes:
            return True
        wind = np.hypot(*model.mean[1:3]) / np.nanmedian(self.problem.sites["speed"])
        return bool(max(abs(model.mean[0]), wind) <= _MOST_SPEED_ERROR)


def is_static(problem: Problem, fixes: Fixes) -> bool:
    """Whether each fix's rows are of one place at rest, as the shared model supposes."""
    if "track" in fixes.extras:
        return not any(kind.uses_velocity for kind in problem.measurements)
    steps = problem.labelled and bool((np.diff(np.sort(fixes.group)) == 0).any())
    return not steps and "vx" not in fixes.extras


def typical_sigmas(problem: Problem) -> Array:
    columns = [column[~np.isnan(column)] for column in problem.sigmas.T]
    return np.array([np.median(column) if len(column) else np.nan for column in columns])
