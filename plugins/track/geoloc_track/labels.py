"""Which rows make an emission, and which emissions an emitter: as given, or else as found."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core import Array, Problem
from geoloc_core.numerics import make_fixes
from geoloc_track.fitting import Fitter
from geoloc_track.model import free_clock, moments
from geoloc_track.tracks import medians
from geoloc_track.unlabelled import find_tracks

# The share of an emitter's rows that repeat a sensor within an event, past which those events may
# each be several pings; and the share that regrouping must then explain.
_REPEATS, _EXPLAINED = 0.25, 0.6
_SAMPLE = 40


class Labels(NamedTuple):
    emitter: Array
    """Of each emission."""
    owner: Array
    """Each row's emission, or -1."""


def recordings(problem: Problem) -> list[Array]:
    """Unlabelled windows that follow one another in time are one recording; others are apart."""
    if problem.labelled:
        return [np.arange(len(problem))]
    windows, times = problem.groups(), moments(problem) + (problem.origin - problem.origin.min())
    spans = np.array(
        [(np.fmin.reduce(times[rows]), np.fmax.reduce(times[rows])) for rows in windows]
    )
    spans = spans[np.argsort(spans[:, 0])]
    return [np.arange(len(problem))] if (spans[1:, 0] > spans[:-1, 1]).all() else windows


def as_given(problem: Problem) -> Labels:
    """An event is one emission; but if it has no arrival times, each of its times is one."""
    timed = np.zeros(len(problem), dtype=bool)
    if (clock := free_clock(problem)) is not None:
        timed = np.bincount(problem.group, ~np.isnan(problem.values[:, clock]))[problem.group] > 0
    moment = np.unique(np.where(timed, np.nan, problem.time), return_inverse=True)[1]
    keys = problem.group * (moment.max() + 1) + moment
    _, first, owner = np.unique(keys, return_index=True, return_inverse=True)
    emitter = np.full(len(problem), -1) if problem.emitter is None else problem.emitter
    emitter = np.where(emitter < 0, emitter.max() + 1 + problem.group, emitter)[first]
    # What has no time can be in no track.
    dateless = (~timed & np.isnan(problem.time))[first]
    return Labels(np.where(dateless, emitter.max() + 1 + np.arange(len(first)), emitter), owner)


def of_one_emitter(problem: Problem) -> Labels:
    return as_given(evolve(problem, emitter=np.zeros(len(problem), dtype=np.int64)))


def needs_linking(problem: Problem, labels: Labels) -> bool:
    """Whether the events are single emissions, with times, of emitters that are not known."""
    unnamed = problem.emitter is None or bool((problem.emitter < 0).all())
    single = 1 < len(labels.emitter) == len(np.unique(problem.group))
    return unnamed and single and not np.isnan(moments(problem)).any()


def linked(fitter: Fitter, labels: Labels) -> Labels:
    """Each event goes with the track that took its rows, or else stays alone."""
    track, owner = find_tracks(fitter)
    emitter, rows = len(track) + np.arange(len(labels.emitter)), np.flatnonzero(owner >= 0)
    emitter[labels.owner[rows]] = track[owner[rows]]
    return Labels(emitter, labels.owner)


def fast_emitters(problem: Problem, labels: Labels) -> Array:
    """Those whose pings overlap at the sensors, so that no silence could cut them into events."""
    if (clock := free_clock(problem)) is None or problem.emitter is None:
        return np.empty(0, dtype=np.int64)
    rows = np.flatnonzero(~np.isnan(problem.values[:, clock]))
    looks = labels.owner[rows] * (problem.sensor.max() + 1) + problem.sensor[rows]
    emitter = labels.emitter[labels.owner[rows]]
    distinct = np.bincount(emitter[np.unique(looks, return_index=True)[1]])
    fast = distinct < (1 - _REPEATS) * np.bincount(emitter)
    # Cut at their longest pauses, such rows make events of the right size that fit no position.
    times = problem.values[rows, clock] + (problem.origin[rows] - problem.origin.min())
    order = np.lexsort((times, emitter))
    between = (np.diff(labels.owner[rows[order]]) != 0) & (np.diff(emitter[order]) == 0)
    pauses = medians(emitter[order][1:][between], np.diff(times[order])[between], len(fast))
    for one in np.flatnonzero(~fast & (pauses < problem.arrival_span)):
        own = np.flatnonzero(np.isin(labels.owner, np.flatnonzero(labels.emitter == one)[:_SAMPLE]))
        events = problem.take(own)
        fixes = [make_fixes(events, members) for members in events.batches()]
        tested = np.concatenate([f.status[f.used > problem.dims + 1] for f in fixes])
        fast[one] = 2 * np.count_nonzero(tested == "ok") <= len(tested)
    return np.flatnonzero(fast)


def regrouped(fitter: Fitter, labels: Labels, emitters: Array) -> Labels:
    """With the pings of these emitters found afresh, each among its own rows."""
    problem, emitter, owner = fitter.problem, labels.emitter, labels.owner.copy()
    own_emitter = labels.emitter[labels.owner]
    for one in emitters:
        rows = np.flatnonzero(own_emitter == one)
        track, found = find_tracks(
            evolve(fitter, problem=evolve(problem.take(rows), labelled=False))
        )
        if np.mean(found >= 0) > _EXPLAINED:
            owner[rows] = np.where(found < 0, -1, found + len(emitter))
            emitter = np.append(emitter, np.full(len(track), one))
    used = np.unique(owner[owner >= 0])
    return Labels(emitter[used], np.where(owner < 0, -1, np.searchsorted(used, owner)))
