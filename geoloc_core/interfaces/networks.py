"""Which noise differences have in common.

A difference is its sensor's noise minus its reference's. So the differences of one event and time
form a graph, whose *nodes* are sensors, and any two edges that meet at a node are correlated.
"""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array, least_by, number_rows


class Network(NamedTuple):
    """One type's differences. All but `variances` have one entry a row, -1 if unmeasured."""

    epoch: Array
    """Rows of one event and time. No node is in two epochs."""
    sensor: Array
    reference: Array
    """The row's two nodes."""
    variances: Array
    """Each node's own noise."""
    linked: Array
    """Whether the row's epoch is more than separate stars, each around one reference."""


def network(
    epoch: Array, stars: Array, positions: Array, references: Array, variances: Array
) -> Network:
    """`stars` numbers the rows by epoch and reference. `variances` are NaN where unmeasured."""
    rows = np.flatnonzero(~np.isnan(variances))
    count, own = len(rows), variances[rows]
    # Sensors are told apart by place, since a reference need not have a number of its own.
    places = np.vstack([positions[rows], references[rows]])
    first, second = number_rows(np.tile(epoch[rows], 2), *places.T).reshape(2, -1)
    crossing = np.isin(first, second) | (least_by(first, second) != second)
    linked = np.isin(epoch[rows], epoch[rows][crossing])
    # In a star, even a sensor that reports twice has fresh noise each time.
    first = np.where(linked, first, 2 * count + np.arange(count))
    second = np.where(linked, second, 3 * count + stars[rows])
    nodes = number_rows(np.append(first, second))

    # Each node is taken to be as good as its best pair allows, and its partner takes the rest.
    both = np.tile(own, 2)
    partners = np.roll(least_by(nodes, both) / 2, count)
    node_variances = np.empty(nodes.max(initial=-1) + 1)
    node_variances[nodes] = least_by(nodes, both - partners)

    columns = np.full((4, len(epoch)), -1)
    columns[:, rows] = epoch[rows], nodes[:count], nodes[count:], linked
    return Network(columns[0], columns[1], columns[2], node_variances, columns[3] > 0)
