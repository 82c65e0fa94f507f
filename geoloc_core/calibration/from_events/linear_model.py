"""Events as one linear model, whose values have independent noise:

    residual = J · (the event's position and offsets) + G · (the shared terms) + noise

Differences are decorrelated first, by the symmetric root of their covariance, which keeps each
value as near to its own row as can be.
"""

from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.networks import Network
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
    sigma: Array
    residual: Array
    own_slopes: Array
    """J: along the position in search coordinates, and then each free offset."""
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
    problem: Problem, terms: Terms, stations: Array, event: Array, points: Array
) -> LinearModel:
    """For a problem whose rows are sorted by `event`, at those events' `points`."""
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
    station = stations[0, row]
    if (
        shared := np.array([k.differential for k in problem.measurements]) & ~np.array(problem.free)
    ).any():
        whitening, kept = _whitening(problem, event, row, column, np.flatnonzero(shared))
        parts = [whitening @ part for part in parts]
        row, column, station = row[kept], column[kept], np.where(shared[column], -1, station)[kept]
    first = np.searchsorted(event[row], np.arange(len(points)))
    sigma = problem.sigmas[row, column]
    return LinearModel(row, column, event[row], first, station, sigma, *parts, offsets)  # type: ignore[call-arg]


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


def _whitening(
    problem: Problem, event: Array, row: Array, column: Array, differential: Array
) -> tuple[sparse.csr_array, Array]:
    """The map to independent values with the rows' own sigmas, and which values it keeps."""
    plain = np.flatnonzero(~np.isin(column, differential))
    entries = [(np.ones(len(plain)), plain, plain)]
    for index in differential:
        graph, values = evolve(problem, group=event).network(index), np.flatnonzero(column == index)
        values = values[_without_loops(graph, row[values])]
        blocks = group_by(graph.epoch[row[values]])
        for size in np.unique(blocks.sizes):
            block = values[blocks.padded(blocks.sizes == size)]
            # Σ = A · diag(each node's variance) · Aᵀ
            ends = [(1, graph.sensor[row[block]]), (-1, graph.reference[row[block]])]
            covariance = sum(
                sign * other * (a[:, :, None] == b[:, None]) * graph.variances[a][:, :, None]
                for sign, a in ends
                for other, b in ends
            )
            variances, axes = np.linalg.eigh(covariance)
            root = (axes / np.sqrt(variances)[:, None]) @ axes.swapaxes(1, 2)
            root *= problem.sigmas[row[block], index][:, :, None]
            places = np.broadcast_arrays(block[:, :, None], block[:, None])
            entries.append((root.ravel(), places[0].ravel(), places[1].ravel()))
    data, to, source = map(np.concatenate, zip(*entries, strict=True))
    kept, to = np.unique(to, return_inverse=True)
    return sparse.csr_array((data, (to, source)), shape=(len(kept), len(row))), kept


def _without_loops(graph: Network, rows: Array) -> Array:
    """Which of the rows to keep for a spanning tree. The rest only repeat their sensors' noise."""
    if not graph.linked.any():
        return np.arange(len(rows))
    from scipy.sparse.csgraph import minimum_spanning_tree

    ends = np.sort([graph.sensor[rows], graph.reference[rows]], axis=0)
    (low, high), first = np.unique(ends, axis=1, return_index=True)
    nodes = len(graph.variances)
    edges = sparse.csr_matrix((first + 1.0, (low, high)), shape=(nodes, nodes))
    return np.sort(minimum_spanning_tree(edges).data.astype(int) - 1)
