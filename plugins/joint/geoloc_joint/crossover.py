"""The best of two explanations of one window, part by part.

Link each event of one explanation to those of the other that use any of its rows. The connected
parts share no rows, so each can be taken from whichever explanation scores it higher, which is
known as partition crossover. A second search then need not win everywhere at once.
"""

import numpy as np

from geoloc_core import Array
from geoloc_joint.assignment import Events, holders
from geoloc_joint.settling import NOTICEABLE, Settler, joined


def better_parts(settler: Settler, events: Events, trial: Events) -> tuple[Events, Array]:
    """The best mix, or `events` themselves; and whether the trial did better (1), the same (0) or
    worse (-1) in the part of each of those.
    """
    count = len(events.members)
    if trial is events:
        return events, np.zeros(count, dtype=int)
    parts = _connected(shared_rows(events.members, trial.members, len(settler.window.rows)) > 0)
    members, fit = np.concatenate([events.members, trial.members]), joined(events.fit, trial.fit)
    new = np.arange(len(members)) >= count
    given = parts[:, None] != parts[:count]
    scores = settler.model.scores(members, fit, events.fit.coordinates, given)
    scores -= settler.threshold(count - 1)
    gains = np.bincount(parts, np.where(new, scores, -scores))[parts]
    changes = (gains > NOTICEABLE).astype(int) - (gains < -NOTICEABLE)
    if (changes > 0).any() and (changes < 0).any():
        chosen = (changes > 0) == new
        trial = max(settler.settle(members[chosen], fit.take(chosen)), trial, key=settler.total)
    if settler.improves(trial, events):
        return trial, changes[:count]
    return events, np.minimum(changes[:count], 0)


def shared_rows(first: Array, second: Array, rows: int) -> Array:
    """Shape (first, second): how many rows each two events have in common."""
    holder = holders(second, rows)[first]
    cells = (np.arange(len(first))[:, None] * len(second) + holder)[holder >= 0]
    return np.bincount(cells, minlength=len(first) * len(second)).reshape(len(first), len(second))


def _connected(linked: Array) -> Array:
    """A label for each event of the first explanation, then each of the second."""
    left, right = np.nonzero(linked)
    right = right + len(linked)
    labels = np.arange(sum(linked.shape))
    while (labels[left] != labels[right]).any():
        least = np.minimum(labels[left], labels[right])
        np.minimum.at(labels, left, least)
        np.minimum.at(labels, right, least)
    return labels
