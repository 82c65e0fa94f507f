"""Notes on a run as a whole: settings that were not used, and signs that something is wrong."""

import numpy as np

from geoloc_core.base.arrays import Array, least_by
from geoloc_core.calibration.from_events.attempts import LEAST_FREEDOM_IF_STATED
from geoloc_core.calibration.from_events.findings import sensor_name
from geoloc_core.calibration.from_events.hand_bearings import are_by_hand
from geoloc_core.calibration.from_events.misreadings import in_seconds, misreading
from geoloc_core.calibration.from_events.procedure import Run
from geoloc_core.calibration.from_events.sensor_use import left_out_sensors, sensor_use
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.registry.discovery import registry

FREE_CLOCKS = "If the clocks run free, tie them together first with geoloc calibrate."

# Arrivals at one sensor while a signal crosses the array: enough to blame for a run that fails,
# and enough to mention in one that does not.
_CROWDED, _VERY_CROWDED = 40, 60
# A share of rows that outliers alone seldom make.
_UNFIT = 0.15
_LEAST_LONE, _MOST_NAMED = 4, 5
_FEW_SENSORS = " With few sensors an emitter looks like clutter: give --count, or an event column."


def diagnose(run: Run, estimator: Estimator, names: Array, learning: bool) -> list[str]:
    """`names` are the sensors'. `learning` says whether self-calibration was on."""
    problem, fixes = run.problem, run.fixes
    notes = [
        f"{estimator.name} does not use --{name}."
        for name, given in problem.knowledge().items()
        if given and name not in estimator.uses() and (name, problem.count) != ("count", 1)
    ]
    complaint = _complaint(run)
    misread = run.misreading or (misreading(problem) if complaint else None)
    remedy = misread.words(names) if misread else None
    if complaint:
        notes.append(f"{complaint} {_advice(run, remedy, learning)}")
    notes += _of_scraps(problem, fixes) + _of_sensors(problem, fixes, names) + _of_mirrors(fixes)
    if run.allows_for_hands and not run.model:
        notes.append("The calibration is of bearings taken by hand, so the ellipses are widened.")
    if learning and _has_unchecked_hand_bearings(run):
        notes.append(
            "Bearings taken by hand agree better than they aim, so these cannot confirm --sigma. "
            "If it is a guess, leave it out, and the ellipses will allow for that."
        )
    tracker = None if estimator.follows_motion() else _tracker(problem)
    if tracker and not remedy and seems_to_move(problem, fixes):
        notes.append(
            "These rows span a time, and do not fit emitters that are still. "
            f"If they move, use -m {tracker}."
        )
    if estimator.abilities.tracks and len(fixes) > 1 and np.isnan(fixes.time).all():
        notes.append("The rows have no times, so their fixes make no tracks. Add a time column.")
    return notes if problem.labelled else notes + _of_windows(problem, fixes, tracker)


def _has_unchecked_hand_bearings(run: Run) -> bool:
    """Whether the stated sigma was believed, where there are rows enough to do without it."""
    enough = run.misfit.freedom >= LEAST_FREEDOM_IF_STATED and not run.is_wrong
    return enough and not run.allows_for_hands and are_by_hand(run.problem)


def _tracker(problem: Problem) -> str | None:
    able = (e for e in registry().estimators.values() if e.abilities.tracks)
    return next((e.name for e in able if not e.abilities.objection(problem)), None)


def seems_to_move(problem: Problem, fixes: Fixes) -> bool:
    """Whether the groups that were measured at several times fit no emitter that stays put."""
    if problem.clock is not None or np.isnan(problem.time).all():
        return False
    whole = _durations(problem.group, problem.time)
    if not (spanning := whole > 0).any():
        return False
    unfit = np.append(np.isin(fixes.status, ("poor_fit", "failed")), True)[fixes.assignment]
    if problem.labelled:
        return bool(unfit[spanning].mean() > _UNFIT)
    # Unlabelled, it is fitted as several, each for a part of the time; or not at all.
    fleeting = _durations(fixes.assignment + 1, problem.time) < whole / 2
    return bool((unfit | fleeting)[spanning].mean() > 0.5)


def _durations(numbers: Array, times: Array) -> Array:
    """For each row, how long those with its number last."""
    return -least_by(numbers, -times) - least_by(numbers, times)


def _complaint(run: Run) -> str | None:
    problem, (judged, bad, *_) = run.problem, run.misfit
    noise = "the learned noise" if run.model else "the stated noise"
    # One wild row in one event says nothing about the settings.
    many = 3 * bad > judged and (bad > 2 or "ok" not in run.fixes.status)
    if run.has_gross_fault:
        complaint = "The events fit only another geometry than the stated one"
    elif many and (run.is_wrong or (problem.labelled and not run.model)):
        complaint = f"{bad} of {judged} events do not fit {noise}"
    elif run.is_wrong:
        complaint = f"The residuals are {run.misfit.ratio:.1f} times {noise}"
    else:
        return None
    return f"{complaint}{', so no fix is ok' if run.is_wrong else ''}."


