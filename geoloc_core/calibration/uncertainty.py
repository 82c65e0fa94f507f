"""What a calibration from beacons leaves in doubt, and how that reaches the ellipses.

A row's sigma includes its sensor's doubt, so that an estimator trusts it no more than it should.
But that doubt is no noise: sensors share it, and it does not average away. With J the slopes along
a fix's position (offsets eliminated), and S those along the calibration's errors, whose covariance
is C:

    A = JᵀWJ        B = JᵀWS        covariance += A⁻¹ · (B·C·Bᵀ − N) · A⁻¹

N = JᵀW·diag(doubt²)·WJ is what the sigmas have put there already. S has a column for each term that
holds for the whole run, and one for each clock's wander at the time.
"""

from typing import Any, NamedTuple

import numpy as np
from attrs import define, evolve
from scipy import sparse

from geoloc_core.base.arrays import Array, number_rows
from geoloc_core.calibration.along_tracks import neighbours
from geoloc_core.calibration.from_events.linear_model import Events, linear_model
from geoloc_core.calibration.from_events.storage import stored_terms
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.measurement_table import Detections

# Fixes at a time, which bounds the memory.
_FIXES_AT_ONCE = 4096


@define(kw_only=True)
class Corrected(Detections):
    """Rows that a calibration from beacons has corrected."""

    uncertainty: dict[str, Any]
    """The terms that hold for the whole run, and their covariance."""
    doubts: dict[str, Array]
    """By type, shape (rows, 2, 2), in SI units and radians: for the sensor and its reference, the
    standard error that holds for the whole run, and that of the clock at the time."""

    def take(self, rows: Array) -> "Corrected":
        part = super().take(rows)
        assert isinstance(part, Corrected)
        return evolve(part, doubts={name: own[rows] for name, own in self.doubts.items()})


class Influence(NamedTuple):
    """How the calibration's errors act on each fix's own rows, in metres east, north and up."""

    information: Array
    """A, of shape (fixes, dims, dims)."""
    coupling: sparse.csr_array
    """B, with `dims` rows a fix."""
    counted: Array
    """N, shaped like A."""


def widened(fixes: Fixes, problem: Problem, rows: Corrected) -> Fixes:
    """With the calibration's share in every covariance."""
    terms, covariance = stored_terms(rows.uncertainty, problem.frame, rows.sensor_names)
    if not len((events := Events.of(problem, fixes, fixes.assignment)).fix):
        return fixes
    count, dims = len(fixes), problem.dims
    information, coupling, counted = _influence(problem, events, terms, rows.doubts, count)
    if "track" in fixes.extras:
        near = neighbours(fixes, information)
        information = (near @ information.reshape(count, -1)).reshape(-1, dims, dims)
        counted = (near @ counted.reshape(count, -1)).reshape(-1, dims, dims)
        coupling = sparse.csr_array(sparse.kron(near, sparse.eye_array(dims)) @ coupling)

    spread = np.empty(information.shape)
    for first in range(0, count, _FIXES_AT_ONCE):
        part = coupling[dims * first : dims * (first + _FIXES_AT_ONCE)]
        weighted = np.hstack([part[:, : len(terms)] @ covariance, part[:, len(terms) :].toarray()])
        both = (b.reshape(-1, dims, b.shape[1]) for b in (weighted, part.toarray()))
        spread[first : first + _FIXES_AT_ONCE] = np.einsum("fit,fjt->fij", *both)
    gain = np.linalg.pinv(information, rcond=1e-12, hermitian=True)
    values, axes = np.linalg.eigh(gain @ (spread - counted) @ gain)
    more = (axes * values.clip(0)[:, None]) @ axes.swapaxes(1, 2)
    return evolve(fixes, covariance=fixes.covariance + more)


def _influence(
    problem: Problem, events: Events, terms: Terms, doubts: dict[str, Array], count: int
) -> Influence:
    part, dims = problem.take(events.rows), problem.dims
    stations = terms.stations.of_rows(part)
    # The sensors' heights are in doubt even where the emitters' are known.
    linear = linear_model(evolve(part, dims=3), terms, stations, events.event, events.points)
    weights, fix = linear.sigma**-2, events.fix[linear.event]
    slopes = (linear.own_slopes[:, :3] / part.frame.stretch(events.points)[linear.event])[:, :dims]
    offset, is_free = number_rows(fix, linear.column), np.array(part.free)[linear.column]
    for slope in slopes.T:
        slope -= (
            is_free * (np.bincount(offset, weights * slope) / np.bincount(offset, weights))[offset]
        )

    places = (fix[:, None] * dims + np.arange(dims)).ravel(), np.arange(len(fix)).repeat(dims)
    pulls = sparse.csr_array(
        ((weights[:, None] * slopes).ravel(), places), (count * dims, len(fix))
    )
    coupling, counted = [pulls @ linear.shared_slopes], np.zeros((count, dims, dims))
    for column, kind in enumerate(part.measurements):
        if (name := f"bias:{kind.name}") not in terms.sizes or kind.name not in doubts:
            continue
        # A station's doubt acts on a fix as its bias does.
        role, row = np.nonzero((stations >= 0) & ~np.isnan(part.values[:, column]))
        cells, shape = (
            (events.fix[events.event[row]], stations[role, row]),
            (count, terms.sizes[name]),
        )
        steady, changing = doubts[kind.name][events.rows[row], role].T
        shares = 1 / np.bincount(cell := number_rows(*cells))[cell]
        bias = sparse.csr_array(coupling[0][:, terms.slices[name]])
        wander = sparse.csr_array((changing * shares, cells), shape)
        coupling.append(bias.multiply(wander[np.arange(count).repeat(dims)]))
        # One station's rows count as independent, unless it is their reference.
        variances = (steady**2 + changing**2) * shares ** (2 - role)
        each, variances = (
            [bias[axis::dims] for axis in range(dims)],
            sparse.csr_array((variances, cells), shape),
        )
        for i, j in np.ndindex(dims, dims):
            counted[:, i, j] += each[i].multiply(each[j]).multiply(variances).sum(axis=1)
    information = (pulls @ slopes).reshape(count, dims, dims)
    return Influence(information, sparse.csr_array(sparse.hstack(coupling)), counted)
