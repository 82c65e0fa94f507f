"""Finding tracks in unlabelled rows: seed, try, grow, and again among the rows that are left."""

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_track.detections import Detections
from geoloc_track.echoes import without_echoes
from geoloc_track.fitting import Fitted, Fitter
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
# Of a track's usual score.
_WEAK = 0.5
_LEAST_EMISSIONS, _LEAST_TO_TRIM = 3, 6
# A track is doubtful below this share of a good emission's merit, in which a value is worth as much
# as one at the edge of a gate costs.
_DOUBTFUL, _VALUE, _CHALLENGES = 0.75, 4.0, 2
_STIFF_STEPS = 6
# Among this many emissions in tracks, one that stands alone is likelier a stray of theirs.
_MANY_TRACKED = 50


def find_tracks(fitter: Fitter) -> tuple[Array, Array]:
    """Each emission's track, and each row's emission or -1, for a recording with one origin."""
    problem = fitter.problem
    detections = Detections(problem)
    fitter, rng = evolve(fitter, problem=detections.problem), np.random.default_rng(problem.seed)
    tracks = Tracks.none(detections.problem)
    if np.ptp(detections.duration):
        tracks = _challenged(
            detections,
            fitter,
            _searched(detections, fitter, tracks, rng),
            rng,
        )
    if not problem.labelled:
        tracks = _with_lone_events(detections, fitter, tracks, rng)
    if len(tracks) and np.ptp(detections.duration):
        tracks = joined(detections, fitter, fitter.fit(tracks, 2), tracks.track)
    tracks = tracks.split(tracks.sizes[tracks.track] < _LEAST_EMISSIONS)
    lone = tracks.sizes[tracks.track] == 1
    if _MANY_TRACKED * lone.sum() < len(tracks):
        tracks = tracks.take(~lone).in_order()
    tracks = without_echoes(detections, tracks)
    owner = np.empty(len(problem), dtype=np.int64)
    owner[detections.order] = tracks.owner
    return tracks.track, owner


def _searched(
    detections: Detections,
    fitter: Fitter,
    tracks: Tracks,
    rng: np.random.Generator,
) -> Tracks:
    """These tracks, and all that can be found among the other rows."""
    tracks, effort = _claimed(detections, tracks), _EFFORT
    for _ in range(_ROUNDS):
        most = max(int((~detections.rows.taken).sum()) // _ROWS_A_SEED, _LEAST_SEEDS)
        if effort == _MOST_EFFORT and detections.rows.taken.mean() < 0.5:
            most *= _FEW_SENSORS
        beginnings = Tracks.none(detections.problem)
        if seeds := find_seeds(detections, fitter, effort, most, rng):
            ladder = guesses(detections, tracks, thorough=effort > _EFFORT)
            beginnings = trials(detections, fitter, *seeds, ladder)
        if len(beginnings):
            new = grown(detections, fitter, beginnings)
            detections.learn_clutter()
            new = filled(detections, fitter, fitter.fit(new, 2), _SKIPPED)
            tracks = _claimed(detections, tracks.beside(new))
        elif effort == _MOST_EFFORT:
            break
        else:
            effort = _MOST_EFFORT
    tracks = _polished(detections, fitter, tracks)
    return _claimed(
        detections, tracks.take(tracks.sizes[tracks.track] >= _LEAST_EMISSIONS).in_order()
    )


def _challenged(
    detections: Detections,
    fitter: Fitter,
    tracks: Tracks,
    rng: np.random.Generator,
) -> Tracks:
    """A track that explains less than the others may be a mixture of two, and is sought afresh."""
    merits = _merits(fitter, tracks)
    for _ in range(_CHALLENGES if len(tracks) else 0):
        means = np.bincount(tracks.track, merits) / tracks.sizes
        if not (weak := means < _DOUBTFUL * np.median(merits[merits >= np.median(merits)])).any():
            break
        strong = tracks.take(~weak[tracks.track]).in_order()
        other = _searched(detections, fitter, strong, rng)
        if (rival := _merits(fitter, other)).sum() <= merits.sum() + detections.threshold:
            break
        tracks, merits = other, rival
    return _claimed(detections, tracks)


def _merits(fitter: Fitter, tracks: Tracks) -> Array:
    """For each emission, a rough log-likelihood ratio that does not depend on the clutter left."""
    if not len(tracks):
        return np.empty(0)
    fitted = fitter.fit(tracks, 2)
    explained = fitted.values.by_emission(1 - fitted.leverages)
    return _VALUE * explained - fitted.costs / 2


def _polished(detections: Detections, fitter: Fitter, tracks: Tracks) -> Tracks:
    def fit(tracks: Tracks, steps: int) -> Fitted:
        return fitter.fit(_claimed(detections, tracks), steps)

    for _ in range(2):
        if not len(tracks):
            break
        tracks = relinked(detections, fitter, fit(tracks, 3))
        tracks = straightened(
            detections, fitter.fit(_claimed(detections, tracks), _STIFF_STEPS, "stiff")
        )
        # Weak emissions, and the ends, are sought again now that the clutter is thin.
        tracks = reassigned(detections, fit(tracks, 2), _WEAK)
        ends = np.append(tracks.first, tracks.last)[np.tile(tracks.sizes > _LEAST_TO_TRIM, 2)]
        if len(tracks := tracks.take(np.setdiff1d(np.arange(len(tracks)), ends)).in_order()):
            tracks = filled(detections, fitter, fit(tracks, 1), 0.0)
    if len(tracks):
        tracks = relinked(detections, fitter, fit(reassigned(detections, fit(tracks, 3)), 1))
    return _claimed(detections, tracks)


def _with_lone_events(
    detections: Detections,
    fitter: Fitter,
    tracks: Tracks,
    rng: np.random.Generator,
) -> Tracks:
    """And the events that are convincing by themselves, but in no track."""
    for _ in range(_ROUNDS):
        if not (
            found := find_seeds(detections, fitter, _MOST_EFFORT, len(detections.problem), rng)
        ):
            break
        seeds = found[0]._replace(probe=np.arange(len(found[1])))
        lone = best_first(
            detections, seeds, np.where(seeds.score > detections.threshold, seeds.score, -np.inf)
        )
        if not len(lone):
            break
        tracks = tracks.beside(lone)
        detections.rows.taken[:] = tracks.owner >= 0
    return tracks.in_order()


def _claimed(detections: Detections, tracks: Tracks) -> Tracks:
    detections.rows.taken[:] = tracks.owner >= 0
    detections.learn_clutter()
    return tracks
