"""Candidates that begin with part of an event, to put right the rest of it.

Two or three wrong rows can hold a fit where each of them looks right, and then no change of one
row helps. Growing again from a few of the event's rows does. Where sensors measure different
things, all the rows of one kind can be another event's, as when two in like directions trade their
arrival times. So each kind is also grown afresh, from every row of a few of its sensors.
And two events may each hinge on the other's row at one sensor, so they also try that exchange.
"""

import numpy as np

from geoloc_core import Array
from geoloc_core.numerics import Window
from geoloc_joint.assignment import Events, exchanges
from geoloc_joint.growth import Starts
from geoloc_joint.proposals import channel_kinds

# With a fifth of its rows wrong, one of four such subsets is clean nine times in ten.
_SUBSETS = 4
# At a Pd of 0.8, one of two sensors has heard all but 4% of the events.
_SENSORS = 2
_MOST_EXCHANGES = 3


def variations(
    window: Window,
    events: Events,
    varied: Array,
    available: Array,
    most: int,
    rng: np.random.Generator,
) -> Starts:
    """The first at each point is that event as it stands. `most` limits those of each kind."""
    members, points = events.members[varied], events.fit.coordinates[varied]
    count, channels = members.shape
    some = members[:, None].repeat(_SUBSETS, axis=1)
    rank = (rng.random(some.shape) + (some < 0)).argsort().argsort()
    # Each keeps one row more than there are unknowns.
    some[rank > window.problem.dims + sum(window.problem.free)] = -1
    parts, kinds = (
        [members[:, None], some, _exchanged(window, events)[varied]],
        channel_kinds(window),
    )
    for kind in sorted(set(kinds.tolist())) if np.ptp(kinds) else ():
        asked = np.zeros(channels, dtype=bool)
        asked[rng.permutation((kinds == kind).nonzero()[0])[:_SENSORS]] = True
        rows = rng.permutation((asked[window.channel] & available).nonzero()[0])[: most // count]
        others = np.where(kinds == kind, -1, members)[:, None].repeat(len(rows), axis=1)
        others[:, np.arange(len(rows)), window.channel[rows]] = rows
        parts.append(others)
    seeds = -np.sort(-np.concatenate(parts, axis=1))
    return Starts(points, seeds.reshape(-1, channels), np.arange(count).repeat(seeds.shape[1]))


def _exchanged(window: Window, events: Events) -> Array:
    """Shape (events, a few, channels): each with one of its exchanges made, or else as it is."""
    slot, row = exchanges(events.pairs, events.members, len(window.rows))
    event, channel = np.divmod(slot, window.channels)
    place = (np.arange(len(event)) - event.searchsorted(event)).clip(max=_MOST_EXCHANGES)
    members = events.members[:, None].repeat(place.max(initial=-1) + 1, axis=1)
    members[event, place, channel] = row
    return members[:, :_MOST_EXCHANGES]
