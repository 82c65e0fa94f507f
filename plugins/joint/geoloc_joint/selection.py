"""Choosing among many rough candidates, which may share a few rows.

A row counts for only one event, so two candidates that share it lose the lesser of their gains:

    total = Σ chosen weights − Σ over pairs of them, Σ over shared rows, min(gain, gain)

Taking the best first fails where that one has joined halves of two events. So each candidate in
turn is forced in, all that share a row with it are dropped, whatever then pays is added, and the
whole chain is undone unless the total has risen.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import subkernel

_LONGEST_CHAIN = 16
# A candidate is considered only if it is among this many of the best for a third of its rows.
_RIVALS = 8
# Weight by which a chain must pay. The scores are too rough for less to mean anything.
_WORTHWHILE = 1.0


class _Pool(NamedTuple):
    members: Array
    gains: Array
    net: Array
    """Each one's weight, less what it loses to the chosen."""
    chosen: Array
    users: Array
    counts: Array
    """Row r belongs to the candidates `users[r, : counts[r]]`."""


def select(
    members: Array, gains: Array, weights: Array, incumbent: Array, rows: int
) -> tuple[Array, Array]:
    """The chosen candidates, starting from the `incumbent` ones. Weights must be positive.

    Also, for each of the others, the change in the total if it were forced in; or -inf.
    """
    order, changes = np.lexsort((-weights, ~incumbent)), np.full(len(weights), -np.inf)
    if len(order) < 2:
        return order, changes
    # Many seeds grow into the same candidate, which a hash finds sooner than a sort by rows.
    keys = members @ _multipliers(members.shape[1])
    order = order[np.sort(np.unique(keys[order], return_index=True)[1])]
    members, weights, chosen = members[order], weights[order], np.zeros(len(order), dtype=bool)
    # However heavy a candidate is, its copy adds nothing.
    gains = np.maximum(gains[order], (weights / (members >= 0).sum(axis=1))[:, None])
    users, counts = np.empty((rows, 4 * _RIVALS), dtype=np.int64), np.zeros(rows, dtype=np.int64)
    pool, forced = _Pool(members, gains, weights, chosen, users, counts), changes[order]
    _improve(pool, np.full((3, len(order) + _LONGEST_CHAIN), -1), forced)
    changes[order] = np.where(chosen, -np.inf, np.minimum(forced, 0))
    return order[chosen], changes


@cache
def _multipliers(count: int) -> Array:
    return np.random.default_rng(0).integers(2**62, size=count)


@subkernel
def _improve(pool: _Pool, scratch: Array, changes: Array) -> None:
    """Take the candidates in order where they pay, and then force each of the others in."""
    members, gains, net, chosen, users, counts = pool
    for index in range(len(net)):
        room, full = 0, False
        for slot in range(members.shape[1]):
            row = members[index, slot]
            if row >= 0:
                room += 2 if counts[row] < _RIVALS else -1
                full |= counts[row] == users.shape[1]
        if full or room < 0:
            net[index] = -np.inf
            continue
        for slot in range(members.shape[1]):
            row = members[index, slot]
            if row >= 0:
                users[row, counts[row]] = index
                counts[row] += 1

    seen, touched, chain = scratch[0], scratch[1], scratch[2]
    for turn in range(2 * len(net)):
        first = turn % len(net)
        if chosen[first] or net[first] <= (0.0 if turn < len(net) else -np.inf):
            continue
        move, length, count, change, undoing = first, 0, 0, 0.0, False
        # The first `clashing` of those `touched` share rows with the newcomer, and go first.
        ejected = clashing = 0
        while move >= 0:
            sign = -1.0 if chosen[move] else 1.0
            chosen[move] = not chosen[move]
            change += sign * net[move]
            for slot in range(members.shape[1]):
                row = members[move, slot]
                for place in range(counts[row] if row >= 0 else 0):
                    other = users[row, place]
                    if other != move:
                        net[other] -= sign * min(gains[move, slot], gains[other, slot])
                        if seen[other] != turn and other != first:
                            seen[other], touched[count] = turn, other
                            count += 1
            if not undoing:
                chain[length], move, best = move, -1, 1e-9
                clashing = clashing if length else count
                length += 1
                for place in range(count if turn >= len(net) and length < _LONGEST_CHAIN else 0):
                    other = touched[place]
                    gain = -net[other] if chosen[other] else net[other]
                    if ejected <= place < clashing and chosen[other]:
                        move, ejected = other, place + 1
                        break
                    if gain > best:
                        move, best = other, gain
                else:
                    ejected = clashing
                undoing = move < 0 and change <= (0.0 if turn < len(net) else _WORTHWHILE)
                changes[first] = change if turn >= len(net) else -np.inf
            if undoing:
                length -= 1
                move = chain[length] if length >= 0 else -1