def _advice(run: Run, remedy: str | None, learning: bool) -> str:
    if run.has_gross_fault:
        return remedy or "Check the sensors' positions for swapped names, rows or columns."
    advice = remedy or f"Check {_suspects(run.problem)}."
    if run.is_wrong and not learning:
        return f"{advice} Or let --self-calibrate auto learn what is wrong."
    if run.is_wrong and not remedy and run.problem.clock is not None:
        return f"{advice} {FREE_CLOCKS}"
    return advice


def _suspects(problem: Problem) -> str:
    names = {name for kind in problem.measurements for name in kind.parameters}
    found = [f"--{name}" for name in ("speed", "carrier") if name in names]
    if in_seconds(problem).any():
        found += ["the times' unit", "the clocks"]
    if problem.has_region:
        found.append("--region")
    return ", ".join([*found, "the positions and --sigma"])


def _of_scraps(problem: Problem, fixes: Fixes) -> list[str]:
    """Clocks that are far apart break each of an emitter's pings into single rows."""
    if not problem.labelled or problem.clock is None:
        return []
    sizes = np.bincount(problem.group)
    lone = np.count_nonzero(sizes == 1)
    if lone < _LEAST_LONE or 2 * lone < len(problem) or 2 * (fixes.status == "ok").sum() > lone:
        return []
    return [f"{lone} of {len(problem)} rows are alone in their event. {FREE_CLOCKS}"]


def _of_sensors(problem: Problem, fixes: Fixes, names: Array) -> list[str]:
    if not len(left_out := left_out_sensors(problem, fixes)):
        return []
    rows, used = sensor_use(problem, fixes)
    which = [
        f"{sensor_name(s, names)} ({used[s]} of {rows[s]} rows used)"
        for s in left_out[:_MOST_NAMED]
    ]
    more = f" and {len(left_out) - _MOST_NAMED} more" if len(left_out) > _MOST_NAMED else ""
    cure = "Check its place, and its clock or compass."
    return [f"Left out of most events: {', '.join(which)}{more}. {cure}"]


def _of_mirrors(fixes: Fixes) -> list[str]:
    located = np.count_nonzero(fixes.status != "failed")
    if fixes.covariance.shape[1] < 3 or not located:
        return []
    rise = np.abs(fixes.alternative - fixes.position)[:, 2] > np.sqrt(fixes.covariance[:, 2, 2])
    if 2 * np.count_nonzero(rise & (fixes.status == "ambiguous")) <= located:
        return []
    return [
        "Most fixes have a mirror image on the other side of this flat array. "
        "Say which is meant with --side above or --side below."
    ]


def _of_windows(problem: Problem, fixes: Fixes, tracker: str | None) -> list[str]:
    notes = []
    share = np.mean(fixes.assignment >= 0)
    rate = _arrival_rate(problem)
    crowd = rate and rate * problem.arrival_span
    if share < 0.5 and crowd > _CROWDED:
        notes.append(
            f"Only {share:.0%} of the rows belong to a fix. They are too crowded to tell apart: "
            f"{rate:.3g} arrivals a second at each sensor, or {crowd:.0f} "
            "while a signal crosses the array. It would help to add an emitter or event column, "
            "to keep only the strongest arrivals or one band, or to time them more precisely."
            + f" If the same emitters sound again and again, use -m {tracker}."
            * bool(tracker)
        )
    elif tracker and crowd > _VERY_CROWDED:
        notes.append(
            f"The rows are crowded: {crowd:.0f} arrivals at each sensor while a signal crosses "
            f"the array. If the same emitters sound again and again, -m {tracker} does better."
        )
    elif share < 0.1:
        notes.append(
            f"Only {share:.0%} of the rows belong to a fix. If more should, "
            f"check {_suspects(problem)}.{_FEW_SENSORS if problem.count is None else ''}"
        )
    windows = np.unique(problem.group)
    found = np.bincount(fixes.group, minlength=windows[-1] + 1)[windows]
    if problem.count is not None and (short := (found < problem.count).sum()):
        notes.append(f"{short} of {len(windows)} windows gave fewer fixes than --count.")
    return notes


def _arrival_rate(problem: Problem) -> float:
    """At one sensor, a second, in the largest window. Zero if that is shorter than a crossing."""
    if problem.clock is None:
        return 0.0
    rows = np.flatnonzero(problem.group == np.bincount(problem.group).argmax())
    duration = np.ptp(np.nan_to_num(problem.values[rows, problem.clock]))
    return (
        len(rows) / len(set(problem.sensor[rows])) / duration
        if duration > problem.arrival_span
        else 0.0
    )
