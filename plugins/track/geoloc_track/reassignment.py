"""Sharing the rows out again, all at once, now that the tracks are known.

Growth gives a row to the track that came first. Here each channel of each emission bids its
log-likelihood ratio for every row in its gate, and a matching takes the greatest sum.
"""

import numpy as np
from attrs import evolve
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from geoloc_core import Array
from geoloc_track.detections import Detections
from geoloc_track.fitting import Fitted
from geoloc_track.growth import pd_of
from geoloc_track.model import model_at
from geoloc_track.tracks import Tracks

_GATE = 4.0


def reassigned(detections: Detections, fitted: Fitted) -> Tracks:
    problem, rows, tracks = detections.problem, detections.rows, fitted.tracks
    emission, slot, bidder, row = _bids(detections, fitted)
    predicted, slopes = model_at(
        problem, row[:, None], tracks.point[emission], tracks.velocity[emission]
    )
    size = slopes.shape[1]
    covariance = fitted.smoothed.covariance[emission, :size, :size]
    pd = detections.pd if detections.in_scans else pd_of(detections, tracks)[emission, slot]
    gains = np.log(pd / (1 - pd)) - rows.log_densities[row]
    for column, kind in enumerate(problem.measurements):
        slope, own = slopes[column, :, :, 0].T, fitted.values.column == column
        variance = rows.variances[row, column] + np.einsum("ni,nij,nj->n", slope, covariance, slope)
        expected = predicted[column, :, 0]
        if problem.free[column]:
            doubt = np.full(len(tracks), np.nan)
            doubt[fitted.values.emission[own]] = fitted.linear.term_variances[own]
            expected = expected + fitted.values.offsets(fitted.linear, column)[emission]
            variance = variance + doubt[emission]
        squares = kind.residual(rows.values[row, column], expected) ** 2 / variance
        terms = np.where(squares < _GATE**2, -(np.log(2 * np.pi * variance) + squares) / 2, -np.inf)
        gains += np.where(np.isnan(rows.values[row, column]), 0.0, terms)

    good = gains > 0
    bidders, bidder = np.unique(bidder[good], return_inverse=True)
    count, owner = len(bidders), np.full(len(problem), -1)
    if count:
        # Each bidder may also take a row of its own, for no gain. Whole numbers keep ties exact.
        top = np.ceil(100 * gains[good].max()) + 1
        costs = np.append(top - np.rint(100 * gains[good]), np.full(count, top))
        places = (
            np.append(bidder, np.arange(count)),
            np.append(row[good], len(problem) + np.arange(count)),
        )
        winners, won = min_weight_full_bipartite_matching(sparse.csr_matrix((costs, places)))
        emissions = np.empty(count, dtype=np.int64)
        emissions[bidder] = emission[good]
        owner[won[won < len(problem)]] = emissions[winners[won < len(problem)]]
    return evolve(tracks, owner=owner).without_empty().in_order()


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
