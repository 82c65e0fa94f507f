"""From seeds to tracks: a short trial for each, then the convincing ones to their ends."""

from itertools import product

import numpy as np
from attrs import evolve

from geoloc_core import Array
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitted, Fitter
from geoloc_track.probes import Found, Probes, least_noise, run
from geoloc_track.tracks import Tracks

# A seed is tried at each mean interval, in spacings of the rows, and each stride: how far it may
# go in one, in its own errors.
_INTERVALS, _STRIDES = (1.5, 10, 50), (8, 64, 512)
# In a gate that holds more rows than this at each sensor, something always fits.
_ROWS_IN_A_STRIDE = 2
# The share of its speed by which an emitter's velocity changes in one interval, at first.
_AGILITY = 0.25
# The greatest usual speed, as a share of the signal's.
_MACH = 0.2
_TRIAL_EMISSIONS = 7
# Mean intervals without an emission that end a trial, and a track.
_TRIAL_PATIENCE, PATIENCE = 3.2, 8.0
# Log odds that a trial's links must have, apart from its seed's.
_LINKED = 5.0
# The stretch ahead may be wilder than the one behind by this much, in q.
_CAUTION = 4.0


def guesses(detections: Detections, known: Tracks, thorough: bool) -> Array:
    """Mean intervals and strides to try. Other emitters are much like those that are known."""
    intervals = [detections.spacing * spacings for spacings in _INTERVALS[: 2 + thorough]]
    if len(known):
        usual = float(np.median(np.nan_to_num(known.intervals, nan=intervals[0])))
        intervals = [usual, *(intervals if thorough else [])]
    most = np.inf if detections.in_scans else _ROWS_IN_A_STRIDE * detections.spacing
    strides = [stride for stride in _STRIDES if stride * detections.precision < most]
    return np.array(list(product(intervals, strides or _STRIDES[:1])))


def trials(
    detections: Detections,
    fitter: Fitter,
    seeds: Found,
    probes: Probes,
    guesses: Array,
) -> Tracks:
    """The beginnings of tracks that pass, best first. No two share a row.

    Each seed is tried with each of the `guesses`: a mean interval, and a stride.
    """
    dims, count = fitter.problem.dims, len(probes)
    seed = np.arange(count).repeat(len(guesses))
    probes = probes.take(seed)
    probes.interval, strides = np.tile(guesses, (count, 1)).T.copy()
    errors = np.sqrt(np.linalg.eigvalsh(probes.covariance[:, :dims, :dims])[:, 0].clip(0))
    speeds = np.minimum(strides * errors, fitter.scales(probes.point) / 4) / probes.interval
    if detections.rows.span:
        speeds = np.minimum(speeds, _MACH * fitter.size / detections.rows.span)
    speeds = np.full(len(seed), fitter.top_speed / 2) if fitter.top_speed else speeds
    probes.covariance[:, :, dims:] = probes.covariance[:, dims:] = 0
    probes.covariance[:, dims:, dims:] = speeds[:, None, None] ** 2 * np.eye(dims)
    probes.noise[:] = fitter.noise or ((_AGILITY * speeds) ** 2 / probes.interval)[:, None]
    # Toward the middle of the recording, where there is room.
    probes.direction = np.where(probes.time < np.mean(detections.duration), 1, -1)
    probes.until = np.inf * probes.direction
    first = seeds.take(seed)._replace(probe=np.arange(len(seed)), noise=probes.noise.copy())
    found = run(detections, fitter, probes, patience=_TRIAL_PATIENCE, most=_TRIAL_EMISSIONS)

    links = np.bincount(found.probe, found.score, len(seed)) - np.log(len(guesses))
    scores = np.where(links > _LINKED, first.score + links, -np.inf)
    # The rows that it explains count too, or a ghost made of a few of them could come first.
    found = Found.join([first._replace(velocity=probes.velocity), found])
    rank = np.bincount(found.probe, (found.rows >= 0).sum(axis=1)) + scores
    return best_first(detections, found, np.where(scores > detections.threshold, rank, -np.inf))


def best_first(detections: Detections, found: Found, scores: Array) -> Tracks:
    """A track for each probe with a finite score, unless better ones have many of its rows."""
    found = found.take(np.argsort(found.probe, kind="stable"))
    edges = np.searchsorted(found.probe, np.arange(len(scores) + 1))
    taken, track = np.append(detections.rows.taken, False), np.full(len(scores), -1)
    for place, probe in enumerate(np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]):
        rows = found.rows[edges[probe] : edges[probe + 1]]
        if 5 * taken[rows].sum() < (rows >= 0).sum():
            rows[taken[rows]] = -1
            taken[rows[rows >= 0]], track[probe] = True, place
    found = found.take(track[found.probe] >= 0)
    return tracks_of(detections, found, track[found.probe]).in_order()


