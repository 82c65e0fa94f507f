"""Finding tracks in unlabelled rows: seed, try, grow, and again among the rows that are left."""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Array
from geoloc_track.detections import Detections
from geoloc_track.echoes import without_echoes
from geoloc_track.fitting import Fitted, Fitter, Learning
from geoloc_track.growth import best_first, filled, grown, guesses, trials
from geoloc_track.linking import joined
from geoloc_track.meetings import relinked
from geoloc_track.reassignment import reassigned, straightened
from geoloc_track.seeds import find_seeds
from geoloc_track.tracks import Tracks

# Minimal sets to try for each free row: at first, and once that finds nothing.
_EFFORT, _MOST_EFFORT = 2, 8
# Free rows for each seed that gets a trial.
_ROWS_A_SEED, _LEAST_SEEDS = 150, 40
# Times as many, while most rows are unexplained: with few sensors, real seeds do not stand out.
_FEW_SENSORS = 15
_ROUNDS = 40
# In usual intervals: a gap in which an emission was probably passed over.
_SKIPPED = 1.4
# An emission below this share of its track's usual score is sought again.
_WEAK = 0.5
# Emissions that make a track, and one that can spare its ends.
_LEAST_EMISSIONS, _LEAST_TO_TRIM = 3, 6
# A track is doubtful below this share of a good emission's merit, in which a value is worth as much
# as one at the edge of a gate costs.
_DOUBTFUL, _VALUE, _CHALLENGES = 0.75, 4.0, 2
_STIFF_STEPS = 6
# Among this many emissions in tracks, one that stands alone is likelier a stray of theirs.
_MANY_TRACKED = 50


def find_tracks(fitter: Fitter) -> tuple[Array, Array]:
    """Each emission's track, and each row's emission or -1, for a recording with one origin."""
    detections, rng = Detections(fitter.problem), np.random.default_rng(fitter.problem.seed)
    tracks = _Search(detections, evolve(fitter, problem=detections.problem), rng).run()
    owner = np.empty(len(fitter.problem), dtype=np.int64)
    owner[detections.order] = tracks.owner
    return tracks.track, owner


@frozen(eq=False)
class _Search:
    detections: Detections
    fitter: Fitter
    rng: np.random.Generator

    def run(self) -> Tracks:
        detections, tracks = self.detections, Tracks.none(self.detections.problem)
        if spans_a_time := np.ptp(detections.duration) > 0:
            tracks = self._challenged(self._searched(tracks))
        if not detections.problem.labelled:
            tracks = self._with_lone_events(tracks)
        if len(tracks) and spans_a_time:
            tracks = joined(detections, self.fitter, self.fitter.fit(tracks, 2), tracks.track)
        tracks = tracks.split(tracks.sizes[tracks.track] < _LEAST_EMISSIONS)
        lone = tracks.sizes[tracks.track] == 1
        if _MANY_TRACKED * lone.sum() < len(tracks):
            tracks = tracks.take(~lone).in_order()
        return without_echoes(detections, tracks)

    def _searched(self, tracks: Tracks) -> Tracks:
        """These tracks, and all that can be found among the other rows."""
        detections, fitter = self.detections, self.fitter
        tracks, effort = self._claimed(tracks), _EFFORT
        for _ in range(_ROUNDS):
            if len(beginnings := self._beginnings(tracks, effort)):
                new = grown(detections, fitter, beginnings)
                detections.learn_clutter()
                new = filled(detections, fitter, fitter.fit(new, 2), _SKIPPED)
                tracks = self._claimed(tracks.beside(new))
            elif effort == _MOST_EFFORT:
                break
            else:
                effort = _MOST_EFFORT
        tracks = self._polished(tracks)
        return self._claimed(tracks.take(tracks.sizes[tracks.track] >= _LEAST_EMISSIONS).in_order())

    def _beginnings(self, known: Tracks, effort: int) -> Tracks:
        detections, thorough = self.detections, effort == _MOST_EFFORT
        most = max(int((~detections.rows.taken).sum()) // _ROWS_A_SEED, _LEAST_SEEDS)
        if thorough and detections.rows.taken.mean() < 0.5:
            most *= _FEW_SENSORS
        if seeds := find_seeds(detections, self.fitter, effort, most, self.rng):
            return trials(detections, self.fitter, *seeds, guesses(detections, known, thorough))
        return Tracks.none(detections.problem)

    def _polished(self, tracks: Tracks) -> Tracks:
        detections, fitter = self.detections, self.fitter
        relink, reassign = partial(relinked, detections, fitter), partial(reassigned, detections)
        # Each stage follows a fit of so many steps.
        stages: list[tuple[int, Learning, Callable[[Fitted], Tracks]]] = [
            (3, "local", relink),
            (_STIFF_STEPS, "stiff", straightened),
            # Weak emissions, and the ends, are sought again now that the clutter is thin.
            (2, "local", lambda fitted: _without_ends(reassign(fitted, _WEAK))),
            (1, "local", lambda fitted: filled(detections, fitter, fitted, 0.0)),
        ]
        stages += [*stages, (3, "local", reassign), (1, "local", relink)]
        for steps, noise, stage in stages:
            if len(tracks):
                tracks = stage(fitter.fit(self._claimed(tracks), steps, noise))
        return tracks

    def _challenged(self, tracks: Tracks) -> Tracks:
        """A track that explains less than the rest may be a mixture of two, and is sought anew."""
        merits = self._merits(tracks)
        for _ in range(_CHALLENGES if len(tracks) else 0):
            good = np.median(merits[merits >= np.median(merits)])
            weak = np.bincount(tracks.track, merits) / tracks.sizes < _DOUBTFUL * good
            if not weak.any():
                break
            other = self._searched(tracks.take(~weak[tracks.track]).in_order())
            if (rival := self._merits(other)).sum() <= merits.sum() + self.detections.threshold:
                break
            tracks, merits = other, rival
        return self._claimed(tracks)

    def _merits(self, tracks: Tracks) -> Array:
        """For each emission, a rough log-likelihood ratio that does not depend on the clutter."""
        if not len(tracks):
            return np.empty(0)
        fitted = self.fitter.fit(tracks, 2)
        return _VALUE * fitted.values.by_emission(1 - fitted.leverages) - fitted.costs / 2

    def _with_lone_events(self, tracks: Tracks) -> Tracks:
        """And the events that are convincing by themselves, but in no track."""
        detections, every = self.detections, len(self.detections.problem)
        for _ in range(_ROUNDS):
            if not (found := find_seeds(detections, self.fitter, _MOST_EFFORT, every, self.rng)):
                break
            seeds = found[0]._replace(probe=np.arange(len(found[1])))
            scores = np.where(seeds.score > detections.threshold, seeds.score, -np.inf)
            if not len(lone := best_first(detections, seeds, scores)):
                break
            tracks = tracks.beside(lone)
            detections.rows.taken[:] = tracks.owner >= 0
        return tracks.in_order()

    def _claimed(self, tracks: Tracks) -> Tracks:
        self.detections.rows.taken[:] = tracks.owner >= 0
        self.detections.learn_clutter()
        return tracks


def _without_ends(tracks: Tracks) -> Tracks:
    ends = np.append(tracks.first, tracks.last)[np.tile(tracks.sizes > _LEAST_TO_TRIM, 2)]
    return tracks.take(np.setdiff1d(np.arange(len(tracks)), ends)).in_order()
