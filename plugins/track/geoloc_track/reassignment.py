"""Sharing the rows out again, all at once, now that the tracks are known.

Growth gives a row to the track that came first. Here each channel of each emission bids its
log-likelihood ratio for every row in its gate, and a matching takes the greatest sum.
"""

import numpy as np
from attrs import evolve
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from geoloc_core import Array
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitted
from geoloc_track.growth import pd_of
from geoloc_track.model import model_at
from geoloc_track.tracks import Tracks, medians

_GATE = 4.0
_MINORITY = 0.4
_BIDS_AT_ONCE = 200
# Log odds against an emission that comes sooner than nearly all others of its track.
_TOO_SOON = 4.0


def straightened(stiff: Fitted) -> Tracks:
    """Without the rows that a stiff fit rejects, where they are a minority of their emission.

    Where one or two sensors decide a direction, a track can follow false rows of theirs for a
    while. A real turn shows at most sensors.
    """
    values, owner = stiff.values, stiff.tracks.owner.copy()
    wild = stiff.squares > _GATE**2 / 2
    few = values.by_emission(wild) < _MINORITY * values.by_emission(np.ones(len(wild)))
    owner[values.row[wild & few[values.emission]]] = -1
    return evolve(stiff.tracks, owner=owner).without_empty().in_order()


def reassigned(detections: Detections, fitted: Fitted, doubt: float = 0.0) -> Tracks:
    """Emissions are dropped if they score under `doubt` times what is usual in their track."""
    problem, rows, tracks = detections.problem, detections.rows, fitted.tracks
    emission, slot, bidder, row = _bids(detections, fitted)
    predicted, slopes = model_at(
        problem, row[:, None], tracks.point[emission], tracks.velocity[emission]
    )
    size = slopes.shape[1]
    covariance = fitted.smoothed.covariance[emission, :size, :size]
    heard = None if detections.in_scans else pd_of(detections, tracks)
    pd = detections.pd if heard is None else heard[emission, slot]
    gains = np.log(pd / (1 - pd)) - rows.log_densities[row]
    for column, kind in enumerate(problem.measurements):
        slope, own = slopes[column, :, :, 0].T, fitted.values.column == column
        variance = rows.variances[row, column] + np.einsum("ni,nij,nj->n", slope, covariance, slope)
        expected = predicted[column, :, 0]
        if problem.free[column]:
            spread = np.full(len(tracks), np.nan)
            spread[fitted.values.emission[own]] = fitted.linear.term_variances[own]
            expected = expected + fitted.values.offsets(fitted.linear, column)[emission]
            variance = variance + spread[emission]
        squares = kind.residual(rows.values[row, column], expected) ** 2 / variance
        terms = np.where(squares < _GATE**2, -(np.log(2 * np.pi * variance) + squares) / 2, -np.inf)
        gains += np.where(np.isnan(rows.values[row, column]), 0.0, terms)

    good = np.flatnonzero(gains > 0)
    won = good[_best_matching(bidder[good], row[good], gains[good])]
    owner = np.full(len(problem), -1)
    owner[row[won]] = emission[won]
    tracks = evolve(tracks, owner=owner)
    if heard is not None:
        scores = np.bincount(emission[won], gains[won], len(tracks)) + np.log1p(-heard).sum(axis=1)
        scores += _timing(detections, tracks)
        usual = medians(tracks.track, scores, len(tracks.first))[tracks.track]
        kept = (scores > doubt * np.maximum(usual, 0)) & (_evidence(detections, fitted, scores) > 0)
        tracks = tracks.take(kept)
    return tracks.without_empty().in_order()


def _evidence(detections: Detections, fitted: Fitted, scores: Array) -> Array:
    """For each emission, its whole track's score, less what was fitted: its turns and its start."""
    tracks, covariance = fitted.tracks, fitted.smoothed.covariance
    net = scores.clip(0) - fitted.smoothed.freedom.sum(axis=1)
    size = np.linalg.norm(np.ptp(detections.rows.places, axis=0))
    errors = np.sqrt(covariance[tracks.first, 0, 0] + covariance[tracks.first, 1, 1])
    start = tracks.velocity.shape[1] * np.log1p(size / errors)
    return (np.bincount(tracks.track, net) - start - detections.threshold)[tracks.track]


def _timing(detections: Detections, tracks: Tracks) -> Array:
    """The log of the chance of an emission just then. One that comes too soon is less likely."""
    intervals = np.nan_to_num(tracks.intervals, nan=detections.spacing)[tracks.track]
    too_soon = np.fmin(tracks.gaps, np.roll(tracks.gaps, -1)) < tracks.shortest[tracks.track]
    return np.log(detections.precision / intervals) - _TOO_SOON * too_soon


def _best_matching(bidder: Array, row: Array, gains: Array) -> Array:
    """The bids of greatest total gain, with at most one for each bidder and row."""
    if not len(gains):
        return np.empty(0, dtype=np.int64)
    # The solver is quadratic, so it is given a few unconnected groups of bids at a time.
    nodes = bidder.max() + row.max() + 2
    graph = sparse.csr_matrix((gains, (bidder, bidder.max() + 1 + row)), shape=(nodes, nodes))
    component = connected_components(graph, directed=False)[1][bidder]
    batch = (np.cumsum(np.bincount(component)) // _BIDS_AT_ONCE)[component]
    order, won = np.argsort(batch, kind="stable"), []
    for bids in np.split(order, np.flatnonzero(np.diff(batch[order])) + 1):
        i, j = (np.unique(part[bids], return_inverse=True)[1] for part in (bidder, row))
        table = np.zeros((i.max() + 1, j.max() + 1))
        table[i, j] = gains[bids]
        choice = np.full(len(table), -1)
        winners, columns = linear_sum_assignment(table, maximize=True)
        choice[winners] = columns
        won.append(bids[choice[i] == j])
    return np.concatenate(won)


def _bids(detections: Detections, fitted: Fitted) -> tuple[Array, Array, Array, Array]:
    """For each row near an emission: that emission, the slot, a number for that pair, the row."""
    tracks, values, rows = fitted.tracks, fitted.values, detections.rows
    scan = np.zeros(len(tracks), dtype=np.int64)
    scan[values.owner] = detections.scan[values.rows]
    slots, sample = detections.slots(scan, tracks.time)
    start, stop = detections.edges[slots], np.where(slots < 0, 0, detections.edges[slots + 1])
    if not detections.in_scans:
        predicted, slopes = model_at(detections.problem, sample, tracks.point, tracks.velocity)
        spread = np.einsum("nii->n", fitted.smoothed.covariance[:, :2, :2])[:, None]
        variance = 2 * rows.variances[sample, rows.clock] + spread * (
            slopes[rows.clock, :2] ** 2
        ).sum(axis=0)
        untimed = detections.untimed[slots]
        middle = tracks.time[:, None] + np.where(untimed, rows.span / 2, predicted[rows.clock])
        reach = np.where(
            untimed,
            np.where(rows.times[sample, 0] > -np.inf, 0.6 * rows.span, np.inf),
            _GATE * np.sqrt(variance),
        )
        start, stop = (detections.first_after(slots, middle + side * reach) for side in (-1, 1))
    sizes = np.maximum(stop - start, 0).ravel()
    bidder = np.arange(len(sizes)).repeat(sizes)
    row = np.arange(len(bidder)) + (stop.ravel() - np.cumsum(sizes))[bidder]
    return bidder // slots.shape[1], slots.ravel()[bidder], bidder, row