def tracks_of(detections: Detections, found: Found, track: Array) -> Tracks:
    """A row that several emissions picked goes to the likeliest."""
    owner = np.full(len(detections.problem), -1)
    order = np.argsort(found.score, kind="stable")
    emission, slot = np.nonzero(found.rows[order] >= 0)
    owner[found.rows[order[emission], slot]] = order[emission]
    parts = {name: getattr(found, name) for name in ("time", "point", "velocity", "noise")}
    return Tracks(track=track, owner=owner, **parts).without_empty()


def probes_at(
    detections: Detections, fitted: Fitted, emissions: Array, direction: Array, caution: float
) -> Probes:
    """Probes that set out from these emissions of fitted tracks, with `caution` times their q."""
    tracks, values = fitted.tracks, fitted.values
    track, covariance = tracks.track[emissions], fitted.smoothed.covariance[emissions]
    interval = np.nan_to_num(tracks.intervals, nan=detections.spacing)[track]
    scan = np.zeros(len(tracks), dtype=np.int64)
    scan[values.owner] = detections.scan[values.rows]
    noise = np.maximum(caution * tracks.noise[emissions], least_noise(covariance, interval))
    pd = (
        np.zeros((len(emissions), 0))
        if detections.in_scans
        else pd_of(detections, tracks)[emissions]
    )
    return Probes(
        time=tracks.time[emissions],
        point=tracks.point[emissions],
        velocity=tracks.velocity[emissions],
        covariance=2 * covariance,
        noise=noise,
        interval=interval,
        pd=pd,
        last=np.full(pd.shape, -1),
        scan=scan[emissions],
        direction=direction,
        until=np.inf * direction,
    )


def pd_of(detections: Detections, tracks: Tracks, reach: int = 8) -> Array:
    """Shape (emissions, slots): how often each channel heard the emissions around each."""
    heard = np.zeros((len(tracks), len(detections.untimed)))
    rows, index = np.flatnonzero(tracks.owner >= 0), np.arange(len(tracks))
    heard[tracks.owner[rows], detections.slot[rows]] = 1
    counts = tracks.nearby_sums(np.ones(len(tracks)), index, reach)[:, None]
    return ((tracks.nearby_sums(heard, index, reach) + 1) / (counts + 1.5)).clip(0.03, 0.95)


def grown(detections: Detections, fitter: Fitter, beginnings: Tracks) -> Tracks:
    """Each in turn, to both its ends. One whose rows an earlier track reached is that track."""
    fitted = fitter.fit(beginnings, 2, "kept")
    tracks, taken = fitted.tracks, detections.rows.taken
    ends = np.column_stack([tracks.first, tracks.last]).ravel()
    probes = probes_at(detections, fitted, ends, np.tile([-1, 1], len(tracks.first)), 1.0)
    rows = np.flatnonzero(tracks.owner >= 0)
    rows = rows[np.argsort(tracks.owner[rows], kind="stable")]
    owner, found = np.full(len(taken), -1), []
    for track, own in enumerate(
        np.split(rows, np.searchsorted(tracks.owner[rows], tracks.first[1:]))
    ):
        if 3 * taken[own].sum() > len(own):
            continue
        own = own[~taken[own]]
        taken[own], owner[own] = True, tracks.owner[own]
        more = run(
            detections, fitter, probes.take(2 * track + np.arange(2)), patience=PATIENCE, claim=True
        )
        found.append(more._replace(probe=np.full(len(more.probe), track)))
    more = Found.join(found)
    return (
        (evolve(tracks, owner=owner) + tracks_of(detections, more, more.probe))
        .without_empty()
        .in_order()
    )


def filled(detections: Detections, fitter: Fitter, fitted: Fitted, shortest: float) -> Tracks:
    """With the emissions beyond the ends, and in gaps of over `shortest` usual intervals."""
    tracks = fitted.tracks
    emissions = np.append(np.arange(len(tracks)), tracks.first)
    probes = probes_at(
        detections,
        fitted,
        emissions,
        np.where(np.arange(len(emissions)) < len(tracks), 1, -1),
        _CAUTION,
    )
    inner = np.flatnonzero(~np.isnan(tracks.gaps))
    probes.until[inner - 1] = tracks.time[inner]
    roomy = np.ones(len(probes), dtype=bool)
    roomy[inner - 1] = tracks.gaps[inner] > shortest * probes.interval[inner]
    emissions, probes = emissions[roomy], probes.take(roomy)
    found = run(detections, fitter, probes, patience=PATIENCE, claim=True)
    return (tracks + tracks_of(detections, found, tracks.track[emissions[found.probe]])).in_order()
