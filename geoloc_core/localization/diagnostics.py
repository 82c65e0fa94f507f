"""Notes on a run as a whole: settings that were not used, and signs of a wrong speed or unit."""

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.propagation import LIGHT

_SAMPLE = 12
_FEW_SENSORS = " With few sensors an emitter looks like clutter: give --count, or an event column."
_UNITS = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


def diagnose(problem: Problem, estimator: Estimator, fixes: Fixes) -> list[str]:
    notes = [
        f"{estimator.name} does not use --{name}."
        for name, given in problem.knowledge().items()
        if given and name not in estimator.uses() and (name, problem.count) != ("count", 1)
    ]
    return notes + (_of_events if problem.labelled else _of_windows)(problem, fixes)


def _of_events(problem: Problem, fixes: Fixes) -> list[str]:
    # Events that lack the sensors for a fix say nothing about the settings.
    tested = fixes.used > problem.dims + sum(problem.free)
    pruned = np.isin(fixes.group, problem.group[fixes.assignment < 0]) & (fixes.status != "failed")
    apart = tested & np.isin(fixes.reason, [r for r in set(fixes.reason) if "do not meet" in r])
    bad = (fixes.status == "poor_fit") | pruned | apart
    judged = (bad | (tested & (fixes.status != "failed"))).sum()
    # Nor does one wild row in one event.
    if 3 * bad.sum() <= judged or (bad.sum() <= 2 and "ok" in fixes.status[bad]):
        return []
    hint = _better_speed(problem) if _in_seconds(problem).any() else None
    return [
        f"{bad.sum()} of {judged} events do not fit the stated noise. "
        f"{hint or f'Check {_suspects(problem)}.'}"
    ]


def _of_windows(problem: Problem, fixes: Fixes) -> list[str]:
    notes = []
    if (share := np.mean(fixes.assignment >= 0)) < 0.1:
        notes.append(
            f"Only {share:.0%} of the rows belong to a fix. If more should, "
            f"check {_suspects(problem)}.{_FEW_SENSORS if problem.count is None else ''}"
        )
    windows = np.unique(problem.group)
    found = np.bincount(fixes.group, minlength=windows[-1] + 1)[windows]
    if problem.count is not None and (short := (found < problem.count).sum()):
        notes.append(f"{short} of {len(windows)} windows gave fewer fixes than --count.")
    return notes


def _suspects(problem: Problem) -> str:
    names = {name for kind in problem.measurements for name in kind.parameters}
    suspects = [f"--{name}" for name in ("speed", "carrier") if name in names]
    if _in_seconds(problem).any():
        suspects += ["the times' unit", "the clocks"]
    if problem.has_region:
        suspects.append("--region")
    return ", ".join([*suspects, "the positions and --sigma"])


def _in_seconds(problem: Problem) -> Array:
    """Which types are travel times, or differences of them."""
    return np.array([k.unit == "seconds" and "speed" in k.parameters for k in problem.measurements])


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
    timed = _in_seconds(problem)

    def misfit(factor: float) -> float:
        rescaled = evolve(sample, values=sample.values * np.where(timed, factor, 1))
        return float(np.median(search(rescaled, members).best.cost))

    speed = float(np.nanmedian(sample.sites["speed"]))
    as_given = misfit(1)
    unit = min(_UNITS, key=misfit)
    rough = min([*np.geomspace(0.4, 2.5, 11), *(np.array([343, 1500, LIGHT]) / speed)], key=misfit)
    bounds = (rough / 1.2, rough * 1.2)
    tuned = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-4 * rough})
    # Shrinking the times to nothing can help a hopeless fit too, so the gain must be beyond that.
    good = min(as_given, misfit(0)) / 30
    if tuned.fun < min(good, 2 * misfit(unit) + 10):
        return f"They fit far better at a speed of {speed * tuned.x:.4g} m/s: check --speed."
    if misfit(unit) < good:
        return f"They fit far better if the times are {_UNITS[unit]}: convert them to seconds."
    return None
