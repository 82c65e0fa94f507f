"""Other explanations of the rows behind events that few rows confirm.

With one or two values more than unknowns, an event's rows often fit as well in other company, at
quite another place. So every candidate that those rows allow is listed, and they compete at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from geoloc_core import Array
from geoloc_core.numerics import Fit, cost_limit, descend, redundancy
from geoloc_joint.assignment import Events
from geoloc_joint.growth import grow
from geoloc_joint.model import Model
from geoloc_joint.packing import Packing, incidence
from geoloc_joint.priors import log_odds_of_another
from geoloc_joint.proposals import Proposer
from geoloc_joint.settling import joined

# An event with more degrees of freedom than this has no rival that fits by chance.
FEW = 2
# Enough random sets of three to hold one from every four of six sensors.
_SENSOR_SETS, _MOST_CANDIDATES = 24, 40_000
# Log odds below which a candidate cannot matter: before its exact fit, and after it.
_ROUGH_FLOOR, _FLOOR = -9.0, -5.0
# A rival within four sigmas of an event is that event, with another row or two.
SAME_EVENT = 16.0
_ROUNDS = 3


class Judged(NamedTuple):
    members: Array
    fit: Fit
    confidence: Array
    """The probability that there is an event at each place."""
    rivals: Array
    """Where its rows would most likely lead otherwise; NaN if they would just be clutter."""


def against_rivals(
    model: Model, proposer: Proposer, events: Events, rng: np.random.Generator
) -> Judged:
    problem, count, expected = model.window.problem, len(events.members), model.expected
    confidence = expit(events.scores + log_odds_of_another(count - 1, expected))
    sure = redundancy(problem, events.members)[1] > FEW
    # Where other windows had events, one that seems to have none gets a contest too.
    if problem.count is not None or (sure.all() and not len(expected.places)):
        return Judged(events.members, events.fit, confidence, np.full((count, 3), np.nan))

    members, fit = _candidates(
        model, proposer, events, sure, log_odds_of_another(count, expected), rng
    )
    chosen, uses = np.arange(len(members)) < count, incidence(members)
    for _ in range(_ROUNDS):
        model.learn(members[chosen])
        # A candidate's prior may not learn from the events that it would replace.
        given = (uses @ uses[np.flatnonzero(chosen)].T).toarray() == 0
        weights = model.scores(members, fit, fit.coordinates[chosen], given)
        weights += log_odds_of_another(chosen.sum() - 1, expected)
        weights[:count][sure] = -_FLOOR
        kept = np.flatnonzero((weights > _FLOOR) | chosen)
        packing = Packing(members[kept], np.fmax(weights[kept], -1e3), chosen[kept])
        packing.improve()
        before, chosen = chosen, np.isin(np.arange(len(chosen)), kept[packing.chosen])
        if (before == chosen).all() or not chosen.any():
            break

    event, rival, chance = packing.probabilities()
    event, rival = kept[event], kept[rival]
    apart = fit.coordinates[rival] - fit.coordinates[event]
    same = np.einsum("ni,nij,nj->n", apart, fit.information[event], apart) < SAME_EVENT
    chances = np.minimum(np.bincount(event, chance * same, len(members)), 1)
    chances[:count][sure] = confidence[sure]
    rivals, likely = np.full((len(members), 3), np.nan), np.flatnonzero(~same & (chance > 0.01))
    likely = likely[np.argsort(chance[likely], kind="stable")]
    rivals[event[likely]] = fit.coordinates[rival[likely]]
    return Judged(members[chosen], fit.take(chosen), chances[chosen], rivals[chosen])


def _candidates(
    model: Model,
    proposer: Proposer,
    events: Events,
    sure: Array,
    log_odds: float,
    rng: np.random.Generator,
) -> tuple[Array, Fit]:
    """The events, and then all else that could be made of the rows that no `sure` event holds."""
    window, problem = model.window, model.window.problem
    available, held = ~model.settled, events.members[sure]
    available[held[held >= 0]] = False
    starts = proposer.propose(available, _SENSOR_SETS, _MOST_CANDIDATES, rng).starts
    model.assume_hidden_events(held)
    log_ratios = np.where(available, model.log_ratios, -np.inf)
    grown = grow(model, starts, proposer.neighbours, log_ratios, _ROUGH_FLOOR - log_odds)
    grown = grown.take(np.argsort(-grown.scores, kind="stable"))
    members = np.concatenate([events.members, grown.members])
    points = np.concatenate([events.fit.coordinates, grown.points])

    # One that can spare a row is also offered without each of its rows in turn.
    spare = redundancy(problem, members)[1] > 1
    spare[: len(sure)] &= ~sure
    owner, slot = np.nonzero((members >= 0) & spare[:, None])
    smaller = members[owner]
    smaller[np.arange(len(owner)), slot] = -1
    members, points = np.concatenate([members, smaller]), np.concatenate([points, points[owner]])

    freedom = redundancy(problem, members)[1]
    fresh = np.sort(np.unique(members, axis=0, return_index=True)[1])[len(sure) :]
    fresh = fresh[freedom[fresh] > 0]
    area = window.area(len(fresh))
    fit = descend(problem, members[fresh], points[fresh], tolerance=0.05, iterations=10, area=area)
    good = fit.cost < cost_limit(freedom[fresh], 1e-4)
    both = joined(events.fit, fit.take(good))
    return np.concatenate([events.members, members[fresh[good]]]), both
