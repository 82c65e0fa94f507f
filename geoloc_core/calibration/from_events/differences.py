"""From differences, whose noise is shared, to values whose noise is each their own.

An event's m differences are A·v, where v holds a value for each of its m + 1 sensors. So A⁺ gives
v back but for an offset, as arrival times are known but for their emission time. A late or wild
reference is then one bad value, and not a little of each.

That takes one more unknown an event. Where an event has several times or references, its
differences are instead multiplied by the symmetric root of their inverse covariance, which keeps
each value as near to its own row as can be.
"""

from typing import NamedTuple

import numpy as np
from attrs import evolve
from scipy import sparse

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.interfaces.networks import Network
from geoloc_core.interfaces.problem import Problem


class Independent(NamedTuple):
    """New values, each scaled to the sigma of the old one that it comes from."""

    matrix: sparse.csr_array
    """From the old values to the new."""
    source: Array
    """That old value, in rising order."""
    of_reference: Array
    """Whether a new value is that of the old one's reference."""
    offset_slopes: Array
    """Along the offset of its event and type; zero where there is none."""


class _Blocks(NamedTuple):
    """Matrices of one shape. The rest have an entry for each of their rows, or columns."""

    matrices: Array
    columns: Array
    source: Array
    of_reference: Array | bool = False
    offset_slopes: Array | float = 0.0


def independent(
    problem: Problem, event: Array, values: tuple[Array, Array], types: Array, by_sensor: bool
) -> Independent:
    """For the `values` (rows, columns), of which the columns `types` are differences."""
    row, column = values
    plain = np.flatnonzero(~np.isin(column, types))[:, None]
    parts = [_Blocks(np.ones((len(plain), 1, 1)), plain, plain)]
    for index in types:
        graph, own = evolve(problem, group=event).network(index), np.flatnonzero(column == index)
        own = own[_without_loops(graph, row[own])]
        epochs, in_event = group_by(graph.epoch[row[own]]), np.bincount(event[row[own]])
        for size in np.unique(epochs.sizes):
            block = own[epochs.padded(epochs.sizes == size)]
            ends = np.hstack([graph.sensor[row[block]], graph.reference[row[block]]])
            is_tree = (np.diff(np.sort(ends, axis=1), axis=1) > 0).sum(axis=1) == size
            whole = by_sensor & is_tree & (in_event[event[row[block[:, 0]]]] == size)
            sigmas = problem.sigmas[row[block], index]
            for chosen, form in ((whole, _by_sensor), (~whole, _whitened)):
                if chosen.any():
                    parts.append(form(block[chosen], ends[chosen], sigmas[chosen], graph.variances))
    return _assembled(parts, len(row))


def _by_sensor(block: Array, ends: Array, sigmas: Array, variances: Array) -> _Blocks:
    """`ends` are each difference's sensor and then each one's reference, as nodes."""
    count, size = block.shape
    is_first = ~np.tril(ends[:, :, None] == ends[:, None], -1).any(axis=2)
    slot = is_first.nonzero()[1].reshape(count, size + 1)
    nodes, each = np.take_along_axis(ends, slot, axis=1), np.arange(count)[:, None]
    meets = (ends[:, :, None] == nodes[:, None]).astype(float)
    incidence = meets[:, :size] - meets[:, size:]
    inverse = np.linalg.solve(incidence @ incidence.swapaxes(1, 2), incidence).swapaxes(1, 2)
    scales = sigmas[each, slot % size] / np.sqrt(variances[nodes])
    return _Blocks(
        scales[..., None] * inverse, block, block[each, slot % size], slot >= size, scales
    )


def _whitened(block: Array, ends: Array, sigmas: Array, variances: Array) -> _Blocks:
    # Σ = A · diag(each node's variance) · Aᵀ
    signed = list(zip((1, -1), np.hsplit(ends, 2), strict=True))
    covariance = sum(
        sign * other * (a[:, :, None] == b[:, None]) * variances[a][:, :, None]
        for sign, a in signed
        for other, b in signed
    )
    strengths, axes = np.linalg.eigh(covariance)
    root = (axes / np.sqrt(strengths)[:, None]) @ axes.swapaxes(1, 2)
    return _Blocks(sigmas[..., None] * root, block, block)


def _assembled(parts: list[_Blocks], width: int) -> Independent:
    def joined(name: str) -> Array:
        return np.concatenate(
            [np.broadcast_to(getattr(part, name), part.source.shape).ravel() for part in parts]
        )

    columns = [np.broadcast_to(p.columns[:, None], p.matrices.shape).ravel() for p in parts]
    lengths = np.concatenate([np.full(p.source.size, p.columns.shape[1]) for p in parts])
    matrix = sparse.csr_array(
        (
            np.concatenate([part.matrices.ravel() for part in parts]),
            np.concatenate(columns),
            np.append(0, np.cumsum(lengths)),
        ),
        shape=(len(lengths), width),
    )
    order = np.argsort(joined("source"), kind="stable")
    return Independent(matrix[order], *(joined(name)[order] for name in Independent._fields[1:]))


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
