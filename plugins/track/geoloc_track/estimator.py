"""The `track` estimator."""

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Abilities, Estimator, Fixes, Problem, option
from geoloc_core.numerics import join_tracks
from geoloc_track import labels
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.labelled import follow
from geoloc_track.model import free_clock
from geoloc_track.reporting import fixes_of, no_tracks
from geoloc_track.unlabelled import find_tracks


@frozen(kw_only=True)
class Track(Estimator):
    """Tracks of moving emitters from raw rows, labelled or not."""

    name = "track"
    abilities = Abilities(
        unlabelled=True, streams=True, tracks=True, clutter=True, uses=("region",), priority=-10
    )

    acceleration: float | None = option(
        None, "How the velocity wanders, in m/s per √s. By default it is learned.", above=0
    )
    top_speed: float | None = option(
        None, "The greatest likely speed, in m/s. By default it is learned.", above=0
    )
    max_gap: float | None = option(
        None, "The longest silence within a track, in seconds. By default it is learned.", above=0
    )
    cadence: bool = option(True, "Use an emitter's interval, where the rows show it to be steady.")

    def solve(self, problem: Problem) -> Fixes:
        parts = []
        for rows in labels.recordings(problem):
            part = problem.take(rows)
            fixes = self._labelled(part) if problem.labelled else self._unlabelled(part)
            # Each fix counts from its own group's origin, whatever it was fitted from.
            groups, first = np.unique(part.group, return_index=True)
            origin = part.origin[first][np.searchsorted(groups, fixes.group)]
            parts.append(
                (rows, evolve(fixes, origin=origin, time=fixes.time + (fixes.origin - origin)))
            )
        return join_tracks(problem, parts)

    def _labelled(self, problem: Problem) -> Fixes:
        given = labels.as_given(problem)
        if labels.needs_linking(problem, given) and problem.count == 1:
            given = labels.of_one_emitter(problem)
        elif labels.needs_linking(problem, given):
            given = labels.linked(self._fitter(problem.with_one_origin()), given)
        elif len(fast := labels.fast_emitters(problem, given)):
            problem = problem.with_one_origin()
            given = labels.regrouped(self._fitter(problem), given, fast)
        return self._fit(problem, given)[0]

    def _unlabelled(self, problem: Problem) -> Fixes:
        problem = problem.with_one_origin()
        found = labels.Labels(*find_tracks(self._fitter(problem)))
        # A scan may be too little to seed a track, as one difference is. One emitter needs none.
        scans = free_clock(problem) is None and np.ptp(problem.time) > 0
        if scans and (np.mean(found.owner >= 0) < 0.5 or problem.count == 1):
            fixes, fitted = self._fit(problem, labels.of_one_emitter(problem))
            is_better = (fixes.assignment >= 0).sum() > (found.owner >= 0).sum()
            if is_better and (problem.count == 1 or _is_one_emitter(fixes, fitted)):
                return fixes
        return self._fit(problem, found)[0] if len(found.emitter) else no_tracks(problem)

    def _fit(self, problem: Problem, given: labels.Labels) -> tuple[Fixes, Fitted]:
        fitter = self._fitter(problem)
        fitted, alternative = follow(fitter, given.emitter, given.owner, self.max_gap, self.cadence)
        return fixes_of(fitter, fitted, alternative), fitted

    def _fitter(self, problem: Problem) -> Fitter:
        return Fitter.of(problem, self.acceleration, self.top_speed)


def _is_one_emitter(fixes: Fixes, fitted: Fitted) -> bool:
    """A path that may turn freely fits anything, so most rows must fit with freedom to spare."""
    unknowns = np.minimum(fixes.used, fixes.covariance.shape[1]).sum()
    stiff = fitted.smoothed.freedom.sum() < unknowns / 2
    return bool(
        stiff and np.mean(fixes.status == "ok") > 0.5 and np.mean(fixes.assignment >= 0) > 0.8
    )
