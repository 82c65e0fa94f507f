"""One round of the search: new candidates and variations compete with the events so far."""

from typing import NamedTuple

import numpy as np

from geoloc_core import Array
from geoloc_joint.assignment import Events, holders
from geoloc_joint.growth import Grown, grow
from geoloc_joint.proposals import Proposer
from geoloc_joint.runners_up import RunnersUp
from geoloc_joint.selection import select
from geoloc_joint.settling import Settler, joined
from geoloc_joint.variations import variations

# The linearised score is rough, so candidates this far short of the threshold still get a fit.
_LINEARISATION_MARGIN = 5.0
# Where a count is given, any score will do. But weights from so low a floor would favour many poor
# candidates over a few good ones, so they count from zero, or from this far below the best.
_BELOW_BEST = 10.0


class Plan(NamedTuple):
    varied: Array
    """Which events must compete for their rows."""
    reseeded: Array
    """Which of those also lend their rows to minimal sets, since a ghost hides those it robs."""
    sets: int
    most: int
    """How many sets of sensors to draw candidates from, and the most to draw."""


class Revision(NamedTuple):
    events: Events
    """The very ones that were given, if nothing came of the round."""
    tries: float
    exhaustive: bool
    runners_up: RunnersUp | None = None


def revise(
    settler: Settler, proposer: Proposer, events: Events, plan: Plan, rng: np.random.Generator
) -> Revision:
    model, window, count = settler.model, settler.window, settler.count
    believed, safe = events.members[~plan.reseeded], events.members[~plan.varied]
    available = ~model.settled & (holders(believed, len(window.rows))[:-1] < 0)
    starts, tries, exhaustive = proposer.propose(available, plan.sets, plan.most, rng)
    varied = plan.varied.nonzero()[0]
    if not len(starts.point) and not len(varied):
        return Revision(events, tries, exhaustive)

    model.assume_hidden_events(believed)
    log_ratios, held = model.log_ratios.copy(), safe[safe >= 0]
    # Taking a row over gains only as much as it fits better.
    log_ratios[held] = events.misfits[~plan.varied][safe >= 0]
    # Proposing understates the clutter, which is all the optimism that clear events need.
    others = max(len(believed), available.sum() / window.channels / 2) if settler.faint else 0
    least = settler.threshold(others, presume=False) - _LINEARISATION_MARGIN
    if count is not None and len(safe) >= count:
        least = events.scores[~plan.varied].min() - _LINEARISATION_MARGIN
    grown = grow(model, starts, proposer.neighbours, log_ratios, least)
    stands_for = np.full(len(grown.scores), -1)
    if len(varied):
        contested = ~model.settled
        contested[held] = False
        starts = variations(window, events, varied, contested, plan.most, rng)
        more = grow(model, starts, proposer.neighbours, log_ratios, least)
        event, place = np.divmod(more.start, len(starts.point) // len(varied))
        stands_for = np.append(stands_for, np.where(place == 0, varied[event], -1))
        grown = Grown.join([grown, more])

    if not len(grown.scores):
        return Revision(events, tries, exhaustive)
    floor = least if count is None else max(least, min(grown.scores.max() - _BELOW_BEST, 0))
    weights = grown.scores - floor
    # Those below the floor keep their order, and fill the gaps.
    weights = np.where(weights > 1, weights, 1 / (2 - np.minimum(weights, 1)))
    chosen, log_odds = select(grown.members, grown.gains, weights, stands_for >= 0, len(log_ratios))
    stays = np.append(~plan.varied, False)
    stays[stands_for[chosen]] = True
    born, trial = chosen[stands_for[chosen] < 0][:count], events
    # A flat array's mirror solution lies outside a region that begins in its plane. Moved to
    # the edge it would be stuck on the saddle between the two, so it is reflected.
    area = window.area()
    points = 2 * np.minimum(np.maximum(grown.points, area.lower), area.upper) - grown.points
    if len(born):
        kept, members = stays[:-1], grown.members[born]
        fit = joined(events.fit.take(kept), settler.fit(members, points[born]))
        trial = settler.settle(np.concatenate([events.members[kept], members]), fit, events)
        log_odds[born] = min(settler.total(trial) - settler.total(events), 0)
    if len(varied) < max(len(events.members), 1):
        return Revision(trial, tries, exhaustive)
    return Revision(trial, tries, exhaustive, RunnersUp(grown.members, points, log_odds))
