"""Notes on a run as a whole: settings that were not used, and signs of a wrong speed or unit."""

import numpy as np
from attrs import evolve

from geoloc_core.fixes import Fixes
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.problem import Problem
from geoloc_core.speeds import LIGHT

_SAMPLE = 12
_UNITS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


def diagnose(problem: Problem, estimator: Estimator, fixes: Fixes) -> list[str]:
    notes = [
        f"{estimator.name} does not use --{name}."
        for name, given in problem.knowledge().items()
        if given and name not in estimator.uses() and (name, problem.count) != ("count", 1)
    ]
    timed = any(kind.name in ("toa", "tdoa") for kind in problem.measurements)
    suspects = "--speed, the unit of the times, the clocks and --sigma" if timed else "--sigma"
    judged = ~np.isin(fixes.reason, [r for r in set(fixes.reason) if r.startswith("too few")])
    bad = (fixes.status == "poor_fit") | (fixes.status == "failed")
    if problem.labelled:
        bad |= np.isin(fixes.group, problem.group[fixes.assignment < 0])
        judged &= bad | (fixes.used > problem.dims + sum(problem.free))
    bad &= judged
    # One wild row in one event says nothing about the settings.
    if 3 * bad.sum() > judged.sum() and (bad.sum() > 2 or "ok" not in fixes.status[bad]):
        hint = _better_speed(problem) if timed and problem.labelled else None
        notes.append(
            f"{bad.sum()} of {judged.sum()} events do not fit the stated noise. "
            + (hint or f"Check {suspects}.")
        )
    elif not problem.labelled and (share := np.mean(fixes.assignment >= 0)) < 0.1:
        notes.append(
            f"Only {share:.0%} of the rows belong to a fix. If more should, check {suspects}."
        )
    return notes


def _better_speed(problem: Problem) -> str | None:
    """Rescale the times of a few events, and say so if some scale fits far better."""
    from scipy.optimize import minimize_scalar

    from geoloc_core.numerics import redundancy, search

    members = max(problem.batches(), key=np.size)
    members = members[redundancy(problem, members)[1] > 0][:_SAMPLE]
    if not len(members):
        return None
    sample = problem.take(members.ravel())
    members = np.where(members >= 0, np.arange(members.size).reshape(members.shape), -1)
    timed = np.array([kind.name in ("toa", "tdoa") for kind in problem.measurements])

    def misfit(factor: float) -> float:
        rescaled = evolve(sample, values=sample.values * np.where(timed, factor, 1))
        return float(np.median(search(rescaled, members).best.cost))

    speed = float(np.nanmedian(sample.sites["speed"]))
    as_given = misfit(1)
    unit = min(_UNITS, key=misfit)
    rough = min([*np.geomspace(0.4, 2.5, 11), *(np.array([343, 1500, LIGHT]) / speed)], key=misfit)
    bounds = (rough / 1.2, rough * 1.2)
    tuned = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-4 * rough})
    if misfit(unit) < min(2 * tuned.fun + 10, as_given / 10):
        return f"They fit far better if the times are {_UNITS[unit]}: convert them to seconds."
    if tuned.fun < as_given / 10:
        return f"They fit far better at a speed of {speed * tuned.x:.4g} m/s: check --speed."
    return None
