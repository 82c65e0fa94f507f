"""The likelihood of differences that share sensors in any pattern, such as all pairs.

With A the incidence matrix of the pairs, their residuals r split into two parts. One is A·t, the
differences of some error t at each sensor, and is judged by the sensors' noise. The other is what
fails to close around loops, which no sensor's error can cause; it is judged by each pair's noise.

    t  = argmin Σ (r − A·t)² / σ²_pair
    χ² = Σ t² / σ²_sensor + Σ (r − A·t)² / σ²_pair

A constant can be added to t in each connected part. A faint prior picks the one of least χ².
"""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.networks import Network
from geoloc_core.numerics.cholesky import factorise, substitute
from geoloc_core.numerics.jit import kernel

# About the root of float64's precision, which balances its bias against rounding.
_FAINT = 1e-8


@kernel
def linked_products(graph: Network, members: Array, lines: Array, weights: Array) -> Array:
    """Shape (hypotheses, 4, 4): Xᵀ Σ⁻¹ X, for `lines` X of a residual and its three slopes.

    `lines` has shape (hypotheses, slots, 4), and `weights` holds 1 / σ²_pair for each slot.
    """
    products = np.zeros((len(members), 4, 4))
    place, nodes = np.full(len(graph.variances), -1), np.empty(2 * members.shape[1], np.int64)
    for h in range(len(members)):
        rows = members[h]
        slots = np.flatnonzero((rows >= 0) & graph.linked[rows])
        slots = slots[np.argsort(graph.epoch[rows[slots]])]
        start = 0
        while start < len(slots):
            stop, size = start, 0
            while stop < len(slots) and (
                graph.epoch[rows[slots[stop]]] == graph.epoch[rows[slots[start]]]
            ):
                for node in (graph.sensor[rows[slots[stop]]], graph.reference[rows[slots[stop]]]):
                    if place[node] < 0:
                        place[node], nodes[size] = size, node
                        size += 1
                stop += 1
            own = slots[start:stop]
            ends = place[graph.sensor[rows[own]]], place[graph.reference[rows[own]]]
            precisions = 1 / graph.variances[nodes[:size]]
            _add_epoch(products[h], ends, precisions, lines[h][own], weights[h][own])
            place[nodes[:size]], start = -1, stop
    return products


@kernel
def _add_epoch(
    product: Array, ends: tuple[Array, Array], precisions: Array, lines: Array, weights: Array
) -> None:
    size = len(precisions)
    # (Aᵀ·W·A + faint prior) t = Aᵀ·W·X
    laplacian, t = np.zeros((size, size)), np.zeros((4, size))
    for pair in range(len(weights)):
        a, b = ends[0][pair], ends[1][pair]
        laplacian[a, a] += weights[pair]
        laplacian[b, b] += weights[pair]
        laplacian[max(a, b), min(a, b)] -= weights[pair]
        for i in range(4):
            t[i, a] += weights[pair] * lines[pair, i]
            t[i, b] -= weights[pair] * lines[pair, i]
    for node in range(size):
        laplacian[node, node] += _FAINT * precisions[node]
    factorise(laplacian, size)
    for i in range(4):
        substitute(laplacian, t[i], size)

    for i in range(4):
        for j in range(4):
            for node in range(size):
                product[i, j] += precisions[node] * t[i, node] * t[j, node]
            for pair in range(len(weights)):
                a, b = ends[0][pair], ends[1][pair]
                closure = lines[pair, i] - t[i, a] + t[i, b]
                product[i, j] += weights[pair] * closure * (lines[pair, j] - t[j, a] + t[j, b])
