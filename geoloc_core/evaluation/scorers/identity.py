"""Whether tracks keep to their emitters (Bernardin and Stiefelhagen's CLEAR MOT counts)."""

import numpy as np

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.interfaces.scorer import Outcome, Scorer


class IdentitySwitches(Scorer):
    """How often an emitter is found by another track than last time, in each run."""

    name = "identity_switches"

    def samples(self, outcome: Outcome) -> Array:
        histories = _histories(outcome)
        switches = sum(np.count_nonzero(np.diff(tracks[tracks > 0])) for tracks in histories)
        return np.array([switches] if histories else [])


class Fragments(Scorer):
    """How often an emitter is lost and later found again, in each run."""

    name = "fragments"

    def samples(self, outcome: Outcome) -> Array:
        histories = _histories(outcome)
        gaps = sum(np.count_nonzero(np.diff(np.flatnonzero(tracks)) > 1) for tracks in histories)
        return np.array([gaps] if histories else [])


class FalseTracks(Scorer):
    """Tracks in which most fixes found no emitter, in each run."""

    name = "false_tracks"

    def samples(self, outcome: Outcome) -> Array:
        if (tracks := outcome.fix_tracks) is None:
            return np.empty(0)
        fixes = np.bincount(tracks)
        paired = np.bincount(tracks[outcome.fix_index], minlength=len(fixes))
        return np.array([np.count_nonzero((2 * paired < fixes)[1:])])


def _histories(outcome: Outcome) -> list[Array]:
    """For each emitter, the track that found each of its truths, or 0."""
    if outcome.truth_emitters is None or outcome.fix_tracks is None:
        return []
    found_by = np.zeros(len(outcome.truth_emitters), dtype=np.int64)
    found_by[outcome.truth_index] = outcome.fix_tracks[outcome.fix_index]
    order, first, _ = group_by(outcome.truth_emitters)
    return np.split(found_by[order], first[1:])
