"""Which onsets are one impulse.

Of all the proposals, alone or with their repeats, those that share no onset and have the highest
total score are chosen. One that something else explains nearly as well is dropped. So is one that
no longer beats clutter once the onsets that are left over have shown how much there is, as in rain.
"""

from collections.abc import Iterator

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.events import Event, same_place
from geoloc_core.signals.audio.evidence import (
    LOCAL,
    ODDS,
    clutter_rates,
    scored_proposals,
    with_repeats,
)
from geoloc_core.signals.audio.geometry import Geometry
from geoloc_core.signals.audio.onsets import LEAST_RISE_DB, Onsets
from geoloc_core.signals.audio.packing import Packing
from geoloc_core.signals.audio.spectrogram import Spectrogram

# The usual share of local onsets counts as much as this many that were seen.
_PRIOR_ONSETS = 1


def associate(onsets: Onsets, spectrogram: Spectrogram, geometry: Geometry) -> list[Event]:
    clutter, rate = clutter_rates(onsets, geometry)
    free, kept = np.ones(len(onsets.time), bool), []
    # Where two impulses reach a sensor together, only one can have the onset. The other comes next.
    for _ in range(2):
        left = np.flatnonzero(free)
        choices = _choose(onsets.take(left), clutter[left], rate[left], spectrogram, geometry)
        for rows, place, score, margin in choices:
            rows = np.where(rows >= 0, left[rows], -1)
            free[rows[rows >= 0]] = False
            if margin > np.log(ODDS):
                kept.append((rows, place, score))
    events = []
    for rows, place, score in kept:
        own = rows[rows >= 0]
        share = np.maximum(_local_share(onsets, free, own), LOCAL)
        # More of the onsets are clutter than the score assumed, and so fewer are impulses.
        loss = np.log1p((share - LOCAL) * rate[own] / clutter[own]).sum()
        if score - loss + np.log((1 - share.mean()) / (1 - LOCAL)) > np.log(ODDS):
            events += [_event(members, place, onsets, spectrogram) for members in rows]
    return events


def _choose(
    onsets: Onsets, clutter: Array, rate: Array, spectrogram: Spectrogram, geometry: Geometry
) -> Iterator[tuple[Array, Array, float, float]]:
    """Each choice's members (impulses, sensors), place, score, and lead over any rival."""
    if not onsets.clear.any():
        return
    members, places, scores = scored_proposals(onsets, clutter, rate, spectrogram, geometry)
    plans = [(at, own[None], scores[at]) for at, own in enumerate(members)]
    for at, own in enumerate(members):
        rows, gain = with_repeats(own, onsets, clutter, rate, geometry)
        if gain > 0:
            plans.append((at, rows, scores[at] + gain))
    if not plans:
        return
    leaders, sets, totals = zip(*plans, strict=True)
    packing = Packing([rows[rows >= 0] for rows in sets], np.array(totals))
    places = places[list(leaders)]
    for at in packing.chosen:
        alike = same_place(geometry, places[at], places) & packing.overlapping(np.array([at]))
        yield sets[at], places[at], totals[at], packing.margin(at, alike)


def _local_share(onsets: Onsets, free: Array, own: Array) -> Array:
    """For each of `own`, the unexplained share of its sensor's others that are about as clear."""
    peers = onsets.sensor == onsets.sensor[own, None]
    peers &= onsets.rise > onsets.rise[own, None] - LEAST_RISE_DB
    peers[:, own] = False
    unexplained = (peers & free).sum(axis=1) + LOCAL * _PRIOR_ONSETS
    return unexplained / (peers.sum(axis=1) + _PRIOR_ONSETS)


def _event(members: Array, place: Array, onsets: Onsets, spectrogram: Spectrogram) -> Event:
    toa, sigma, strength = (
        np.where(members >= 0, column[members], np.nan)
        for column in (onsets.time, onsets.sigma, onsets.strength)
    )
    return Event(
        toa=toa,
        sigma=sigma,
        strength=strength,
        place=place,
        timing="onset",
        duration=spectrogram.size / spectrogram.rate,
        band=(
            spectrogram.bins.start * spectrogram.resolution,
            spectrogram.bins.stop * spectrogram.resolution,
        ),
    )
