"""Events as one linear model, whose values have independent noise:

    residual = J · (the event's position and offsets) + G · (the shared terms) + noise

Differences are made independent first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.differences import independent
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


class Events(NamedTuple):
    """Rows that belong together, and where their emitters are thought to be."""

    rows: Array
    event: Array
    """For each of `rows`, rising from zero."""
    points: Array
    fix: Array
    """Each event's index among the fixes."""

    @classmethod
    def of(cls, problem: Problem, fixes: Fixes, owner: Array) -> "Events":
        """`owner` is the fix of each row of the problem, or -1."""
        located = np.append(np.isfinite(fixes.position).all(axis=1), False)
        rows = np.flatnonzero(located[owner])
        rows = rows[np.argsort(owner[rows], kind="stable")]
        fix, event = np.unique(owner[rows], return_inverse=True)
        return cls(rows, event, problem.frame.coordinates(fixes.position[fix]), fix)

    def take(self, chosen: Array) -> "Events":
        """The events that a mask chooses."""
        kept = chosen[self.event]
        event = (np.cumsum(chosen) - 1)[self.event[kept]]
        return Events(self.rows[kept], event, self.points[chosen], self.fix[chosen])


class LinearModel(NamedTuple):
    """One entry a value, sorted by event; `first` and `offsets` have one an event."""

    row: Array
    column: Array
    event: Array
    first: Array
    station: Array
    of_reference: Array
    """Whether the value is that of its row's reference, and not of the row."""
    sigma: Array
    residual: Array
    own_slopes: Array
    """J: along the position in search coordinates, then each free offset, then differences'."""
    shared_slopes: sparse.csr_array
    condition_slopes: Array
    offsets: Array
    """Shape (events, types): the rough offsets that the residuals are measured from."""

    def by_event(self, values: Array) -> Array:
        return np.add.reduceat(values, self.first, axis=0)

    def some(self, values: int) -> "LinearModel":
        """Evenly spread events, with about that many values in all."""
        stride = -(-len(self.row) // values)
        kept = np.flatnonzero(self.event % stride == 0)
        event = self.event[kept] // stride
        own = {"event": event, "first": np.flatnonzero(np.diff(event, prepend=-1))}
        own["offsets"] = self.offsets[::stride]
        return LinearModel(*(own[n] if n in own else getattr(self, n)[kept] for n in self._fields))

    @property
    def freedom(self) -> Array:
        """Each event's values, less its unknowns."""
        unknowns = (self.by_event(np.abs(self.own_slopes)) > 0).sum(axis=1)
        return np.diff(self.first, append=len(self.row)) - unknowns


def covariance_root(model: LinearModel, weights: Array) -> Array:
    """For each event, the triangular R with R·Rᵀ = (Jᵀ·W·J)⁻¹."""
    slopes = model.own_slopes
    information = model.by_event(np.einsum("vi,vj->vij", weights[:, None] * slopes, slopes))
    # The ridge keeps an unknown that nothing measures from making the matrix singular.
    diagonal = np.einsum("eii->ei", information)
    diagonal += np.where(diagonal > 0, 1e-10 * diagonal, 1.0)
    return np.linalg.inv(np.linalg.cholesky(information)).swapaxes(1, 2)


def linear_model(
    problem: Problem,
    terms: Terms,
    stations: Array,
    event: Array,
    points: Array,
    by_sensor: bool = False,
) -> LinearModel:
    """For a problem whose rows are sorted by `event`, at those events' `points`.

    `by_sensor` takes differences apart into their sensors' values. Only noise with tails cares.
    """
    emitters = problem.frame.cartesian(points)[event]
    row, column = np.nonzero(~np.isnan(problem.values))
    residuals, offsets = residuals_at(problem, event, emitters)
    with np.errstate(all="ignore"):
        slopes = np.stack(
            [kind.jacobian(emitters, problem.sites) for kind in problem.measurements], 1
        )
    slopes = slopes[row, column]
    if problem.frame.curved:
        tangents = problem.frame.axes(points) * problem.frame.stretch(points)[..., None]
        slopes = np.einsum("vij,vj->vi", tangents[event[row]], slopes)
    own = np.hstack([slopes[:, : problem.dims], column[:, None] == np.flatnonzero(problem.free)])
    parts = [
        np.nan_to_num(residuals[row, column], posinf=0, neginf=0),
        np.nan_to_num(own, posinf=0, neginf=0),
        *terms.slopes(problem, emitters, stations, (row, column)),
    ]
    station, of_reference = stations[0, row], np.zeros(len(row), dtype=bool)
    shared = np.array([k.differential for k in problem.measurements]) & ~np.array(problem.free)
    if shared.any():
        types = np.flatnonzero(shared)
        new = independent(problem, event, (row, column), types, by_sensor)
        parts = [new.matrix @ part for part in parts]
        station = np.where(shared[column], -1, station)[new.source]
        row, column, of_reference = row[new.source], column[new.source], new.of_reference
        for index in np.unique(column[new.offset_slopes > 0]):
            slope = new.offset_slopes * (column == index)
            centres = _centres(parts[0] / np.where(slope > 0, slope, np.nan), event[row], None)
            parts[0] -= slope * np.nan_to_num(centres)[event[row]]
            parts[1] = np.column_stack([parts[1], slope])
    first = np.searchsorted(event[row], np.arange(len(points)))
    sigma = problem.sigmas[row, column]
    return LinearModel(
        row, column, event[row], first, station, of_reference, sigma, *parts, offsets
    )  # type: ignore[call-arg]


def residuals_at(problem: Problem, event: Array, emitters: Array) -> tuple[Array, Array]:
    """Residuals of shape (rows, types), and the offsets taken off them: each event's median."""
    residuals = np.empty(problem.values.shape)
    offsets = np.zeros((event.max() + 1, len(problem.free)))
    for column, kind in enumerate(problem.measurements):
        with np.errstate(all="ignore"):
            own = kind.residual(problem.values[:, column], kind.predict(emitters, problem.sites))
        if problem.free[column]:
            offsets[:, column] = _centres(own, event, kind.period)
        residuals[:, column] = kind.residual(own, offsets[event, column])
    return residuals, offsets


def _centres(values: Array, event: Array, period: float | None) -> Array:
    measured = ~np.isnan(values)
    if period:
        turns = 2 * np.pi / period * np.nan_to_num(values)
        sine, cosine = (np.bincount(event, part(turns) * measured) for part in (np.sin, np.cos))
        return np.arctan2(sine, cosine) * period / (2 * np.pi)
    order, counts = np.lexsort((values, event)), np.bincount(event, measured).astype(int)
    first = np.searchsorted(event, np.arange(len(counts)))
    return values[order[first + np.maximum(counts - 1, 0) // 2]]
